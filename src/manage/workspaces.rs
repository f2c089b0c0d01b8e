//! Listing, creating, editing and deleting workspaces.

use super::actor::Actor;
use super::authority::{Authority, forbidden};
use super::plans::check_plan_exists;
use super::scope::{Area, WorkspaceScope};
use super::transaction::{AdminTx, AuditLog};
use super::{Call, Result, or_no_such};
use crate::model::billing_day::BillingSchedule;
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues, NonNull, set_if_given, set_or_clear};
use crate::model::names::{Checked, DEFAULT_NAME, PlanName, Slug, WorkspaceId};
use crate::model::page::{Page, PageQuery};
use crate::model::permission::ADMIN;
use crate::model::problem::Code;
use crate::model::tenant::{
    NewWorkspace, Workspace, WorkspaceEdit, WorkspaceSettings, WorkspaceStatus,
};
use crate::model::time::Timestamp;
use crate::store::NameKind;

impl Call {
    pub async fn workspaces(&self, page: Input<PageQuery>) -> Result<Page<Workspace>> {
        self.check_admin_throughout()?;
        let mut tx = self.begin_unchecked_read().await?;
        let visible = self.actor.tenant_filter();
        Ok(tx.db.workspaces(visible, &page.into_result()?).await?)
    }

    /// Fails unless the actor holds `admin` in every workspace that they can see.
    pub(super) fn check_admin_throughout(&self) -> Result<()> {
        if !Authority::for_actor(&self.actor, &[]).holds(ADMIN) {
            return Err(forbidden("This needs the permission `admin`."));
        }
        Ok(())
    }

    pub async fn workspace(&self, slug: &str) -> Result<Workspace> {
        let (_, scope) = self.begin_read(slug, Area::Settings).await?;
        Ok(scope.workspace)
    }

    pub async fn create_workspace(&self, input: Input<NewWorkspace>) -> Result<Workspace> {
        let mut tx = self.begin_create_workspace().await?;
        let workspace = self.create_workspace_in(&mut tx, input).await?;
        tx.commit().await?;
        Ok(workspace)
    }

    pub(super) async fn create_workspace_in(
        &self,
        tx: &mut AdminTx<'_>,
        Input { form, mut issues }: Input<NewWorkspace>,
    ) -> Result<Workspace> {
        let mut settings = form.settings;
        let own_org = match self.actor.tenant_filter().org {
            Some(org) => org.clone(),
            None => Slug::new_unchecked(DEFAULT_NAME),
        };
        let org = settings.org.get_or_insert(own_org).clone();
        self.check_settings(tx, &settings, None, &mut issues)
            .await?;
        let mut overrides = None;
        self.set_limit_overrides(&mut overrides, settings.overrides.take(), &mut issues)?;
        let (slug, name) = issues.finish_with(form.slug.zip(form.name))?;
        self.check_slug_free(tx, &slug).await?;

        let mut workspace = Workspace {
            id: WorkspaceId::generate(),
            slug,
            name,
            org,
            status: WorkspaceStatus::Active,
            plan: None,
            effective_plan: PlanName::new_unchecked(DEFAULT_NAME),
            max_keys: None,
            overrides,
            billing: BillingSchedule::starting_on(
                settings.billing_day.map_or(1, |day| day.0 as u8),
            ),
            key_prefix: None,
            key_count: 0,
            subscriber_count: 0,
            created_at: self.now,
        };
        apply_settings(&mut workspace, settings, self.now);
        save(tx, None, &workspace).await
    }

