//! Exports the installation's manifest, and makes the installation match one. Both are for the
//! admin token alone.
//!
//! A manifest is compared and written in one transaction, by the operations that write single
//! resources. So it meets the same checks, and is stored whole or not at all.

mod applier;
mod platform;
mod profiles;
mod stored;
mod workspaces;

use self::applier::Applier;
use self::stored::StoredState;
use super::transaction::Mode;
use super::{Call, Result};
use crate::model::form::Input;
use crate::model::manifest::{ApplyOptions, ApplyReport, DesiredState, Manifest, ManifestForm};

impl Call {
    pub async fn manifest(&self) -> Result<Manifest> {
        let mut tx = self.begin_on_platform(Mode::Read).await?;
        Ok(StoredState::load(&mut tx.db, self.now).await?.manifest)
    }

    pub async fn apply_manifest(
        &self,
        options: Input<ApplyOptions>,
        Input { form, mut issues }: Input<ManifestForm>,
    ) -> Result<ApplyReport> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        let options = options.into_result()?;
        let mut desired = form.into_desired_state(&mut issues);
        issues.finish()?;

        let stored = StoredState::load(&mut tx.db, self.now).await?;
        let mut applier = Applier::new(self, tx, options.prune.unwrap_or(false));
        applier.drop_ended_overrides(&mut desired);
        applier.apply(&stored, &desired).await?;
        applier.finish(options.dry_run.unwrap_or(false)).await
    }
}

impl Applier<'_> {
    /// A resource is written before what refers to it, and deleted after. Each `stop_if_refused`
    /// keeps one mistake from being reported again for all that depends on it.
    async fn apply(&mut self, stored: &StoredState, desired: &DesiredState) -> Result<()> {
        let manifest = &stored.manifest;
        if let Some(plans) = &desired.plans {
            self.write_plans(&manifest.plans, plans).await?;
            self.stop_if_refused()?;
        }
        if let Some(orgs) = &desired.orgs {
            self.write_orgs(&manifest.orgs, orgs).await?;
            self.stop_if_refused()?;
        }
        if let Some(workspaces) = &desired.workspaces {
            self.apply_workspaces(stored, workspaces).await?;
            self.stop_if_refused()?;
        }
        if let Some(orgs) = &desired.orgs {
            self.prune_orgs(&manifest.orgs, orgs).await?;
        }
        if let Some(plans) = &desired.plans {
            self.prune_plans(&manifest.plans, plans).await?;
        }
        self.stop_if_refused()
    }
}
