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
use crate::policy::route::SiteMode;

const CREDENTIAL_COLUMN: &str = "Credential";

pub struct SiteResource;

impl Resource for SiteResource {
    type Item = Site;

    const TEXT: ResourceText = ResourceText {
        title: "Sites",
        noun: "site",
        purpose: "A site is a property or an environment, such as staging. \
            A request names one in its path or in `X-Site-Id`.",
        columns: &["Name", "Id", CREDENTIAL_COLUMN, "Created"],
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

    fn hidden_column(request: &PageRequest, _: &[Site]) -> Option<&'static str> {
        (!takes_site_ids(request)).then_some(CREDENTIAL_COLUMN)
    }

    async fn field_groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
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
                .hint("Its id is then never accepted as a credential.")
                .shown_if(takes_site_ids(request)),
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

/// Whether a route accepts a site's id in place of a key.
fn takes_site_ids(request: &PageRequest) -> bool {
    let mut routes = request.policy.routes.routes().iter();
    routes.any(|route| matches!(route.site, Some(SiteMode::None | SiteMode::Tag)))
}
