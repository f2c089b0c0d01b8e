//! Applies a manifest's workspaces, with their sites and roles.

use std::collections::BTreeMap;

use super::applier::{Applier, creation_input, unlisted, whole_input};
use super::stored::StoredState;
use crate::manage::Result;
use crate::model::credits::HolderKinds;
use crate::model::form::Input;
use crate::model::manifest::{DesiredState, ManifestChange, WorkspaceSpec};
use crate::model::names::Slug;
use crate::model::problem::Code;
use crate::model::tenant::Workspace;

impl Applier<'_> {
    /// A file in version control outlives the overrides in it, and must still apply.
    pub(super) fn drop_ended_overrides(&mut self, desired: &mut DesiredState) {
        for (slug, workspace) in desired.workspaces.iter_mut().flatten() {
            let overrides = &mut workspace.fields.overrides;
            let ended = overrides.take_if(|overrides| !overrides.is_in_force(self.call.now));
            if ended.is_some() {
                self.report.warnings.push(format!(
                    "workspaces.{slug}.overrides: Their `until` has passed, so they are left out."
                ));
            }
        }
    }

    pub(super) async fn apply_workspaces(
        &mut self,
        stored: &StoredState,
        desired: &BTreeMap<Slug, WorkspaceSpec>,
    ) -> Result<()> {
        let before = &stored.manifest.workspaces;
        for (slug, workspace) in desired {
            self.write_workspace(slug, before.get(slug), workspace)
                .await?;
        }
        // Deleting comes first, so that a site can move from one workspace to another.
        for slug in self.prunable(unlisted(before, desired)) {
            let outcome = self.delete_workspace(slug).await;
            self.record_deletion(format!("workspaces.{slug}"), outcome)?;
        }
        for (slug, workspace) in desired {
            if let Some(before) = before.get(slug) {
                self.prune_sites_and_roles(slug, before, workspace).await?;
            }
        }
        self.stop_if_refused()?;

        for (slug, workspace) in desired {
            self.write_sites(slug, before.get(slug), workspace).await?;
            self.write_roles(slug, before.get(slug), workspace).await?;
            self.apply_profiles(slug, stored.profiles.get(slug), workspace)
                .await?;
        }
        self.tx.unconfine().await
    }

    async fn write_workspace(
        &mut self,
        slug: &Slug,
        stored: Option<&WorkspaceSpec>,
        desired: &WorkspaceSpec,
    ) -> Result<()> {
        let path = format!("workspaces.{slug}");
        let before = stored.map(|workspace| &workspace.fields);
        let Some(change) = ManifestChange::between(path, before, &desired.fields) else {
            return Ok(());
        };
        let call = self.call;
        let outcome = if stored.is_some() {
            let scope = call.enter_workspace(&mut self.tx, slug).await?;
            let is_moved = scope.workspace.org != desired.fields.org;
            if is_moved && self.has_org_wide_key(&scope.workspace).await? {
                let reason = format!(
                    "The workspace is in `{}`, and has an `org_wide` key that would reach all of \
                     `{}`. If that is meant, move it with `workspaces edit` first.",
                    scope.workspace.org, desired.fields.org
                );
                self.refuse(format!("{}.org", change.path), reason);
                return Ok(());
            }
            let input = Input::read(&change.body());
            call.edit_workspace_in(&mut self.tx, &scope, input).await
        } else {
            self.tx.unconfine().await?;
            let input = creation_input(&change, "slug", slug);
            call.create_workspace_in(&mut self.tx, input).await
        };
        self.record(change, outcome)
    }

    async fn delete_workspace(&mut self, slug: &str) -> Result<()> {
        let scope = self.call.enter_workspace(&mut self.tx, slug).await?;
        let workspace = &scope.workspace;
        if let Some(what) = self.find_customer_data(workspace).await? {
            let reason = format!("It has {what}. List it, or delete it by itself.");
            return Err(Code::InUse.because(reason));
        }
        self.call.delete_workspace_in(&mut self.tx, &scope).await?;
        self.deleted_workspaces.push(workspace.id);
        Ok(())
    }

    /// What the workspace holds that applying the manifest again could not bring back.
    async fn find_customer_data(&mut self, workspace: &Workspace) -> Result<Option<&'static str>> {
        let db = &mut self.tx.db;
        let has_static_keys = self.call.static_keys(workspace).next().is_some();
        if has_static_keys || db.has_keys(workspace.id).await? {
            return Ok(Some("keys"));
        }
        if workspace.subscriber_count > 0 {
            return Ok(Some("subscribers"));
        }
        if db.holder_kinds(workspace.id).await? != HolderKinds::default() {
            return Ok(Some("prepaid credits"));
        }
        Ok(None)
    }

    /// A forgotten `org` moves a workspace to `default`, where such a key would reach every
    /// customer that has no organization.
    async fn has_org_wide_key(&mut self, workspace: &Workspace) -> Result<bool> {
        let stored = self.tx.db.org_wide_keys(workspace.id).await?;
        let mut configured = self.call.static_keys(workspace);
        Ok(stored.iter().any(|key| key.revoked_at.is_none())
            || configured.any(|key| key.rules.org_wide))
    }

    async fn prune_sites_and_roles(
        &mut self,
        slug: &Slug,
        stored: &WorkspaceSpec,
        desired: &WorkspaceSpec,
    ) -> Result<()> {
        let call = self.call;
        for name in self.prunable(unlisted(&stored.roles, &desired.roles)) {
            let scope = call.enter_workspace(&mut self.tx, slug).await?;
            let outcome = call.delete_role_in(&mut self.tx, &scope, name).await;
            self.record_deletion(format!("workspaces.{slug}.roles.{name}"), outcome)?;
        }
        for id in self.prunable(unlisted(&stored.sites, &desired.sites)) {
            let scope = call.enter_workspace(&mut self.tx, slug).await?;
            let outcome = call.delete_site_in(&mut self.tx, &scope, id).await;
            self.record_deletion(format!("workspaces.{slug}.sites.{id}"), outcome)?;
        }
        Ok(())
    }

    async fn write_sites(
        &mut self,
        slug: &Slug,
        stored: Option<&WorkspaceSpec>,
        desired: &WorkspaceSpec,
    ) -> Result<()> {
        let call = self.call;
        for (id, site) in &desired.sites {
            let path = format!("workspaces.{slug}.sites.{id}");
            let before = stored.and_then(|workspace| workspace.sites.get(id));
            let Some(change) = ManifestChange::between(path, before, site) else {
                continue;
            };
            let scope = call.enter_workspace(&mut self.tx, slug).await?;
            let outcome = if before.is_some() {
                let input = Input::read(&change.body());
                call.edit_site_in(&mut self.tx, &scope, id, input).await
            } else {
                let input = creation_input(&change, "id", id);
                call.create_site_in(&mut self.tx, &scope, input).await
            };
            self.record(change, outcome)?;
        }
        Ok(())
    }

    async fn write_roles(
        &mut self,
        slug: &Slug,
        stored: Option<&WorkspaceSpec>,
        desired: &WorkspaceSpec,
    ) -> Result<()> {
        let call = self.call;
        for (name, role) in &desired.roles {
            let path = format!("workspaces.{slug}.roles.{name}");
            let before = stored.and_then(|workspace| workspace.roles.get(name));
            if let Some(change) = ManifestChange::between(path, before, role) {
                let scope = call.enter_workspace(&mut self.tx, slug).await?;
                let input = whole_input(role);
                let outcome = call.put_role_in(&mut self.tx, &scope, name, input).await;
                self.record(change, outcome)?;
            }
        }
        Ok(())
    }
}
