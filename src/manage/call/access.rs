//! Access control: decides who may begin which transaction. Every admin transaction begins here.
//! Only erasure and dead letters go to `UsageStore` instead, after a check made here.
//!
//! | Method | Who may | What the transaction is for |
//! | --- | --- | --- |
//! | `begin_read`, `begin_write` | holders of the area's permission | one workspace |
//! | `begin_create_workspace` | the admin token, an organization's admins | a new workspace |
//! | `begin_on_platform` | the admin token | whatever spans tenants |
//! | `begin_unchecked_read` | every actor | reads that the operation filters itself |

use super::Call;
use crate::gateway::check_key_usable;
use crate::manage::actor::Actor;
use crate::manage::authority::{Authority, forbidden};
use crate::manage::scope::{Area, WorkspaceScope};
use crate::manage::transaction::{AdminTx, Mode};
use crate::manage::{Result, or_no_such};
use crate::model::problem::{Code, Problem};
use crate::model::tenant::Role;
use crate::policy::key_rules::KeyRules;
use crate::policy::tenant::Tenant;
use crate::store::Tx;

impl Call {
    /// Begins a read of one area of one workspace.
    ///
    /// Fails with `not_found` if the actor cannot see the workspace, and with
    /// `insufficient_permissions` if they lack the area's permission.
    pub(in crate::manage) async fn begin_read(
        &self,
        slug: &str,
        area: Area,
    ) -> Result<(AdminTx<'_>, WorkspaceScope)> {
        let mut tx = self.begin(Mode::Read).await?;
        let scope = self.authorize_area(&mut tx, slug, area).await?;
        Ok((tx, scope))
    }

    /// Begins a write to one area of one workspace.
    ///
    /// Fails as [`Self::begin_read`] and [`Self::lock_for_write`] do. The scope is read under the
    /// write lock, so no other write can change it before the commit.
    pub(in crate::manage) async fn begin_write(
        &self,
        slug: &str,
        area: Area,
    ) -> Result<(AdminTx<'_>, WorkspaceScope)> {
        // All writes share one lock, so an actor without access is refused before they can take it.
        if !self.actor.is_root() {
            self.begin_read(slug, area).await?;
        }
        let mut tx = self.begin(Mode::Write).await?;
        let scope = self.authorize_area(&mut tx, slug, area).await?;
        tx.allow_key_writes(scope.clone());
        Ok((tx, scope))
    }

