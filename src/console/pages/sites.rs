//! A workspace's sites.

use maud::{Markup, html};
use serde_json::Value;

use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FieldKind, FormField};
use crate::console::request::PageRequest;
use crate::console::view::date;
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::Site;

pub struct SiteResource;

impl Resource for SiteResource {
    type Item = Site;

    const TEXT: ResourceText = ResourceText {
        title: "Sites",
        noun: "site",
        purpose: "A site is a property or an environment, such as staging. A request names one in its path or in `X-Site-Id`.",
        columns: &["Name", "Id", "Credential", "Created"],
        deletion: "Requests that name this site will get 404, and its id stops working as a credential.",
    };

    fn address(request: &PageRequest) -> String {
        request.link("/sites")
    }

    fn id(site: &Site) -> &str {
        &site.id
    }

    fn cells(_: &PageRequest, site: &Site) -> Vec<Markup> {
        let credential = if site.require_key {
            "Always a key"
        } else {
            "A key, or its id where a route allows"
        };
        vec![
            html! { strong { (site.name) } },
            html! { code { (site.id) } },
            html! { (credential) },
            date(site.created_at),
        ]
    }

    async fn groups(_: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let id = FormField::required("id", "Id")
            .placeholder("acme-staging")
            .hint("Unique across all workspaces. It cannot be changed.");
        let rest = [
            FormField::required("name", "Name"),
            FormField::new("require_key", "Always require a key", FieldKind::Checkbox)
                .hint("Its id is then never accepted as a credential."),
        ];
        Ok(vec![FieldGroup::new(
            "",
            "",
            is_new.then_some(id).into_iter().chain(rest),
        )])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Self::Item>> {
        request.call.sites(request.slug(), page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Self::Item> {
        request.call.site(request.slug(), id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        match id {
            Some(id) => request
                .call
                .edit_site(request.slug(), id, Input::read(body))
                .await
                .map(drop),
            None => request
                .call
                .create_site(request.slug(), Input::read(body))
                .await
                .map(drop),
        }
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_site(request.slug(), id).await
    }
}
