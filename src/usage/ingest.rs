//! Stores batches, each in one transaction, and sets aside as dead letters what the database
//! refuses.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use prost::Message;
use sha2::{Digest, Sha256};

use super::dedup::DedupSet;
use super::rollup::RollupUpdate;
use crate::config::UsageSettings;
use crate::model::entry::{DedupId, UsageBatch, UsageEntry};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, Timestamp};
use crate::model::usage::{DeadLetter, Retried};
use crate::store::{Result, Store, StoreError};
use crate::telemetry::METRICS;

/// Enough to single out two bad entries from a full batch.
const MAX_SPLITS: usize = 24;
/// Each further attempt needs another replica to have stored some of the same entries.
const MAX_ATTEMPTS: usize = 5;
/// Starts the id of a dead letter that holds a damaged spool file in place of a batch.
const DAMAGED_PREFIX: &str = "damaged-";

/// Every write of usage: storing batches here, and erasing and expiring in the files beside this
/// one.
pub struct UsageStore {
    pub(super) store: Store,
    pub(super) settings: UsageSettings,
    /// The days that are known to have a partition for their raw rows.
    partitions: Mutex<BTreeSet<Timestamp>>,
}

impl UsageStore {
    pub fn new(store: Store, settings: UsageSettings) -> Self {
        Self {
            store,
            settings,
            partitions: Mutex::default(),
        }
    }

    /// Stores a batch. If the database objects to its data, this halves it until the bad entries
    /// are singled out, stores the rest, and sets those aside.
    ///
    /// After an error, such as a database that is away, any part may have been stored. The caller
    /// must pass the whole batch again later.
    pub(super) async fn store_or_set_aside(
        &self,
        batch: &UsageBatch,
        now: Timestamp,
    ) -> Result<()> {
        match self.store_batch(batch, now).await {
            Ok(()) => return Ok(()),
            Err(error) if error.is_transient() => return Err(error),
            Err(error) => tracing::debug!(%error, "splitting a batch that the database refused"),
        }
        // The counts are stored on their own, so that what is set aside shows as unreported.
        let counts_only = UsageBatch {
            dedup_id: batch.dedup_id,
            entries: Vec::new(),
            counts: batch.counts.clone(),
        };
        let mut parts = vec![batch_of(batch.entries.clone()), counts_only];
        let mut splits = 0;
        while let Some(mut part) = parts.pop() {
            match self.store_batch(&part, now).await {
                Ok(()) => {}
                Err(error) if error.is_transient() => return Err(error),
                Err(_) if part.entries.len() > 1 && splits < MAX_SPLITS => {
                    // The first half is stored first, which keeps a stream's entries in order.
                    let second_half = part.entries.split_off(part.entries.len() / 2);
                    parts.push(batch_of(second_half));
                    parts.push(part);
                    splits += 1;
                }
                Err(error) => self.set_aside_batch(&part, &error, now).await?,
            }
        }
        Ok(())
    }

    /// The id is a hash of the batch, so that setting it aside twice makes one dead letter.
    async fn set_aside_batch(
        &self,
        batch: &UsageBatch,
        cause: &StoreError,
        now: Timestamp,
    ) -> Result<()> {
        let bytes = batch.encode_to_vec();
        let letter = DeadLetter {
            id: hex::encode(&Sha256::digest(&bytes)[..16]),
            at: now,
            entries: batch.entries.len() as u64,
            reason: cause.to_string(),
        };
        self.set_aside(letter, bytes).await
    }

    pub(super) async fn set_aside_damaged_file(
        &self,
        name: &str,
        contents: Vec<u8>,
        now: Timestamp,
    ) -> Result<()> {
        let letter = DeadLetter {
            id: format!("{DAMAGED_PREFIX}{name}"),
            at: now,
            entries: 0,
            reason: "the spool file is damaged".into(),
        };
        self.set_aside(letter, contents).await
    }

    async fn set_aside(&self, letter: DeadLetter, contents: Vec<u8>) -> Result<()> {
        tracing::error!(
            entries = letter.entries,
            reason = %letter.reason,
            "usage could not be stored, and is set aside at /v1/usage/dead-letters"
        );
        let mut tx = self.store.write().await?;
        tx.put_dead_letter(&letter, contents).await?;
        tx.commit().await?;
        METRICS.usage_set_aside.inc_by(letter.entries);
        Ok(())
    }

    /// Tries each dead letter once, and deletes those that are stored now.
    pub async fn retry_dead_letters(&self, now: Timestamp) -> Result<Retried> {
        let mut outcome = Retried::default();
        let mut after = String::new();
        loop {
            let next = self.store.read().await?.next_dead_letter(&after).await?;
            let Some((id, contents)) = next else {
                return Ok(outcome);
            };
            if self.retry_dead_letter(&id, &contents, now).await? {
                outcome.stored += 1;
            } else {
                outcome.remaining += 1;
            }
            after = id;
        }
    }

