//! Puts off the counts of very many credentials, so that a check costs no row of its own.
//!
//! A count normally shares the row that its credential's entries write. When thousands have no
//! entry in a segment, they are added only to their workspaces, and packed into pages. Each
//! credential has a turn every ten minutes, when all its counts become one row. Until then its own
//! `unreported` is too low, and so is its last use if no entry has told of that.

use std::time::Duration;

use prost::Message;
use tokio::time::sleep;

use super::fold::report_failure;
use super::ingest::{UsageStore, workspace_ids};
use super::rollup::days_of_credentials;
use crate::model::entry::{RequestCount, UsageBatch};
use crate::model::time::{MINUTE, Timestamp};
use crate::store::{Pace, Result};

/// A segment with no more counts without an entry than this writes them at once.
pub const MAX_UNDEFERRED: usize = 2_000;
const CYCLE: i64 = 10 * MINUTE;
/// In each cycle. Many, so that each is short.
const TURNS: i64 = 500;
/// The field `counts` of a batch.
const COUNTS_TAG: u32 = 3;
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const TURN_SPREAD: Duration = Duration::from_millis(100);

/// Each page with the time of its credentials' next turn.
pub fn to_pages(counts: &[&RequestCount], now: Timestamp) -> Vec<(Timestamp, Vec<u8>)> {
    let mut pages = vec![Vec::new(); TURNS as usize];
    for count in counts {
        let turn = crc32fast::hash(count.credential.as_bytes()) as usize % pages.len();
        prost::encoding::message::encode(COUNTS_TAG, *count, &mut pages[turn]);
    }
    let due_at = |turn: i64| now.plus((turn * CYCLE / TURNS - now.0).rem_euclid(CYCLE));
    (0..)
        .zip(pages)
        .filter(|(_, page)| !page.is_empty())
        .map(|(turn, page)| (due_at(turn), page))
        .collect()
}

impl UsageStore {
    /// Runs for as long as it is polled.
    pub(super) async fn keep_adding_deferred_counts(&self) {
        loop {
            let pause = self
                .take_next_turn(Timestamp::now())
                .await
                .unwrap_or_else(|error| {
                    report_failure(&error, "deferred counts could not be added");
                    POLL_INTERVAL
                });
            sleep(pause).await;
        }
    }

    /// Adds the earliest counts, if they are due. Returns how long to wait for the next.
    pub(super) async fn take_next_turn(&self, now: Timestamp) -> Result<Duration> {
        let next = self.store.read().await?.next_counts_due().await?;
        let Some(due_at) = next else {
            return Ok(POLL_INTERVAL);
        };
        if due_at > now {
            return Ok(POLL_INTERVAL.min(Duration::from_millis((due_at.0 - now.0) as u64)));
        }
        let mut tx = self.store.write().await?;
        tx.set_pace(Pace::spread_over(TURN_SPREAD));
        tx.join_ingest().await?;
        let mut batch = UsageBatch::default();
        for page in tx.take_counts_due(due_at).await? {
            match UsageBatch::decode(&page[..]) {
                Ok(page) => batch.counts.extend(page.counts),
                Err(error) => tracing::error!(%error, "a damaged page of counts was dropped"),
            }
        }
        let stored_workspaces = tx.lock_workspaces(&workspace_ids(&batch)).await?;
        let mut days = days_of_credentials(&batch.counts);
        days.retain(|day| stored_workspaces.contains(&day.id.workspace));
        tx.add_usage(days).await?;
        tx.commit().await?;
        Ok(TURN_SPREAD)
    }
}
