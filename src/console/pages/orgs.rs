//! Organizations.

use maud::{Markup, html};
use serde_json::Value;

use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FieldKind, FormField};
use crate::console::request::PageRequest;
use crate::console::view::date;
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::names::DEFAULT;
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::Org;

pub struct OrgResource;

impl Resource for OrgResource {
    type Item = Org;

    const TEXT: ResourceText = ResourceText {
        title: "Organizations",
        noun: "organization",
        purpose: "An organization holds workspaces. People and organization-wide keys reach all of their own.",
        columns: &["Name", "Plan", "Keys expire within", "Created"],
        deletion: "An organization can be deleted once it has no workspaces.",
    };

    fn address(request: &PageRequest) -> String {
        request.link("/orgs")
    }

    fn id(org: &Org) -> &str {
        &org.slug
    }

    fn cells(_: &PageRequest, org: &Org) -> Vec<Markup> {
        vec![
            html! { strong { (org.name) } small { (org.slug) } },
            html! { (org.plan.as_deref().unwrap_or(DEFAULT)) },
            html! { @if let Some(days) = org.max_key_lifetime_days { (days) " days" } @else { span.muted { "No limit" } } },
            date(org.created_at),
        ]
    }

    fn may_write(request: &PageRequest, _: Option<&Org>) -> bool {
        request.capabilities.is_root
    }

    fn can_delete(org: &Org) -> bool {
        &*org.slug != DEFAULT
    }

    async fn groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let rest = [
            FormField::required("name", "Name"),
            super::plans::field(request, "None")
                .await?
                .hint("For its workspaces that have none of their own."),
            FormField::new(
                "max_key_lifetime_days",
                "Longest life of a new key, in days",
                FieldKind::Number,
            )
            .placeholder("No limit"),
        ];
        Ok(vec![FieldGroup::new(
            "",
            "",
            is_new
                .then(super::workspaces::slug_field)
                .into_iter()
                .chain(rest),
        )])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Self::Item>> {
        request.call.orgs(page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Self::Item> {
        request.call.org(id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        match id {
            Some(slug) => request
                .call
                .edit_org(slug, Input::read(body))
                .await
                .map(drop),
            None => request.call.create_org(Input::read(body)).await.map(drop),
        }
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_org(id).await
    }
}
