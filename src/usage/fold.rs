//! Folds the deltas that replicas have appended into the totals. Reports read both, so this only
//! keeps them quick.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::ingest::UsageStore;
use crate::model::names::WorkspaceId;
use crate::store::{DeltaTable, Result, StoreError};

const POLL_INTERVAL: Duration = Duration::from_secs(2);

impl UsageStore {
    /// Joins each sweep that is due, for as long as it is polled. On SQLite it returns at once.
    pub(super) async fn keep_folding(&self) {
        while self.store.is_shared() {
            for table in [DeltaTable::Usage, DeltaTable::Billing] {
                if let Err(error) = self.join_sweep(table).await {
                    report_failure(&error, "deltas of usage could not be folded");
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// A range that fails is left to the next sweep.
    async fn join_sweep(&self, table: DeltaTable) -> Result<()> {
        loop {
            let mut tx = self.store.write().await?;
            let claim = tx.claim_deltas(table).await?;
            tx.commit().await?;
            let Some(claim) = claim else {
                return Ok(());
            };
            let began = Instant::now();
            let mut tx = self.store.write().await?;
            tx.join_ingest().await?;
            tx.fold_deltas(&claim.range).await?;
            tx.commit().await?;
            if !claim.is_late {
                sleep(began.elapsed()).await;
            }
        }
    }

    /// Afterwards, all that was stored for the workspace before the call is in the totals.
    pub(super) async fn fold_workspace(&self, workspace: WorkspaceId) -> Result<()> {
        let mut after = None;
        loop {
            let mut tx = self.store.write().await?;
            tx.exclude_ingest().await?;
            let range = tx
                .delta_range(DeltaTable::Usage, Some(workspace), after)
                .await?;
            tx.fold_deltas(&range).await?;
            tx.commit().await?;
            if range.last.is_none() {
                return Ok(());
            }
            after = range.last;
        }
    }
}

/// An outage is logged elsewhere.
pub(super) fn report_failure(error: &StoreError, message: &str) {
    if error.is_transient() {
        tracing::debug!(%error, "{message}");
    } else {
        tracing::warn!(%error, "{message}, and will be tried again");
    }
}