    /// Begins a write for an actor who may add workspaces. The operation must check that the
    /// workspace's organization is one that they can see.
    pub(in crate::manage) async fn begin_create_workspace(&self) -> Result<AdminTx<'_>> {
        self.check_not_key()?;
        if !Authority::for_actor(&self.actor, &[]).org_wide {
            return Err(forbidden(
                "This needs an owner or an admin of the whole organization.",
            ));
        }
        self.begin(Mode::Write).await
    }

    /// Begins a transaction that spans tenants, for the admin token alone.
    pub(in crate::manage) async fn begin_on_platform(&self, mode: Mode) -> Result<AdminTx<'_>> {
        self.check_root()?;
        self.begin(mode).await
    }

    pub(in crate::manage) fn check_root(&self) -> Result<()> {
        if !self.actor.is_root() {
            return Err(forbidden("This needs the admin token."));
        }
        Ok(())
    }

    /// Confines a transaction that spans tenants to one workspace's settings.
    pub(in crate::manage) async fn enter_workspace(
        &self,
        tx: &mut AdminTx<'_>,
        slug: &str,
    ) -> Result<WorkspaceScope> {
        tx.unconfine().await?;
        self.authorize_area(tx, slug, Area::Settings).await
    }

    /// Begins a read that sees every tenant, and checks nothing. The operation must filter what it
    /// finds, as with `Actor::tenant_filter`, or authorize it.
    pub(in crate::manage) async fn begin_unchecked_read(&self) -> Result<AdminTx<'_>> {
        self.begin(Mode::Read).await
    }

    /// What the actor holds in a workspace that they can see, which may be nothing.
    pub(in crate::manage) async fn read_scope(&self, slug: &str) -> Result<WorkspaceScope> {
        let mut tx = self.begin(Mode::Read).await?;
        self.load_scope(&mut tx, slug).await
    }

    pub(in crate::manage) fn check_not_key(&self) -> Result<()> {
        if self.actor.is_key() {
            return Err(Code::ApiKeyNotAllowed
                .because("This is for people and the admin token, not for keys."));
        }
        Ok(())
    }

    pub(in crate::manage) fn check_not_read_only(&self) -> Result<()> {
        if let Actor::Key(key, _) = &self.actor
            && key.read_only
        {
            return Err(Code::ReadOnlyKey.because("This key is read-only."));
        }
        Ok(())
    }

    async fn authorize_area(
        &self,
        tx: &mut AdminTx<'_>,
        slug: &str,
        area: Area,
    ) -> Result<WorkspaceScope> {
        let scope = self.load_scope(tx, slug).await?;
        let permission = area.permission();
        if !scope.authority.holds(permission) {
            return Err(forbidden(format!(
                "This needs the permission `{permission}`."
            )));
        }
        Ok(scope)
    }

    /// Finds a workspace that the actor can see, and confines the transaction to it.
    async fn load_scope(&self, tx: &mut AdminTx<'_>, slug: &str) -> Result<WorkspaceScope> {
        let workspace = or_no_such("workspace", tx.db.workspace(slug).await?)?;
        if !self.actor.tenant_filter().covers(&workspace) {
            return Err(Problem::no_such("workspace"));
        }
        tx.confine(&workspace).await?;
        let mut roles = Vec::new();
        if let Actor::Person(person) = &self.actor
            && !person.is_admin()
        {
            // A token may list hundreds of groups, so they are not looked up one by one.
            roles = tx.db.roles(workspace.id).await?;
            roles.extend(Role::all_built_in());
            roles.retain(|role| person.roles.iter().any(|name| *name == *role.name));
        }
        Ok(WorkspaceScope {
            workspace,
            authority: Authority::for_actor(&self.actor, &roles),
        })
    }

    async fn begin(&self, mode: Mode) -> Result<AdminTx<'_>> {
        let db = match mode {
            Mode::Read => self.manager.store.read().await?,
            Mode::Write => self.lock_for_write().await?,
        };
        Ok(AdminTx::new(self, db))
    }

    /// Waits for the lock that all admin writes share, and makes the checks that all of them need.
    async fn lock_for_write(&self) -> Result<Tx> {
        self.check_not_read_only()?;
        let mut db = self.manager.store.begin_admin_write().await?;
        self.recheck_calling_key(&mut db).await?;
        if let Some(id) = self.submission_id
            && !db.claim_submission(id, self.now).await?
        {
            return Err(Code::AlreadySubmitted.because(
                "This form was sent before, and nothing more was done. \
                 A key is shown only once: if you missed it, rotate it.",
            ));
        }
        Ok(db)
    }

    /// Fails if the calling key was revoked or changed after it was authenticated, which can happen
    /// while the request's body arrives or while it waits for the write lock.
    async fn recheck_calling_key(&self, db: &mut Tx) -> Result<()> {
        let Actor::Key(key_before, tenant_before) = &self.actor else {
            return Ok(());
        };
        // A static key has no row to compare with.
        if self.is_configured_secret(&self.token_digest) {
            return Ok(());
        }
        let unknown = || Code::KeyInvalid.because("This key is not known.");
        let key = KeyRules::from(db.secret(&self.token_digest).await?.ok_or_else(unknown)?);
        if key.is_retired(self.now) {
            return Err(unknown());
        }
        check_key_usable(&key, None, self.ip, self.now)?;
        let tenant = Tenant::from(db.tenant(key.workspace_id).await?.ok_or_else(unknown)?);
        tenant.check_not_suspended()?;
        if key.read_only
            || key.permissions(&tenant, None) != key_before.permissions(tenant_before, None)
            || key.ends_at() != key_before.ends_at()
        {
            return Err(
                Code::Unavailable.because("Your key was changed during this request. Try again.")
            );
        }
        Ok(())
    }
}
