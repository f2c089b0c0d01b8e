//! A workspace's roles.

use super::authority::forbidden;
use super::scope::{Area, WorkspaceScope};
use super::transaction::AdminTx;
use super::{Call, Result, or_no_such};
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues};
use crate::model::names::WorkspaceId;
use crate::model::page::{Page, PageQuery};
use crate::model::permission::manages_keys;
use crate::model::problem::Code;
use crate::model::tenant::{Grant, GrantForm, Role, RoleForm, Workspace};
use crate::policy::key_rules::KeyRules;

/// Every replica keeps all of a workspace's roles in memory.
const MAX_ROLES: usize = 256;
const BUILT_IN_REASON: &str = "A built-in role cannot be changed.";

impl Call {
    pub async fn roles(&self, slug: &str, page: Input<PageQuery>) -> Result<Page<Role>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        let page = page.into_result()?;
        let mut roles = tx.db.roles(scope.workspace.id).await?;
        roles.extend(Role::all_built_in());
        roles.retain(|role| page.after().is_none_or(|after| &*role.name > after));
        roles.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(page.paginate(roles, |role| role.name.to_string()))
    }

    pub async fn role(&self, slug: &str, name: &str) -> Result<Role> {
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        or_no_such("role", tx.db.role(scope.workspace.id, name).await?)
    }

    pub async fn put_role(&self, slug: &str, name: &str, input: Input<RoleForm>) -> Result<Role> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let role = self.put_role_in(&mut tx, &scope, name, input).await?;
        tx.commit().await?;
        Ok(role)
    }

    pub(super) async fn put_role_in(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        name: &str,
        Input { form, mut issues }: Input<RoleForm>,
    ) -> Result<Role> {
        let workspace_id = scope.workspace.id;
        let before = tx.db.role(workspace_id, name).await?;
        if before.as_ref().is_some_and(|role| role.built_in) {
            issues.invalid("name", BUILT_IN_REASON);
        }
        if before.is_none() && tx.db.roles(workspace_id).await?.len() >= MAX_ROLES {
            let reason = format!("A workspace can have {MAX_ROLES} roles. Delete one first.");
            issues.invalid("name", reason);
        }
        let grant_forms = form.grants.map(|list| list.0).unwrap_or_default();
        let grants = parse_grants(tx, workspace_id, grant_forms, &mut issues).await?;
        let name = issues.parse_name_from_url("name", name, form.name.as_ref());
        let role = name.map(|name| Role {
            name,
            permissions: form.permissions.map(|list| list.0).unwrap_or_default(),
            grants,
            built_in: false,
        });
        if let Some(role) = &role {
            role.check_size(&mut issues);
        }
        let role = issues.finish_with(role)?;

        self.check_role_holders(tx, scope, &role).await?;
        tx.db.put_role(workspace_id, &role).await?;
        tx.audit("role", &role.name, before.as_ref(), Some(&role));
        tx.invalidate([CacheTag::Workspace(workspace_id)]);
        Ok(role)
    }

    pub async fn delete_role(&self, slug: &str, name: &str) -> Result<()> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        self.delete_role_in(&mut tx, &scope, name).await?;
        tx.commit().await
    }

    pub(super) async fn delete_role_in(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        name: &str,
    ) -> Result<()> {
        let workspace = &scope.workspace;
        let role = or_no_such("role", tx.db.role(workspace.id, name).await?)?;
        if role.built_in {
            return Err(Issues::single_field_problem("name", BUILT_IN_REASON));
        }
        let in_use =
            || Code::InUse.because("A key has this role. Change or delete that key first.");
        if self.static_holders(workspace, &role).next().is_some() {
            return Err(in_use());
        }
        let holders = tx.db.keys_with_role(workspace.id, name, None).await?;
        if !holders.is_empty() {
            return Err(in_use());
        }
        tx.db.delete_role(workspace.id, name).await?;
        tx.audit("role", name, Some(&role), None);
        tx.invalidate([CacheTag::Workspace(workspace.id)]);
        Ok(())
    }

    /// The workspace's static keys that have this role.
    fn static_holders(
        &self,
        workspace: &Workspace,
        role: &Role,
    ) -> impl Iterator<Item = &KeyRules> {
        self.static_keys(workspace)
            .map(|key| &*key.rules)
            .filter(|key| key.role.as_ref() == Some(&role.name))
    }

    /// Writing a role edits every key that holds it, so the rule that nobody gains power applies to
    /// those keys. The actor has `admin`, which leaves `org_wide`, expiry and addresses to check.
    async fn check_role_holders(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        role: &Role,
    ) -> Result<()> {
        let WorkspaceScope {
            workspace,
            authority,
        } = scope;
        if !authority.org_wide && self.has_org_wide_holder(tx, workspace, role).await? {
            return Err(forbidden(
                "A key that reaches the whole organization has this role, \
                 and you do not reach that far.",
            ));
        }
        let role_manages_keys = role.permissions.iter().any(|held| manages_keys(held));
        if !authority.is_restricted() || !role_manages_keys {
            return Ok(());
        }
        if self.static_holders(workspace, role).next().is_some() {
            return Err(forbidden(
                "A static key has this role, \
                 and would then manage keys beyond your own key's limits.",
            ));
        }
        // The store returns the holders one page at a time.
        let mut after = None;
        loop {
            let holders = tx
                .db
                .keys_with_role(workspace.id, &role.name, after.as_ref())
                .await?;
            let Some(last) = holders.last() else {
                return Ok(());
            };
            for key in &holders {
                authority.check_inherits_restrictions(key, Some(role))?;
            }
            after = Some(last.id.clone());
        }
    }

    async fn has_org_wide_holder(
        &self,
        tx: &mut AdminTx<'_>,
        workspace: &Workspace,
        role: &Role,
    ) -> Result<bool> {
        if self.static_holders(workspace, role).any(|key| key.org_wide) {
            return Ok(true);
        }
        let name = &*role.name;
        Ok(tx.db.has_org_wide_keys(workspace.id, Some(name)).await?)
    }
}

/// Records an issue for each site that is not the workspace's own.
async fn parse_grants(
    tx: &mut AdminTx<'_>,
    workspace: WorkspaceId,
    forms: Vec<GrantForm>,
    issues: &mut Issues,
) -> Result<Vec<Grant>> {
    let mut grants = Vec::new();
    for (grant_index, form) in forms.into_iter().enumerate() {
        let sites = form.sites.map(|list| list.0).unwrap_or_default();
        let own_sites = tx.db.own_sites(workspace, &sites).await?;
        for (site_index, site) in sites.iter().enumerate() {
            if !own_sites.contains(site) {
                let field = format!("grants[{grant_index}].sites[{site_index}]");
                issues.invalid(&field, "This workspace has no such site.");
            }
        }
        grants.push(Grant {
            sites,
            permissions: form.permissions.map(|list| list.0).unwrap_or_default(),
        });
    }
    Ok(grants)
}
