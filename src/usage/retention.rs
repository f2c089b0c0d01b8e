//! Removes the usage, and the webhooks' deliveries, that are older than their retention periods.

use std::time::Duration;

use super::ingest::UsageStore;
use crate::model::time::{DAY, Timestamp};
use crate::model::usage::LogRetention;
use crate::store::Result;

/// How long a copy of an entry is recognised, and how long an open stream may go unreported.
const DEDUP_DAYS: u64 = 14;
/// How long an erasure is applied to entries that have been waiting.
const ERASURE_DAYS: u64 = 30;
/// A statement needs all of its days for as long as its last is kept.
const MAX_STATEMENT_DAYS: u64 = 62;

impl UsageStore {
    /// Days before this are not kept, nor are the bills of periods that had ended by then.
    pub fn rollup_cutoff(&self, now: Timestamp) -> Timestamp {
        now.floor(DAY)
            .plus(-(self.settings.rollup_days as i64) * DAY)
    }

    pub fn log_retention(&self, now: Timestamp) -> LogRetention {
        let days = self.settings.raw_days as i64;
        LogRetention {
            since: now.floor(DAY).plus(-days * DAY),
            percent: if days == 0 {
                0
            } else {
                self.settings.raw_percent
            },
        }
    }

    /// Runs for as long as it is polled.
    pub(super) async fn keep_expiring(&self) {
        loop {
            if let Err(error) = self.expire(Timestamp::now()).await {
                tracing::warn!(%error, "old usage could not be removed, and will be tried again");
            }
            // At random, so that replicas do not all expire at once.
            tokio::time::sleep(Duration::from_secs(rand::random_range(600..1_200))).await;
        }
    }

    /// Works in short transactions, so that other writers do not wait long.
    pub(super) async fn expire(&self, now: Timestamp) -> Result<()> {
        let days_ago = |days: u64| now.floor(DAY).plus(-(days as i64) * DAY);
        let raw_cutoff = self.log_retention(now).since;
        let rollup_cutoff = self.rollup_cutoff(now);
        let meter_cutoff = days_ago(self.settings.rollup_days + MAX_STATEMENT_DAYS);
        // For an erasure or a deletion that was cut short.
        self.erase_from_dead_letters().await?;
        loop {
            let mut tx = self.store.write().await?;
            tx.join_ingest().await?;
            let days = tx.expire_days(rollup_cutoff).await?;
            let meter_days = tx.expire_meter_days(meter_cutoff).await?;
            let requests = tx.expire_requests(raw_cutoff).await?;
            let blocks = tx.expire_dedup_blocks(days_ago(DEDUP_DAYS)).await?;
            let deliveries = tx.expire_deliveries(now).await?;
            if days + meter_days + requests + blocks + deliveries == 0 {
                // The large tables are done, and these are small enough for one transaction.
                tx.expire_bills(rollup_cutoff).await?;
                tx.expire_price_history(meter_cutoff).await?;
                tx.expire_dead_letters(rollup_cutoff).await?;
                tx.expire_erasures(days_ago(ERASURE_DAYS)).await?;
                tx.expire_streams(days_ago(DEDUP_DAYS)).await?;
                return tx.commit().await;
            }
            tx.commit().await?;
            tracing::debug!(days, "removed some expired usage");
        }
    }
}
