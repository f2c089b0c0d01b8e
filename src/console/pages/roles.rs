//! A workspace's roles.

use maud::{Markup, html};
use serde_json::Value;

use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FieldKind, FormField};
use crate::console::request::PageRequest;
use crate::console::view::{StatusColor, badge, code_list};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::Role;

pub struct RoleResource;

impl Resource for RoleResource {
    type Item = Role;

    const TEXT: ResourceText = ResourceText {
        title: "Roles",
        noun: "role",
        purpose: "A role is a named set of permissions. Editing one changes every key that has it, at once.",
        columns: &["Name", "Permissions", "On some sites"],
        deletion: "A role can be deleted once no key has it. People whose token names it lose its permissions.",
    };
    const PUT_ID_FIELD: Option<&str> = Some("name");

    fn address(request: &PageRequest) -> String {
        request.link("/roles")
    }

    fn id(role: &Role) -> &str {
        &role.name
    }

    fn cells(_: &PageRequest, role: &Role) -> Vec<Markup> {
        let granted: Vec<_> = role
            .grants
            .iter()
            .flat_map(|grant| &grant.permissions)
            .collect();
        let name = html! { strong { (role.name) } " " @if role.built_in { (badge(StatusColor::Neutral, "Built in")) } };
        vec![
            name,
            code_list(&role.permissions, 6, "None"),
            code_list(&granted, 3, "None"),
        ]
    }

    fn may_write(request: &PageRequest, role: Option<&Role>) -> bool {
        request.capabilities.writes && role.is_none_or(|role| !role.built_in)
    }

    async fn groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let rest = [
            super::keys::permissions_field(
                &request.call.key_options(request.slug()).await?.permissions,
            ),
            FormField::new(
                "grants",
                "Permissions on some sites only",
                FieldKind::Grants,
            )
            .placeholder("acme-staging acme-preview: orders:write orders:delete")
            .hint("On each line: site ids, a colon, then permissions."),
        ];
        let name = FormField::required("name", "Name").placeholder("support");
        Ok(vec![FieldGroup::new(
            "",
            "",
            is_new.then_some(name).into_iter().chain(rest),
        )])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Self::Item>> {
        request.call.roles(request.slug(), page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Self::Item> {
        request.call.role(request.slug(), id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        request
            .call
            .put_role(request.slug(), id.unwrap_or_default(), Input::read(body))
            .await
            .map(drop)
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_role(request.slug(), id).await
    }
}
