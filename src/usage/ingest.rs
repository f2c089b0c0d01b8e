//! Stores batches, each in one transaction, and sets aside what can never be stored.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use prost::Message;
use sha2::{Digest, Sha256};

use super::dedup::DedupSet;
use super::rollup::{RollupUpdate, days_of};
use crate::config::UsageSettings;
use crate::model::entry::{DedupId, UsageBatch, UsageEntry};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, Timestamp};
use crate::model::usage::{DeadLetter, Retried};
use crate::store::{DayRow, Result, Store, StoreError};
use crate::telemetry::METRICS;

/// Enough to single out two bad entries from a full batch.
const MAX_SPLITS: usize = 24;

pub struct Ingest {
    pub(super) store: Store,
    pub(super) settings: UsageSettings,
    /// The days whose raw rows are known to have somewhere to go.
    partitions: Mutex<BTreeSet<Timestamp>>,
}

impl Ingest {
    pub fn new(store: Store, settings: UsageSettings) -> Self {
        Self {
            store,
            settings,
            partitions: Mutex::default(),
        }
    }

    /// Fails only over what may pass, such as a database that is away.
    pub(super) async fn store_or_set_aside(
        &self,
        batch: &UsageBatch,
        now: Timestamp,
    ) -> Result<()> {
        match self.store(batch, now).await {
            Err(error) if !error.is_transient() => {}
            stored => return stored,
        }
        // The counts go apart, so that what is set aside shows as unreported.
        let mut parts = vec![
            UsageBatch {
                entries: batch.entries.clone(),
                ..UsageBatch::default()
            },
            UsageBatch {
                entries: Vec::new(),
                ..batch.clone()
            },
        ];
        let mut splits = 0;
        while let Some(mut part) = parts.pop() {
            match self.store(&part, now).await {
                Err(error) if error.is_transient() => return Err(error),
                Err(_) if part.entries.len() > 1 && splits < MAX_SPLITS => {
                    let half = UsageBatch {
                        entries: part.entries.split_off(part.entries.len() / 2),
                        ..UsageBatch::default()
                    };
                    parts.extend([half, part]);
                    splits += 1;
                }
                Err(error) => {
                    let bytes = part.encode_to_vec();
                    self.set_aside(
                        hex::encode(&Sha256::digest(&bytes)[..16]),
                        part.entries.len(),
                        error.to_string(),
                        bytes,
                        now,
                    )
                    .await?;
                }
                Ok(()) => {}
            }
        }
        Ok(())
    }

    pub(super) async fn set_aside(
        &self,
        id: String,
        entries: usize,
        reason: String,
        batch: Vec<u8>,
        at: Timestamp,
    ) -> Result<()> {
        tracing::error!(entries, %reason, "usage could not be stored, and is set aside at /v1/usage/dead-letters");
        let mut tx = self.store.write().await?;
        tx.put_dead_letter(
            &DeadLetter {
                id,
                at,
                entries: entries as u64,
                reason,
            },
            batch,
        )
        .await?;
        tx.commit()
            .await
            .inspect(|()| METRICS.usage_set_aside.inc_by(entries as u64))
    }

    pub async fn retry_dead_letters(&self, now: Timestamp) -> Result<Retried> {
        let (mut outcome, mut after) = (Retried::default(), String::new());
        loop {
            let Some((id, bytes)) = self.store.read().await?.next_dead_letter(&after).await? else {
                return Ok(outcome);
            };
            let stored = match UsageBatch::decode(&bytes[..])
                .ok()
                .filter(|_| !id.starts_with(super::spool::DAMAGED))
            {
                Some(batch) => self.store(&batch, now).await,
                None => Err(StoreError::Unreadable("batch")),
            };
            match stored {
                Err(error) if error.is_transient() => return Err(error),
                Err(_) => outcome.remaining += 1,
                Ok(()) => {
                    let mut tx = self.store.write().await?;
                    tx.delete_dead_letter(&id).await?;
                    tx.commit().await?;
                    outcome.stored += 1;
                }
            }
            after = id;
        }
    }

    fn keeps_raw(&self, entry: &UsageEntry, now: Timestamp) -> bool {
        let UsageSettings {
            raw_days,
            raw_percent,
            ..
        } = self.settings;
        let sampled = entry
            .context
            .request_id
            .last_chunk()
            .map_or(0, |random| u64::from_be_bytes(*random) % 100)
            < raw_percent;
        sampled
            && raw_days > 0
            && (now.plus(-(raw_days as i64) * DAY).0..now.plus(DAY).0).contains(&entry.context.at)
    }

    pub(super) async fn store(&self, batch: &UsageBatch, now: Timestamp) -> Result<()> {
        self.write(batch, now)
            .await
            .inspect_err(|_| self.partitions.lock().clear())?;
        METRICS.usage_stored.inc_by(batch.entries.len() as u64);
        Ok(())
    }

    async fn write(&self, batch: &UsageBatch, now: Timestamp) -> Result<()> {
        self.add_partitions(batch, now).await?;
        let mut tx = self.store.ingest().await?;
        let tickets = || batch.entries.iter().map(|entry| &entry.context);
        let workspaces = tickets()
            .map(|context| context.workspace_id)
            .chain(batch.counts.iter().map(|count| count.workspace_id));
        let stored = tx
            .stored_workspaces(workspaces.map(WorkspaceId).collect())
            .await?;
        let mut seen = DedupSet::load(&mut tx, batch).await?;

        let mut fold = RollupUpdate::default();
        fold.days.extend(
            days_of(batch)
                .filter(|id| stored.contains(&id.workspace))
                .map(|id| (id, DayRow::default())),
        );
        tx.load_days(&mut fold.days).await?;
        let live: Vec<DedupId> = tickets()
            .filter(|context| context.live)
            .map(|context| context.dedup_id)
            .collect();
        fold.streams.extend(tx.take_streams(&live).await?);
        fold.add(batch, &mut seen);

        fold.activity
            .retain(|(workspace, _), _| stored.contains(workspace));
        fold.ended.retain(|entry| {
            stored.contains(&WorkspaceId(entry.context.workspace_id)) && self.keeps_raw(entry, now)
        });
        seen.save(&mut tx, now).await?;
        tx.put_days(&fold.days).await?;
        tx.put_streams(&fold.streams, now).await?;
        tx.add_to_bills(&fold.bills).await?;
        tx.record_activity(&fold.activity).await?;
        tx.insert_requests(&fold.ended).await?;
        tx.commit().await
    }

    /// In a transaction of its own, since it takes locks that admin writes would wait for.
    async fn add_partitions(&self, batch: &UsageBatch, now: Timestamp) -> Result<()> {
        let raw = batch
            .entries
            .iter()
            .filter(|entry| self.keeps_raw(entry, now));
        let days: BTreeSet<Timestamp> = raw
            .map(|entry| Timestamp(entry.context.at).floor(DAY))
            .collect();
        let missing = &days - &*self.partitions.lock();
        for day in missing {
            let mut tx = self.store.ingest().await?;
            tx.add_partition(day).await?;
            tx.commit().await?;
            self.partitions.lock().insert(day);
        }
        Ok(())
    }
}