    /// Returns whether it was stored.
    async fn retry_dead_letter(&self, id: &str, contents: &[u8], now: Timestamp) -> Result<bool> {
        // Damaged bytes may happen to decode, and must not be billed.
        if id.starts_with(DAMAGED_PREFIX) {
            tracing::debug!(id, "skipped a dead letter that is a damaged spool file");
            return Ok(false);
        }
        let batch = match UsageBatch::decode(contents) {
            Ok(batch) => batch,
            Err(error) => {
                tracing::debug!(id, %error, "skipped a dead letter that could not be decoded");
                return Ok(false);
            }
        };
        if let Err(error) = self.store_batch(&batch, now).await {
            if error.is_transient() {
                return Err(error);
            }
            tracing::debug!(id, %error, "the database still refuses a dead letter");
            return Ok(false);
        }
        let mut tx = self.store.write().await?;
        tx.delete_dead_letter(id).await?;
        tx.commit().await?;
        Ok(true)
    }

    /// Stores all of a batch or none of it.
    pub(super) async fn store_batch(&self, batch: &UsageBatch, now: Timestamp) -> Result<()> {
        if let Err(error) = self.write_batch(batch, now).await {
            // The cause may be a partition that has been dropped.
            self.partitions.lock().clear();
            return Err(error);
        }
        METRICS.usage_stored.inc_by(batch.entries.len() as u64);
        Ok(())
    }

    async fn write_batch(&self, batch: &UsageBatch, now: Timestamp) -> Result<()> {
        self.add_partitions(batch, now).await?;
        for _ in 0..MAX_ATTEMPTS {
            if self.try_batch(batch, now).await? {
                return Ok(());
            }
            tracing::debug!("storing a batch again, since what it had read has changed");
        }
        Err(StoreError::Overtaken)
    }

    /// Does the long work without a lock, on what it has read. Then it locks that, and commits if it
    /// still holds. Returns `false` if it does not.
    async fn try_batch(&self, batch: &UsageBatch, now: Timestamp) -> Result<bool> {
        let workspaces = workspace_ids(batch);
        let streams = stream_ids(batch);
        let mut tx = self.store.write().await?;
        let stored_workspaces = tx.stored_workspaces(&workspaces).await?;
        let schedules = tx.billing_schedules(&workspaces).await?;
        let mut stored_ids = DedupSet::load(&mut tx, batch).await?;
        let open_streams = tx.open_streams(&streams).await?;

        let mut update = RollupUpdate::new(batch, &mut stored_ids, open_streams.clone(), schedules);
        // A deleted workspace, or one that only a static key names, gets a bill, but no rollups or
        // raw rows.
        let mut days = update.take_days();
        days.retain(|day| stored_workspaces.contains(&day.id.workspace));
        update.ended.retain(|entry| {
            let workspace = WorkspaceId(entry.context.workspace_id);
            stored_workspaces.contains(&workspace) && self.keeps_raw_row(entry, now)
        });
        tx.add_usage(days).await?;
        tx.add_to_bills(&update.bills).await?;
        tx.insert_requests(&update.ended).await?;

        if self.store.is_shared() {
            tx.join_ingest().await?;
            if tx.lock_workspaces(&workspaces).await? != stored_workspaces
                || !stored_ids.lock(&mut tx, now).await?
            {
                return Ok(false);
            }
        }
        if tx.take_streams(&streams).await? != open_streams {
            return Ok(false);
        }
        tx.put_streams(&update.streams, now).await?;
        stored_ids.save(&mut tx, now).await?;
        tx.commit().await?;
        Ok(true)
    }

    /// Each in a transaction of its own, since it takes locks that admin writes would wait for.
    async fn add_partitions(&self, batch: &UsageBatch, now: Timestamp) -> Result<()> {
        let days: BTreeSet<Timestamp> = batch
            .entries
            .iter()
            .filter(|entry| self.keeps_raw_row(entry, now))
            .map(|entry| Timestamp(entry.context.at).floor(DAY))
            .collect();
        let missing = &days - &*self.partitions.lock();
        for day in missing {
            let mut tx = self.store.write().await?;
            tx.add_partition(day).await?;
            tx.commit().await?;
            self.partitions.lock().insert(day);
        }
        Ok(())
    }

    /// Whether the entry is in the sample, and within the retention of raw rows.
    fn keeps_raw_row(&self, entry: &UsageEntry, now: Timestamp) -> bool {
        let UsageSettings {
            raw_days,
            raw_percent,
            ..
        } = self.settings;
        if raw_days == 0 {
            return false;
        }
        // The end of a request id is random.
        let random = entry.context.request_id.last_chunk();
        let percentile = random.map_or(0, |bytes| u64::from_be_bytes(*bytes) % 100);
        let retained = now.plus(-(raw_days as i64) * DAY)..now.plus(DAY);
        percentile < raw_percent && retained.contains(&Timestamp(entry.context.at))
    }
}

/// A batch without counts, which therefore needs no dedup id of its own.
fn batch_of(entries: Vec<UsageEntry>) -> UsageBatch {
    UsageBatch {
        entries,
        ..UsageBatch::default()
    }
}

fn workspace_ids(batch: &UsageBatch) -> Vec<WorkspaceId> {
    let of_entries = batch.entries.iter().map(|entry| entry.context.workspace_id);
    let of_counts = batch.counts.iter().map(|count| count.workspace_id);
    let distinct: BTreeSet<i64> = of_entries.chain(of_counts).collect();
    distinct.into_iter().map(WorkspaceId).collect()
}

fn stream_ids(batch: &UsageBatch) -> Vec<DedupId> {
    let streams = batch.entries.iter().filter(|entry| entry.context.live);
    streams.map(|entry| entry.context.dedup_id).collect()
}
