//! The pages of a workspace's roles.

use maud::{Markup, html};
use serde_json::Value;

use super::keys::permissions_field;
use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FieldKind, FormField};
use crate::console::request::PageRequest;
use crate::console::view::{StatusColor, badge, code_list};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::Role;

const GRANTS_COLUMN: &str = "On some sites";

pub struct RoleResource;

impl Resource for RoleResource {
    type Item = Role;

    const TEXT: ResourceText = ResourceText {
        title: "Roles",
        noun: "role",
        purpose: "A role is a named set of permissions. \
            Editing one changes every key that has it, at once.",
        columns: &["Name", "Permissions", GRANTS_COLUMN],
        delete_warning: "A role can be deleted once no key has it. \
            People whose token names it lose its permissions.",
    };
    const PUT_ID_FIELD: Option<&str> = Some("name");

    fn list_url(request: &PageRequest) -> String {
        request.link("/roles")
    }

    fn id(role: &Role) -> &str {
        &role.name
    }

    fn cells(_: &PageRequest, role: &Role) -> Vec<Markup> {
        let site_permissions: Vec<_> = role
            .grants
            .iter()
            .flat_map(|grant| &grant.permissions)
            .collect();
        let name = html! {
            strong { (role.name) } " "
            @if role.built_in { (badge(StatusColor::Neutral, "Built in")) }
        };
        vec![
            name,
            code_list(&role.permissions, 6, "None"),
            code_list(&site_permissions, 3, "None"),
        ]
    }

    fn hidden_column(request: &PageRequest, roles: &[Role]) -> Option<&'static str> {
        let has_grants = roles.iter().any(|role| !role.grants.is_empty());
        if request.policy.features.sites || has_grants {
            return None;
        }
        Some(GRANTS_COLUMN)
    }

    fn is_read_only(role: &Role) -> bool {
        role.built_in
    }

    async fn field_groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let options = request.call.key_options(request.slug()).await?;
        let mut fields = Vec::new();
        let mut has_grants = false;
        if is_new {
            fields.push(FormField::required("name", "Name").placeholder("support"));
        } else {
            let role = Self::get(request, request.path_param("id")).await?;
            has_grants = !role.grants.is_empty();
        }
        fields.extend([
            permissions_field(&options.permissions),
            FormField::new(
                "grants",
                "Permissions on some sites only",
                FieldKind::Grants,
            )
            .placeholder("acme-staging acme-preview: orders:write orders:delete")
            .hint("On each line: site ids, a colon, then permissions.")
            .shown_if(request.policy.features.sites || has_grants),
        ]);
        Ok(vec![FieldGroup::untitled(fields)])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Role>> {
        request.call.roles(request.slug(), page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Role> {
        request.call.role(request.slug(), id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        let name = id.unwrap_or_default();
        request
            .call
            .put_role(request.slug(), name, Input::read(body))
            .await?;
        Ok(())
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_role(request.slug(), id).await
    }
}
