//! Stores batches, each in one transaction.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::dedup::DedupSet;
use super::deferral::Turns;
use super::export::ExportQueue;
use super::rollup::RollupUpdate;
use crate::config::UsageSettings;
use crate::model::entry::{DedupId, UsageBatch, UsageEntry};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, Timestamp};
use crate::store::{Erasures, Pace, Result, Store, StoreError};
use crate::telemetry::METRICS;

/// After the second, only a replica with the same entries or a deletion can cause another.
const MAX_ATTEMPTS: usize = 5;
/// How many entries are added up between two rests.
const ENTRIES_PER_SLICE: usize = 128;
/// For this long after an attempt has failed, batches take the ingest lock first, which no erasure
/// or replica of 0.1.0 can then overtake. They do not always, since PostgreSQL has no timeout for a
/// replica that freezes during `COPY`.
const CAUTION: Duration = Duration::from_secs(10);

/// Every write of usage: storing batches here, and erasing and expiring in the files beside this
/// one.
pub struct UsageStore {
    pub(super) store: Store,
    pub(super) settings: UsageSettings,
    export_queue: Option<ExportQueue>,
    overtaken_at: Mutex<Option<Instant>>,
    /// The days that are known to have a partition for their raw rows.
    partitions: Mutex<BTreeSet<Timestamp>>,
    turns: Mutex<Turns>,
}

impl UsageStore {
    pub fn new(store: Store, settings: UsageSettings) -> Self {
        Self {
            store,
            settings,
            export_queue: None,
            overtaken_at: Mutex::default(),
            partitions: Mutex::default(),
            turns: Mutex::default(),
        }
    }

    pub fn exporting_to(self, export_queue: Option<ExportQueue>) -> Self {
        Self {
            export_queue,
            ..self
        }
    }

    /// For a runtime of its own.
    pub(super) fn with_own_connection(&self) -> Self {
        Self::new(self.store.with_own_connection(), self.settings)
            .exporting_to(self.export_queue.clone())
    }

    /// Stores all of a batch or none of it.
    pub(super) async fn store_batch(
        &self,
        batch: &UsageBatch,
        now: Timestamp,
        pace: Pace,
    ) -> Result<()> {
        if let Err(error) = self.write_batch(batch, now, pace).await {
            // The cause may be a partition that has been dropped.
            self.partitions.lock().clear();
            return Err(error);
        }
        METRICS.usage_stored.inc_by(batch.entries.len() as u64);
        Ok(())
    }

    async fn write_batch(&self, batch: &UsageBatch, now: Timestamp, pace: Pace) -> Result<()> {
        self.add_partitions(batch, now).await?;
        for _ in 0..MAX_ATTEMPTS {
            if self.try_batch(batch, now, pace).await? {
                return Ok(());
            }
            tracing::debug!("storing a batch again, since what it had read has changed");
            *self.overtaken_at.lock() = Some(Instant::now());
        }
        Err(StoreError::Overtaken)
    }

    /// Does the long work without a lock, on what it has read. Then it locks that, and commits if it
    /// still holds. Returns `false` if it does not.
    async fn try_batch(&self, batch: &UsageBatch, now: Timestamp, pace: Pace) -> Result<bool> {
        let workspaces = workspace_ids(batch);
        let streams = stream_ids(batch);
        let mut tx = self.store.write().await?;
        tx.set_pace(pace);
        if self
            .overtaken_at
            .lock()
            .is_some_and(|at| at.elapsed() < CAUTION)
        {
            tx.join_ingest().await?;
        }
        let stored_workspaces = tx.stored_workspaces(&workspaces).await?;
        let schedules = tx.billing_schedules(&workspaces).await?;
        let erasures = tx.erasures(&batch.entries).await?;
        let mut stored_ids = DedupSet::load(&mut tx, batch).await?;
        let open_streams = tx.open_streams(&streams).await?;

        let batch = without_erased(batch, &erasures);
        let mut update = RollupUpdate::new(open_streams.clone(), schedules);
        update.add_counts(&batch, &mut stored_ids);
        for part in batch.entries.chunks(ENTRIES_PER_SLICE) {
            update.add_entries(part, &mut stored_ids);
            tx.rest().await;
        }
        // A deleted workspace, or one that only a static key names, is billed and exported, but has
        // no rollups or raw rows.
        let mut days = update.take_days();
        days.retain(|day| stored_workspaces.contains(&day.id.workspace));
        let mut sampled = update.ended.clone();
        sampled.retain(|entry| {
            stored_workspaces.contains(&WorkspaceId(entry.context.workspace_id))
                && self.keeps_raw_row(entry, now)
        });
        tx.add_usage(days).await?;
        if batch.defers_counts {
            let pages = self.turns.lock().make_pages(&update.deferred_counts, now);
            tx.defer_counts(pages).await?;
        }
        tx.add_to_bills(&update.bills).await?;
        tx.insert_requests(&sampled).await?;

        let is_shared = self.store.is_shared();
        if is_shared
            && (!tx.try_join_ingest().await?
                || tx.lock_workspaces(&workspaces).await? != stored_workspaces
                || tx.erasures(&batch.entries).await? != erasures)
        {
            return Ok(false);
        }
        if let Some(queue) = &self.export_queue {
            queue.push(&update.ended).await;
        }
        // From here to the commit, another replica may have to wait.
        tx.add_to_meters(&update.meters).await?;
        if is_shared && !stored_ids.lock(&mut tx, now).await? {
            return Ok(false);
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

fn without_erased<'b>(batch: &'b UsageBatch, erasures: &Erasures) -> Cow<'b, UsageBatch> {
    if erasures.is_empty() {
        return Cow::Borrowed(batch);
    }
    let mut batch = batch.clone();
    for entry in batch
        .entries
        .iter_mut()
        .filter(|entry| erasures.covers(entry))
    {
        entry.erase_personal_data();
    }
    Cow::Owned(batch)
}

pub(super) fn workspace_ids(batch: &UsageBatch) -> Vec<WorkspaceId> {
    let of_entries = batch.entries.iter().map(|entry| entry.context.workspace_id);
    let of_counts = batch.counts.iter().map(|count| count.workspace_id);
    let distinct: BTreeSet<i64> = of_entries.chain(of_counts).collect();
    distinct.into_iter().map(WorkspaceId).collect()
}

fn stream_ids(batch: &UsageBatch) -> Vec<DedupId> {
    let streams = batch.entries.iter().filter(|entry| entry.context.live);
    streams.map(|entry| entry.context.dedup_id).collect()
}