    pub async fn edit_workspace(
        &self,
        slug: &str,
        input: Input<WorkspaceEdit>,
    ) -> Result<Workspace> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let workspace = self.edit_workspace_in(&mut tx, &scope, input).await?;
        tx.commit().await?;
        Ok(workspace)
    }

    pub(super) async fn edit_workspace_in(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        Input {
            mut form,
            mut issues,
        }: Input<WorkspaceEdit>,
    ) -> Result<Workspace> {
        let before = &scope.workspace;
        if form.status.is_some_and(|status| status != before.status) && !self.actor.is_root() {
            return Err(forbidden(
                "Only the admin token suspends or resumes a workspace.",
            ));
        }
        self.check_settings(tx, &form.settings, Some(before), &mut issues)
            .await?;
        let mut workspace = before.clone();
        let overrides = form.settings.overrides.take();
        self.set_limit_overrides(&mut workspace.overrides, overrides, &mut issues)?;
        issues.finish()?;

        set_if_given(&mut workspace.name, form.name);
        set_if_given(&mut workspace.status, form.status);
        apply_settings(&mut workspace, form.settings, self.now);
        if workspace.org != before.org {
            self.check_can_move_org(tx, before.id).await?;
        }
        save(tx, Some(before), &workspace).await
    }

    pub async fn delete_workspace(&self, slug: &str) -> Result<()> {
        self.check_not_key()?;

        // The raw request rows can be very many, and every other write would wait while they were
        // deleted. So they go first, outside the write lock, and access is checked again under it.
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        self.check_can_delete_workspace(&mut tx, &scope).await?;
        drop(tx);
        let usage_store = &self.gateway().recorder.usage_store;
        usage_store.erase_requests(scope.workspace.id, None).await?;

        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        self.delete_workspace_in(&mut tx, &scope).await?;
        tx.commit().await?;
        Ok(usage_store.erase_from_dead_letters().await?)
    }

    /// The caller erases its raw request rows and its dead letters.
    pub(super) async fn delete_workspace_in(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
    ) -> Result<()> {
        self.check_can_delete_workspace(tx, scope).await?;
        let workspace = &scope.workspace;
        tx.db.keep_former_workspace(workspace).await?;
        let sites = tx.db.delete_workspace(workspace.id).await?;
        let log = AuditLog::Platform;
        tx.audit_in(log, "workspace", &workspace.slug, Some(workspace), None);
        // Its keys may stay cached: without their workspace they are unknown, and its id is never
        // used again.
        tx.invalidate([
            CacheTag::Workspace(workspace.id),
            CacheTag::Slug(workspace.slug.clone()),
        ]);
        tx.invalidate(sites.into_iter().map(CacheTag::Site));
        Ok(())
    }

    async fn check_can_delete_workspace(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
    ) -> Result<()> {
        // Its usage and its audit log may be what it was suspended for.
        if scope.workspace.status == WorkspaceStatus::Suspended && !self.actor.is_root() {
            return Err(Code::WorkspaceSuspended
                .because("Only the admin token deletes a suspended workspace."));
        }
        // Its keys are deleted with it, so none may be stronger than the actor. The actor has
        // `admin`, which leaves only `org_wide` to check.
        if !scope.authority.org_wide && tx.db.has_org_wide_keys(scope.workspace.id, None).await? {
            return Err(forbidden(
                "This workspace holds a key that reaches the whole organization, which you do not.",
            ));
        }
        Ok(())
    }

    /// Upstreams know tenants by slug. So only the admin token may take one that a deleted
    /// workspace had, or that a static key names.
    async fn check_slug_free(&self, tx: &mut AdminTx<'_>, slug: &Slug) -> Result<()> {
        let former_owner = tx.db.former_owner(NameKind::Workspace, slug).await?;
        let mut static_keys = self.policy.static_keys.values();
        let is_reserved = former_owner.is_some() || static_keys.any(|key| key.workspace == *slug);
        let is_in_use = tx.db.workspace(slug).await?.is_some();
        if is_in_use || (is_reserved && !self.actor.is_root()) {
            return Err(Code::SlugTaken.because("This slug is taken. Choose another."));
        }
        Ok(())
    }

    /// Fails if a move would give a tenant's `org_wide` key access to another organization.
    async fn check_can_move_org(&self, tx: &mut AdminTx<'_>, workspace: WorkspaceId) -> Result<()> {
        for key in tx.db.org_wide_keys(workspace).await? {
            if key.revoked_at.is_none() && !Actor::was_root(&key.created_by) {
                return Err(Code::InUse.because(format!(
                    "The key {} spans the organization, was made by a tenant, \
                     and would span the new one. Revoke it first.",
                    key.id
                )));
            }
        }
        Ok(())
    }

    /// `current` is `None` for a new workspace.
    async fn check_settings(
        &self,
        tx: &mut AdminTx<'_>,
        settings: &WorkspaceSettings,
        current: Option<&Workspace>,
        issues: &mut Issues,
    ) -> Result<()> {
        if changes_root_only_setting(settings, current) && !self.actor.is_root() {
            return Err(forbidden(
                "Only the admin token sets a workspace's `plan`, `max_keys` or `billing_day`, \
                 or changes its `org`.",
            ));
        }
        check_plan_exists(tx, settings.plan.as_non_null(), issues).await?;
        if let Some(org) = &settings.org {
            let is_visible = self.actor.tenant_filter().org.is_none_or(|own| own == org);
            if !is_visible || tx.db.org(org).await?.is_none() {
                issues.invalid("org", "There is no such organization.");
            }
        }
        Ok(())
    }
}

/// Naming a field with the value that it has is no change, so a client may send back what it read.
fn changes_root_only_setting(settings: &WorkspaceSettings, current: Option<&Workspace>) -> bool {
    let current_plan = current.and_then(|workspace| workspace.plan.as_ref());
    let changes_plan = settings.plan.is_some() && settings.plan.as_non_null() != current_plan;
    let current_max_keys = current.and_then(|workspace| workspace.max_keys);
    let changes_max_keys = match settings.max_keys {
        Some(cap) => cap.into_option().map(|cap| cap.0) != current_max_keys,
        None => false,
    };
    let changes_org = match (&settings.org, current) {
        (Some(org), Some(workspace)) => *org != workspace.org,
        _ => false,
    };
    let current_day = current.map_or(1, |workspace| workspace.billing.day());
    let changes_billing_day = settings
        .billing_day
        .is_some_and(|day| day.0 != u64::from(current_day));
    changes_plan || changes_max_keys || changes_org || changes_billing_day
}

fn apply_settings(workspace: &mut Workspace, settings: WorkspaceSettings, now: Timestamp) {
    set_if_given(&mut workspace.org, settings.org);
    set_or_clear(&mut workspace.plan, settings.plan);
    if let Some(cap) = settings.max_keys {
        workspace.max_keys = cap.into_option().map(|cap| cap.0);
    }
    if let Some(day) = settings.billing_day {
        workspace.billing.set_day(day.0 as u8, now);
    }
    set_or_clear(&mut workspace.key_prefix, settings.key_prefix);
}

async fn save(
    tx: &mut AdminTx<'_>,
    before: Option<&Workspace>,
    workspace: &Workspace,
) -> Result<Workspace> {
    tx.db.put_workspace(workspace).await?;
    // Read back, since the store works out `effective_plan`.
    let saved = or_no_such("workspace", tx.db.workspace(&workspace.slug).await?)?;
    if let Some(before) = before.filter(|before| before.effective_plan != saved.effective_plan) {
        tx.db.keep_former_plan(before).await?;
    }
    for log in [AuditLog::Platform, AuditLog::Workspace(saved.id)] {
        tx.audit_in(log, "workspace", &saved.slug, before, Some(&saved));
    }
    tx.invalidate([
        CacheTag::Workspace(saved.id),
        CacheTag::Slug(saved.slug.clone()),
    ]);
    Ok(saved)
}
