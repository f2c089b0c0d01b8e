//! Removes what could identify a person, and keeps the totals. It works in short transactions,
//! apart from admin writes, so that a revocation never waits for it.

use super::ingest::{UsageStore, workspace_ids};
use crate::model::entry::UsageBatch;
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;
use crate::store::{DayRow, ErasureTarget, Result, Tx};

impl UsageStore {
    /// Erases from the rollups, the dead letters and the raw rows, and has later batches do the
    /// same for the requests up to `now`. Returns how many raw rows it changed.
    pub async fn erase(
        &self,
        workspace: WorkspaceId,
        target: ErasureTarget<'_>,
        now: Timestamp,
    ) -> Result<u64> {
        let mut tx = self.begin_confined(workspace).await?;
        tx.record_erasure(workspace, target, now).await?;
        tx.commit().await?;
        self.erase_from_dead_letters().await?;
        self.fold_workspace(workspace).await?;
        self.convert_workspace(workspace).await?;
        self.erase_from_rollups(workspace, target).await?;
        self.erase_requests(workspace, Some(target)).await
    }

    /// Scrubs the raw rows of `target`, or with `None` deletes all of the workspace's. Returns how
    /// many it changed.
    pub async fn erase_requests(
        &self,
        workspace: WorkspaceId,
        target: Option<ErasureTarget<'_>>,
    ) -> Result<u64> {
        let mut rows_changed = 0;
        let mut resume_at = Some(Timestamp::default());
        while let Some(from) = resume_at {
            let mut tx = self.begin_confined(workspace).await?;
            let step = tx.erase_requests(workspace, target, from).await?;
            tx.commit().await?;
            rows_changed += step.rows_changed;
            resume_at = step.resume_at;
        }
        Ok(rows_changed)
    }

    async fn erase_from_rollups(
        &self,
        workspace: WorkspaceId,
        target: ErasureTarget<'_>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let mut tx = self.begin_confined(workspace).await?;
            let mut days = tx.days_after(workspace, after.as_ref()).await?;
            let Some((last, _)) = days.last() else {
                return Ok(());
            };
            after = Some(last.clone());
            days.retain_mut(|(_, day)| remove_addresses(day, target));
            if !days.is_empty() {
                tx.join_ingest().await?;
                let ids: Vec<_> = days.iter().map(|(id, _)| id).collect();
                let mut locked = tx.lock_days(&ids).await?;
                locked.retain_mut(|(_, day)| remove_addresses(day, target));
                tx.replace_days(&locked).await?;
            }
            tx.commit().await?;
        }
    }

    async fn begin_confined(&self, workspace: WorkspaceId) -> Result<Tx> {
        let mut tx = self.store.write().await?;
        tx.confine(Some(workspace)).await?;
        Ok(tx)
    }
}

/// For a batch that is kept or sent on whole. Deleting a workspace erases too.
pub(super) async fn apply_erasures(tx: &mut Tx, batch: &mut UsageBatch) -> Result<()> {
    let stored_workspaces = tx.stored_workspaces(&workspace_ids(batch)).await?;
    let erasures = tx.erasures(&batch.entries).await?;
    for entry in &mut batch.entries {
        let workspace = WorkspaceId(entry.context.workspace_id);
        if !stored_workspaces.contains(&workspace) || erasures.covers(entry) {
            entry.erase_personal_data();
        }
    }
    Ok(())
}

/// Returns whether it removed any.
fn remove_addresses(day: &mut DayRow, target: ErasureTarget<'_>) -> bool {
    let addresses = &mut day.summary.addresses;
    let before = addresses.len();
    match target {
        ErasureTarget::Address(ip) => addresses.retain(|address| address.ip != ip),
        ErasureTarget::Subscriber(subscriber) if day.subscriber == subscriber => addresses.clear(),
        ErasureTarget::Subscriber(_) => {}
    }
    addresses.len() < before
}
