//! Removes usage that has outlived its keep.

use std::time::Duration;

use super::ingest::Ingest;
use crate::model::time::{DAY, Timestamp};
use crate::store::Result;

/// How long a copy of an entry is recognised, and how long an open stream may go unreported.
const MEMORY_DAYS: u64 = 14;

impl Ingest {
    pub(super) async fn keep_expiring(&self) {
        loop {
            if let Err(error) = self.expire(Timestamp::now()).await {
                tracing::warn!(%error, "old usage could not be removed, and will be tried again");
            }
            tokio::time::sleep(Duration::from_secs(rand::random_range(600..1_200))).await;
        }
    }

    /// In short transactions, so that other writers get their turn.
    pub(super) async fn expire(&self, now: Timestamp) -> Result<()> {
        let days_ago = |days: u64| now.floor(DAY).plus(-(days as i64) * DAY);
        let (raw, rollups) = (
            days_ago(self.settings.raw_days),
            days_ago(self.settings.rollup_days),
        );
        loop {
            let mut tx = self.store.ingest().await?;
            if tx.expire_days(rollups).await? + tx.expire_requests(raw).await? == 0 {
                tx.expire_bills(rollups.month().0).await?;
                tx.expire_dead_letters(rollups).await?;
                tx.expire_ingest_records(days_ago(MEMORY_DAYS)).await?;
                return tx.commit().await;
            }
            tx.commit().await?;
        }
    }
}
