//! Puts off the counts of very many credentials, so that a check costs no row of its own.
//!
//! A count normally shares the row that its credential's entries write. When thousands have no
//! entry in a segment, they are added only to their workspaces, and packed into pages. Each
//! credential has a turn every ten minutes, when all its counts become one row. Until then its own
//! `unreported` is too low, and so is its last use if no entry has told of that.

use std::time::Duration;

use prost::Message;
use tokio::time::sleep;

use super::batching::count_key;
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
const TURNS: usize = 500;
/// The field `counts` of a batch.
const COUNTS_TAG: u32 = 3;
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const TURN_SPREAD: Duration = Duration::from_millis(100);

/// Gives each turn a range of credentials, so that its rows are neighbours in the indexes. By a
/// hash, each row would cost pages of its own. A count is in one page wherever the ranges are cut, so
/// they need not outlive the process or match another replica's.
#[derive(Default)]
pub struct Turns {
    /// The workspace and the credential at which each turn but the first starts.
    starts: Vec<(i64, String)>,
}

impl Turns {
    /// Each page with the time of its credentials' next turn.
    pub fn make_pages(
        &mut self,
        counts: &[&RequestCount],
        now: Timestamp,
    ) -> Vec<(Timestamp, Vec<u8>)> {
        let mut by_turn = self.group(counts);
        // Loose enough for chance, since a credential that changes its turn is written in both.
        let most = 4 * counts.len() / TURNS + 16;
        if by_turn.iter().any(|of_turn| of_turn.len() > most) {
            self.cut_evenly(counts);
            by_turn = self.group(counts);
        }
        let mut pages = Vec::new();
        for (turn, of_turn) in (0..).zip(by_turn) {
            let mut page = Vec::new();
            for count in of_turn {
                prost::encoding::message::encode(COUNTS_TAG, count, &mut page);
            }
            if !page.is_empty() {
                let wait = (turn * CYCLE / TURNS as i64 - now.0).rem_euclid(CYCLE);
                pages.push((now.plus(wait), page));
            }
        }
        pages
    }

    fn group<'c>(&self, counts: &[&'c RequestCount]) -> Vec<Vec<&'c RequestCount>> {
        let mut by_turn = vec![Vec::new(); TURNS];
        for count in counts {
            let turn = self.starts.partition_point(|(workspace, credential)| {
                (*workspace, credential.as_str()) <= count_key(count)
            });
            by_turn[turn].push(*count);
        }
        by_turn
    }

    /// There must be a count.
    fn cut_evenly(&mut self, counts: &[&RequestCount]) {
        let mut keys: Vec<_> = counts.iter().map(|count| count_key(count)).collect();
        keys.sort_unstable();
        self.starts = (1..TURNS)
            .map(|turn| keys[turn * keys.len() / TURNS])
            .map(|(workspace, credential)| (workspace, credential.into()))
            .collect();
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The credentials of each page, in the order of the turns.
    fn pages_of(turns: &mut Turns, keys: impl Iterator<Item = usize>) -> Vec<Vec<usize>> {
        let count = |key| RequestCount {
            credential: format!("{key:07}"),
            ..RequestCount::default()
        };
        let counts: Vec<_> = keys.map(count).collect();
        let read = |(_, page): (Timestamp, Vec<u8>)| {
            let counts = UsageBatch::decode(&page[..]).unwrap().counts;
            let keys = counts.iter().map(|count| count.credential.parse().unwrap());
            keys.collect()
        };
        let pages = turns.make_pages(&Vec::from_iter(&counts), Timestamp(0));
        pages.into_iter().map(read).collect()
    }

    #[test]
    fn neighbours_share_a_turn_and_keep_it() {
        let mut turns = Turns::default();
        let first = pages_of(&mut turns, 0..5_000);
        assert_eq!(first[1], Vec::from_iter(10..20));
        let later = pages_of(&mut turns, (0..2_500).step_by(2));
        assert_eq!(later[1], [10, 12, 14, 16, 18]);
    }

    #[test]
    fn other_credentials_do_not_crowd_into_one_turn() {
        let mut turns = Turns::default();
        pages_of(&mut turns, 0..5_000);
        let others = pages_of(&mut turns, 10_000..15_000);
        assert!(others.iter().all(|page| page.len() == 10));
        assert_eq!(others.concat(), Vec::from_iter(10_000..15_000));
    }
}
