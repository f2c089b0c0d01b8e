//! The one place that decides who may open what. The store is private to this module, so no operation can go around.

use super::Call;
use crate::gateway::check_key_usable;
use crate::manage::actor::Actor;
use crate::manage::authority::{Authority, forbidden};
use crate::manage::scope::{Area, WorkspaceScope};
use crate::manage::transaction::{AdminTx, Mode};
use crate::manage::{Result, or_not_found};
use crate::model::problem::Code;
use crate::policy::principal::{KeyRules, Tenant};
use crate::store::Tx;

impl Call {
    /// Opens a part of one workspace. One that is out of reach does not exist.
    pub(in crate::manage) async fn begin_in_workspace(
        &self,
        slug: &str,
        area: Area,
        mode: Mode,
    ) -> Result<(AdminTx<'_>, WorkspaceScope)> {
        // A write takes the one lock that all writes share, so a caller who may not is turned away before that.
        if mode == Mode::Write && !self.actor.is_root() {
            self.authorize_area(&mut self.begin(Mode::Read).await?, slug, area)
                .await?;
        }
        let mut tx = self.begin(mode).await?;
        let scope = self.authorize_area(&mut tx, slug, area).await?;
        if mode == Mode::Write {
            tx.scope = Some(scope.clone());
        }
        Ok((tx, scope))
    }

    async fn authorize_area(
        &self,
        tx: &mut AdminTx<'_>,
        slug: &str,
        area: Area,
    ) -> Result<WorkspaceScope> {
        let scope = self.load_scope(tx, slug).await?;
        if !scope.authority.holds(area.permission()) {
            return Err(forbidden(format!(
                "This needs the permission `{}`.",
                area.permission()
            )));
        }
        Ok(scope)
    }

    /// What the caller holds in a workspace within reach, which may be nothing. It opens no part of it.
    pub(in crate::manage) async fn read_scope(&self, slug: &str) -> Result<WorkspaceScope> {
        self.load_scope(&mut self.begin(Mode::Read).await?, slug)
            .await
    }

    async fn load_scope(&self, tx: &mut AdminTx<'_>, slug: &str) -> Result<WorkspaceScope> {
        let workspace = tx.db.workspace(slug).await?;
        let workspace = or_not_found(
            workspace.filter(|workspace| self.actor.tenant_filter().covers(workspace)),
        )?;
        tx.confine(workspace.id).await?;
        let role = match &self.actor {
            Actor::Person(person) => tx.db.role(workspace.id, &person.role).await?,
            _ => None,
        };
        Ok(WorkspaceScope {
            workspace,
            authority: Authority::for_actor(&self.actor, role.as_ref()),
        })
    }

    /// Opens what spans tenants, for the admin token alone.
    pub(in crate::manage) async fn begin_on_platform(&self, mode: Mode) -> Result<AdminTx<'_>> {
        if !self.actor.is_root() {
            return Err(forbidden("This needs the admin token."));
        }
        self.begin(mode).await
    }

    /// Opens a write for a caller who may add workspaces: within their organization, or anywhere for the admin token.
    pub(in crate::manage) async fn begin_create_workspace(&self) -> Result<AdminTx<'_>> {
        self.check_not_key()?;
        if !Authority::for_actor(&self.actor, None).org_wide {
            return Err(forbidden(
                "This needs an owner or an admin of the whole organization.",
            ));
        }
        self.begin(Mode::Write).await
    }

    /// Opens the lists of plans, organizations and workspaces for reading. Queries must keep to the caller's reach.
    pub(in crate::manage) async fn begin_directory_read(&self) -> Result<AdminTx<'_>> {
        self.begin(Mode::Read).await
    }

    pub(in crate::manage) fn check_not_key(&self) -> Result<()> {
        match self.actor {
            Actor::Key(..) => Err(Code::ApiKeyNotAllowed
                .because("This is for people and the admin token, not for keys.")),
            _ => Ok(()),
        }
    }

    pub(in crate::manage) fn check_not_read_only(&self) -> Result<()> {
        match &self.actor {
            Actor::Key(key, _) if key.read_only => {
                Err(Code::ReadOnlyKey.because("This key is read-only."))
            }
            _ => Ok(()),
        }
    }

    /// A key may have been revoked or weakened while its request's body arrived, or while it waited for its turn.
    async fn recheck_calling_key(&self, tx: &mut Tx) -> Result<()> {
        let (Actor::Key(was, tenant), false) =
            (&self.actor, self.is_configured_secret(&self.digest))
        else {
            return Ok(());
        };
        let unknown = || Code::KeyInvalid.because("This key is not known.");
        let key = tx
            .secret(&self.digest)
            .await?
            .map(KeyRules::from)
            .filter(|key| !key.is_retired(self.now))
            .ok_or_else(unknown)?;
        check_key_usable(&key, None, self.ip, self.now)?;
        let current = Tenant::from(tx.tenant(key.workspace_id).await?.ok_or_else(unknown)?);
        if key.read_only
            || key.permissions(&current, None) != was.permissions(tenant, None)
            || key.ends_at() != was.ends_at()
        {
            return Err(
                Code::Unavailable.because("Your key was changed during this request. Try again.")
            );
        }
        Ok(())
    }

    async fn begin(&self, mode: Mode) -> Result<AdminTx<'_>> {
        let tx = match mode {
            Mode::Read => self.manager.store.read().await?,
            Mode::Write => {
                self.check_not_read_only()?;
                let mut tx = self.manager.store.change().await?;
                self.recheck_calling_key(&mut tx).await?;
                if let Some(submission) = self.submission
                    && !tx.claim_submission(submission, self.now).await?
                {
                    let reason = "This form was sent before, and nothing more was done. A key is shown only once: if you missed it, rotate it.";
                    return Err(Code::AlreadySubmitted.because(reason));
                }
                tx
            }
        };
        Ok(AdminTx::new(self, tx))
    }
}
