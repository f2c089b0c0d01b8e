//! Sets aside what the database refuses, tries it again, and erases from it.

use std::time::Duration;

use prost::Message;
use sha2::{Digest, Sha256};
use tokio::time::timeout;

use super::erase::apply_erasures;
use super::ingest::UsageStore;
use crate::model::entry::{UsageBatch, UsageEntry};
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;
use crate::model::usage::{DeadLetter, Retried};
use crate::store::{Pace, Result, StoreError, Tx};
use crate::telemetry::METRICS;

/// Enough to single out two bad entries from a full batch.
const MAX_SPLITS: usize = 28;
/// For each transaction. Under one limit for a whole search, a slow database would have it start
/// over for ever, and hold up all the usage behind it.
const STORE_TIMEOUT: Duration = Duration::from_secs(10);
/// Starts the id of a dead letter that holds a damaged spool file in place of a batch.
const DAMAGED_PREFIX: &str = "damaged-";

impl UsageStore {
    /// Stores a batch. If the database objects to its data, this halves it until the bad entries
    /// are singled out, stores the rest, and sets those aside.
    ///
    /// After an error, such as a database that is away, any part may have been stored. The caller
    /// must pass the whole batch again later.
    pub(super) async fn store_or_set_aside(
        &self,
        batch: &UsageBatch,
        now: Timestamp,
        pace: Pace,
    ) -> Result<()> {
        match in_time(self.store_batch(batch, now, pace)).await {
            Ok(()) => return Ok(()),
            Err(error) if error.is_transient() => return Err(error),
            Err(error) => tracing::debug!(%error, "splitting a batch that the database refused"),
        }
        // The counts are stored on their own, so that what is set aside shows as unreported.
        let counts_only = UsageBatch {
            dedup_id: batch.dedup_id,
            entries: Vec::new(),
            counts: batch.counts.clone(),
            defers_counts: batch.defers_counts,
        };
        let mut parts = vec![batch_of(batch.entries.clone()), counts_only];
        let mut splits = 0;
        while let Some(mut part) = parts.pop() {
            match in_time(self.store_batch(&part, now, pace)).await {
                Ok(()) => {}
                Err(error) if error.is_transient() => return Err(error),
                Err(_) if part.entries.len() > 1 && splits < MAX_SPLITS => {
                    // The first half is stored first, which keeps a stream's entries in order.
                    let second_half = part.entries.split_off(part.entries.len() / 2);
                    parts.push(batch_of(second_half));
                    parts.push(part);
                    splits += 1;
                }
                Err(error) => in_time(self.set_aside_batch(part, &error, now)).await?,
            }
        }
        Ok(())
    }

    /// The id is a hash of the batch, so that setting it aside twice makes one dead letter.
    async fn set_aside_batch(
        &self,
        mut batch: UsageBatch,
        cause: &StoreError,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.join_ingest().await?;
        apply_erasures(&mut tx, &mut batch).await?;
        let bytes = batch.encode_to_vec();
        let letter = DeadLetter {
            id: hex::encode(&Sha256::digest(&bytes)[..16]),
            at: now,
            entries: batch.entries.len() as u64,
            reason: cause.to_string(),
        };
        set_aside(tx, letter, bytes).await
    }

    pub(super) async fn set_aside_damaged_file(
        &self,
        name: &str,
        mut contents: Vec<u8>,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.join_ingest().await?;
        empty_if_erased(&mut tx, &mut contents).await?;
        let letter = DeadLetter {
            id: format!("{DAMAGED_PREFIX}{name}"),
            at: now,
            entries: 0,
            reason: "the spool file is damaged".into(),
        };
        set_aside(tx, letter, contents).await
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
                let mut tx = self.store.write().await?;
                outcome.stored += tx.delete_dead_letter(&id).await?;
                tx.commit().await?;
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
        if let Err(error) = self.store_batch(&batch, now, Pace::flat_out()).await {
            if error.is_transient() {
                return Err(error);
            }
            tracing::debug!(id, %error, "the database still refuses a dead letter");
            return Ok(false);
        }
        Ok(true)
    }

    /// Applies the recorded erasures, and the deletions of workspaces.
    pub async fn erase_from_dead_letters(&self) -> Result<()> {
        let mut after = String::new();
        loop {
            let mut tx = self.store.read().await?;
            let Some((id, contents)) = tx.next_dead_letter(&after).await? else {
                return Ok(());
            };
            let is_affected = after_erasures(&mut tx, &id, &contents).await? != contents;
            drop(tx);
            if is_affected {
                let mut tx = self.store.write().await?;
                // Or two erasures could each write back what the other has removed.
                tx.exclude_ingest().await?;
                let erased = after_erasures(&mut tx, &id, &contents).await?;
                tx.replace_dead_letter(&id, erased).await?;
                tx.commit().await?;
            }
            after = id;
        }
    }
}

async fn in_time(transaction: impl Future<Output = Result<()>>) -> Result<()> {
    timeout(STORE_TIMEOUT, transaction).await?
}

async fn after_erasures(tx: &mut Tx, id: &str, contents: &[u8]) -> Result<Vec<u8>> {
    if !id.starts_with(DAMAGED_PREFIX)
        && let Ok(mut batch) = UsageBatch::decode(contents)
    {
        apply_erasures(tx, &mut batch).await?;
        return Ok(batch.encode_to_vec());
    }
    let mut contents = contents.to_vec();
    empty_if_erased(tx, &mut contents).await?;
    Ok(contents)
}

/// Damaged bytes cannot be edited, so all go if they mention a workspace that has erased anything.
async fn empty_if_erased(tx: &mut Tx, damaged: &mut Vec<u8>) -> Result<()> {
    let erased = tx.erased_workspaces().await?;
    // Protobuf has a workspace's id as eight such bytes.
    let mut ids = damaged
        .array_windows()
        .map(|bytes| WorkspaceId(i64::from_le_bytes(*bytes)));
    if ids.any(|id| erased.contains(&id)) {
        damaged.clear();
    }
    Ok(())
}

async fn set_aside(mut tx: Tx, letter: DeadLetter, contents: Vec<u8>) -> Result<()> {
    tracing::error!(
        entries = letter.entries,
        reason = %letter.reason,
        "usage could not be stored, and is set aside at /v1/usage/dead-letters"
    );
    tx.put_dead_letter(&letter, contents).await?;
    tx.commit().await?;
    METRICS.usage_set_aside.inc_by(letter.entries);
    Ok(())
}

/// A batch without counts, which therefore needs no dedup id of its own.
fn batch_of(entries: Vec<UsageEntry>) -> UsageBatch {
    UsageBatch {
        entries,
        ..UsageBatch::default()
    }
}
