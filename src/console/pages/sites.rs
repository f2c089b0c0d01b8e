//! The pages of a workspace's sites.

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
        purpose: "A site is a property or an environment, such as staging. \
            A request names one in its path or in `X-Site-Id`.",
        columns: &["Name", "Id", "Credential", "Created"],
        delete_warning: "Requests that name this site will get 404, \
            and its id stops working as a credential.",
    };

    fn list_url(request: &PageRequest) -> String {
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

    async fn field_groups(_: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let mut fields = Vec::new();
        if is_new {
            let id = FormField::required("id", "Id")
                .placeholder("acme-staging")
                .hint("Unique across all workspaces. It cannot be changed.");
            fields.push(id);
        }
        fields.extend([
            FormField::required("name", "Name"),
            FormField::new("require_key", "Always require a key", FieldKind::Checkbox)
                .hint("Its id is then never accepted as a credential."),
        ]);
        Ok(vec![FieldGroup::untitled(fields)])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Site>> {
        request.call.sites(request.slug(), page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Site> {
        request.call.site(request.slug(), id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        let slug = request.slug();
        match id {
            Some(id) => request.call.edit_site(slug, id, Input::read(body)).await?,
            None => request.call.create_site(slug, Input::read(body)).await?,
        };
        Ok(())
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_site(request.slug(), id).await
    }
}
