//! Workspaces.

use super::authority::{Authority, forbidden};
use super::scope::Area;
use super::transaction::{AdminTx, AuditLog, Mode};
use super::{Call, Result, or_not_found, set_if_given};
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues};
use crate::model::names::{Checked, DEFAULT, PlanName, Slug, WorkspaceId};
use crate::model::page::{Page, PageQuery};
use crate::model::permission::ADMIN;
use crate::model::problem::Code;
use crate::model::tenant::{NewWorkspace, Workspace, WorkspaceEdit, WorkspaceSettings};
use crate::store::NameKind;

impl Call {
    pub async fn workspaces(&self, page: Input<PageQuery>) -> Result<Page<Workspace>> {
        if !Authority::for_actor(&self.actor, None).holds(ADMIN) {
            return Err(forbidden("This needs the permission `admin`."));
        }
        Ok(self
            .begin_directory_read()
            .await?
            .db
            .workspaces(self.actor.tenant_filter(), &page.valid()?)
            .await?)
    }

    pub async fn workspace(&self, slug: &str) -> Result<Workspace> {
        Ok(self.begin_read(slug, Area::Settings).await?.1.workspace)
    }

    pub async fn create_workspace(
        &self,
        Input { form, mut issues }: Input<NewWorkspace>,
    ) -> Result<Workspace> {
        let mut tx = self.begin_create_workspace().await?;
        let NewWorkspace {
            slug,
            name,
            mut settings,
        } = form;
        let own_org = self
            .actor
            .tenant_filter()
            .org
            .cloned()
            .unwrap_or_else(|| Slug::trusted(DEFAULT));
        let org = settings.org.get_or_insert(own_org).clone();
        self.check_settings(&mut tx, &settings, None, &mut issues)
            .await?;
        let (slug, name) = issues.finish_with(slug.zip(name))?;

        let reserved = tx
            .db
            .former_owner(NameKind::Workspace, &slug)
            .await?
            .is_some()
            || self
                .policy
                .static_keys
                .values()
                .any(|key| key.workspace == slug);
        if tx.db.workspace(&slug).await?.is_some() || reserved && !self.actor.is_root() {
            return Err(Code::SlugTaken.because("This slug is taken. Choose another."));
        }
        let workspace = Workspace {
            id: WorkspaceId::generate(),
            slug,
            name,
            org,
            plan: None,
            effective_plan: PlanName::trusted(DEFAULT),
            max_keys: None,
            key_prefix: None,
            key_count: 0,
            subscriber_count: 0,
            created_at: self.now,
        };
        save(tx, None, workspace, settings).await
    }

    pub async fn edit_workspace(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<WorkspaceEdit>,
    ) -> Result<Workspace> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        self.check_settings(&mut tx, &form.settings, Some(&scope.workspace), &mut issues)
            .await?;
        issues.finish()?;
        if form
            .settings
            .org
            .as_ref()
            .is_some_and(|org| *org != scope.workspace.org)
        {
            // Only the admin token moves a workspace, so any other maker belongs to the organization that it leaves.
            let keys = tx.db.org_wide_keys(scope.workspace.id).await?;
            if let Some(key) = keys
                .iter()
                .find(|key| key.revoked_at.is_none() && key.created_by != self.actor.name())
            {
                return Err(Code::InUse.because(format!(
                    "The key {} spans the organization, was made by a tenant, and would span the new one. Revoke it first.",
                    key.id
                )));
            }
        }
        let mut workspace = scope.workspace.clone();
        set_if_given(&mut workspace.name, form.name);
        save(tx, Some(&scope.workspace), workspace, form.settings).await
    }

    pub async fn delete_workspace(&self, slug: &str) -> Result<()> {
        self.check_not_key()?;
        let (tx, workspace) = self.begin_delete_workspace(slug, Mode::Read).await?;
        drop(tx);
        // The raw rows can be very many, and every other write would wait while they went with the workspace.
        self.gateway()
            .recorder
            .ingest
            .erase_requests(workspace.id, None)
            .await?;
        let (mut tx, workspace) = self.begin_delete_workspace(slug, Mode::Write).await?;
        let sites = tx.db.delete_workspace(workspace.id).await?;
        tx.audit_in(
            AuditLog::Platform,
            "workspace",
            slug,
            Some(&workspace),
            None,
        );
        // Its keys may stay cached: without their workspace they are unknown, and its id is never used again.
        tx.invalidate([
            CacheTag::Workspace(workspace.id),
            CacheTag::Slug(workspace.slug),
        ]);
        tx.invalidate(sites.into_iter().map(CacheTag::Site));
        tx.commit().await
    }

    async fn begin_delete_workspace(
        &self,
        slug: &str,
        mode: Mode,
    ) -> Result<(AdminTx<'_>, Workspace)> {
        let (mut tx, scope) = match mode {
            Mode::Read => self.begin_read(slug, Area::Settings).await?,
            Mode::Write => self.begin_write(slug, Area::Settings).await?,
        };
        if !scope.authority.org_wide && tx.db.has_org_wide_keys(scope.workspace.id, None).await? {
            return Err(forbidden(
                "This workspace holds a key that reaches the whole organization, which you do not.",
            ));
        }
        Ok((tx, scope.workspace))
    }

    async fn check_settings(
        &self,
        tx: &mut AdminTx<'_>,
        settings: &WorkspaceSettings,
        current: Option<&Workspace>,
        issues: &mut Issues,
    ) -> Result<()> {
        // Naming a field with the value that it has is no change, so a client may send back what it read.
        let plan = settings
            .plan
            .as_ref()
            .is_some_and(|plan| plan.as_ref() != current.and_then(|now| now.plan.as_ref()));
        let max_keys = settings
            .max_keys
            .is_some_and(|cap| cap.map(|cap| cap.0) != current.and_then(|now| now.max_keys));
        let org = settings
            .org
            .as_ref()
            .zip(current)
            .is_some_and(|(org, now)| *org != now.org);
        if (plan || max_keys || org) && !self.actor.is_root() {
            return Err(forbidden(
                "Only the admin token sets a workspace's `plan` or `max_keys`, or changes its `org`.",
            ));
        }
        tx.check_plan(settings.plan.iter().flatten().next(), issues)
            .await?;
        if let Some(org) = &settings.org
            && (self.actor.tenant_filter().org.is_some_and(|own| own != org)
                || tx.db.org(org).await?.is_none())
        {
            issues.invalid("org", "There is no such organization.");
        }
        Ok(())
    }
}

async fn save(
    mut tx: AdminTx<'_>,
    before: Option<&Workspace>,
    mut workspace: Workspace,
    settings: WorkspaceSettings,
) -> Result<Workspace> {
    set_if_given(&mut workspace.org, settings.org);
    set_if_given(&mut workspace.plan, settings.plan);
    set_if_given(
        &mut workspace.max_keys,
        settings.max_keys.map(|cap| cap.map(|cap| cap.0)),
    );
    set_if_given(&mut workspace.key_prefix, settings.key_prefix);
    tx.db.put_workspace(&workspace).await?;
    let workspace = or_not_found(tx.db.workspace(&workspace.slug).await?)?;
    for log in [AuditLog::Platform, AuditLog::Workspace(workspace.id)] {
        tx.audit_in(log, "workspace", &workspace.slug, before, Some(&workspace));
    }
    tx.invalidate([
        CacheTag::Workspace(workspace.id),
        CacheTag::Slug(workspace.slug.clone()),
    ]);
    tx.commit().await.map(|()| workspace)
}
