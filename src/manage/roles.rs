//! A workspace's roles.

use super::authority::forbidden;
use super::scope::{Area, WorkspaceScope};
use super::transaction::AdminTx;
use super::{Call, Result, or_not_found};
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues};
use crate::model::page::{Page, PageQuery};
use crate::model::permission::manages_keys;
use crate::model::problem::Code;
use crate::model::tenant::{Grant, GrantForm, Role, RoleForm};
use crate::policy::principal::KeyRules;

/// Every replica keeps all of a workspace's roles in memory.
const MAX_ROLES: usize = 256;
const BUILT_IN: &str = "A built-in role cannot be changed.";

impl Call {
    pub async fn roles(&self, slug: &str, page: Input<PageQuery>) -> Result<Page<Role>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        let page = page.valid()?;
        let mut roles = tx.db.roles(scope.workspace.id).await?;
        roles.extend(Role::all_built_in());
        roles.retain(|role| page.after().is_none_or(|after| &*role.name > after));
        roles.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(page.cut(roles, |role| role.name.to_string()))
    }

    pub async fn role(&self, slug: &str, name: &str) -> Result<Role> {
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        or_not_found(tx.db.role(scope.workspace.id, name).await?)
    }

    pub async fn put_role(
        &self,
        slug: &str,
        name: &str,
        Input { form, mut issues }: Input<RoleForm>,
    ) -> Result<Role> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let workspace = scope.workspace.id;
        let before = tx.db.role(workspace, name).await?;
        match &before {
            Some(role) if role.built_in => issues.invalid("name", BUILT_IN),
            None if tx.db.roles(workspace).await?.len() >= MAX_ROLES => {
                issues.invalid(
                    "name",
                    format!("A workspace can have {MAX_ROLES} roles. Delete one first."),
                );
            }
            _ => {}
        }
        let grants = read_grants(
            &mut tx,
            &scope,
            form.grants.map(|list| list.0).unwrap_or_default(),
            &mut issues,
        )
        .await?;
        let name = issues.name_in_path("name", name, form.name.as_ref());
        let permissions = form.permissions.map(|list| list.0).unwrap_or_default();
        let role = name
            .map(|name| Role {
                name,
                permissions,
                grants,
                built_in: false,
            })
            .inspect(|role| role.check_size(&mut issues));
        let role = issues.finish_with(role)?;

        self.check_holders(&mut tx, &scope, &role).await?;
        tx.db.put_role(workspace, &role).await?;
        tx.audit("role", &role.name, before.as_ref(), Some(&role));
        tx.invalidate([CacheTag::Workspace(workspace)]);
        tx.commit().await.map(|()| role)
    }

    pub async fn delete_role(&self, slug: &str, name: &str) -> Result<()> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let workspace = scope.workspace.id;
        let role = or_not_found(tx.db.role(workspace, name).await?)?;
        if role.built_in {
            return Err(Issues::only("name", BUILT_IN));
        }
        if self.static_holders(&scope, &role).next().is_some()
            || !tx
                .db
                .keys_with_role(workspace, name, None)
                .await?
                .is_empty()
        {
            return Err(
                Code::InUse.because("A key has this role. Change or delete that key first.")
            );
        }
        tx.db.delete_role(workspace, name).await?;
        tx.audit("role", name, Some(&role), None);
        tx.invalidate([CacheTag::Workspace(workspace)]);
        tx.commit().await
    }

    fn static_holders(
        &self,
        scope: &WorkspaceScope,
        role: &Role,
    ) -> impl Iterator<Item = &KeyRules> {
        let here = self
            .policy
            .static_keys
            .values()
            .filter(|key| key.workspace == scope.workspace.slug);
        here.map(|key| &*key.rules)
            .filter(|key| key.role.as_ref() == Some(&role.name))
    }

    /// Writing a role edits every key that holds it, so the rules for editing those keys apply. The caller has `admin`,
    /// which leaves reach, life and addresses to check.
    async fn check_holders(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        role: &Role,
    ) -> Result<()> {
        let WorkspaceScope {
            workspace,
            authority,
        } = scope;
        if !authority.org_wide
            && (self.static_holders(scope, role).any(|key| key.org_wide)
                || tx
                    .db
                    .has_org_wide_keys(workspace.id, Some(&role.name))
                    .await?)
        {
            return Err(forbidden(
                "A key that reaches the whole organization has this role, and you do not reach that far.",
            ));
        }
        if !authority.is_restricted() || !role.permissions.iter().any(|held| manages_keys(held)) {
            return Ok(());
        }
        if self.static_holders(scope, role).next().is_some() {
            return Err(forbidden(
                "A static key has this role, and would then manage keys beyond your own key's limits.",
            ));
        }
        let mut after = None;
        while let holders @ [.., last] = &tx
            .db
            .keys_with_role(workspace.id, &role.name, after.as_ref())
            .await?[..]
        {
            holders
                .iter()
                .try_for_each(|key| authority.check_inherits_restrictions(key, Some(role)))?;
            after = Some(last.id.clone());
        }
        Ok(())
    }
}

async fn read_grants(
    tx: &mut AdminTx<'_>,
    scope: &WorkspaceScope,
    forms: Vec<GrantForm>,
    issues: &mut Issues,
) -> Result<Vec<Grant>> {
    let mut grants = Vec::new();
    for (index, form) in forms.into_iter().enumerate() {
        let sites = form.sites.map(|list| list.0).unwrap_or_default();
        let own = tx.db.own_sites(scope.workspace.id, &sites).await?;
        for (at, _) in sites
            .iter()
            .enumerate()
            .filter(|(_, site)| !own.contains(site))
        {
            issues.invalid(
                &format!("grants[{index}].sites[{at}]"),
                "This workspace has no such site.",
            );
        }
        grants.push(Grant {
            sites,
            permissions: form.permissions.map(|list| list.0).unwrap_or_default(),
        });
    }
    Ok(grants)
}
