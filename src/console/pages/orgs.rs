//! The pages of organizations.

use maud::{Markup, html};
use serde_json::Value;

use super::plans::plan_field;
use super::resource::{Resource, ResourceText};
use super::workspaces::slug_field;
use crate::console::form::{FieldGroup, FieldKind, FormField};
use crate::console::request::PageRequest;
use crate::console::view::{date, muted};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::names::DEFAULT_NAME;
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::Org;

pub struct OrgResource;

impl Resource for OrgResource {
    type Item = Org;

    const TEXT: ResourceText = ResourceText {
        title: "Organizations",
        noun: "organization",
        purpose: "An organization holds workspaces. \
            People and organization-wide keys reach all of their own.",
        columns: &["Name", "Plan", "Keys expire within", "Created"],
        delete_warning: "An organization can be deleted once it has no workspaces.",
    };

    fn list_url(request: &PageRequest) -> String {
        request.link("/orgs")
    }

    fn id(org: &Org) -> &str {
        &org.slug
    }

    fn cells(_: &PageRequest, org: &Org) -> Vec<Markup> {
        let key_lifetime = match org.max_key_lifetime_days {
            Some(days) => html! { (days) " days" },
            None => muted("No limit"),
        };
        vec![
            html! { strong { (org.name) } small { (org.slug) } },
            html! { (org.plan.as_deref().unwrap_or(DEFAULT_NAME)) },
            key_lifetime,
            date(org.created_at),
        ]
    }

    fn can_write(request: &PageRequest) -> bool {
        request.capabilities.is_root
    }

    fn is_deletable(org: &Org) -> bool {
        &*org.slug != DEFAULT_NAME
    }

    async fn field_groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let mut fields = Vec::new();
        if is_new {
            fields.push(slug_field());
        }
        fields.extend([
            FormField::required("name", "Name"),
            plan_field(request, "None")
                .await?
                .hint("For its workspaces that have none of their own."),
            FormField::new(
                "max_key_lifetime_days",
                "Longest life of a new key, in days",
                FieldKind::Number,
            )
            .placeholder("No limit"),
        ]);
        Ok(vec![FieldGroup::untitled(fields)])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Org>> {
        request.call.orgs(page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Org> {
        request.call.org(id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        match id {
            Some(slug) => request.call.edit_org(slug, Input::read(body)).await?,
            None => request.call.create_org(Input::read(body)).await?,
        };
        Ok(())
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_org(id).await
    }
}
