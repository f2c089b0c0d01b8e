//! Stores the spool's segments in the database, whether this process has just written them or an
//! earlier one left them. A file that stays is stored again, which changes nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::batching::SegmentContents;
use super::export::Exporter;
use super::frames::{decode_checked, decode_frames};
use super::ingest::UsageStore;
use super::recorder::{Recorder, UnspooledSegment, report_dropped};
use super::spool::{BATCH_EXTENSION, report_io_error};
use crate::model::entry::UsageBatch;
use crate::model::time::Timestamp;
use crate::store::{Pace, Result};
use crate::telemetry::METRICS;

/// The time over which storing a segment is spread, unless others are waiting.
const SPREAD: Duration = Duration::from_secs(1);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// A segment that is not stored this long after it was opened counts as waiting for the database.
const OVERDUE_AFTER: Duration = Duration::from_secs(5);
/// Once the process is stopping, what the database has not taken by then stays in the spool.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

struct Storer<'r> {
    recorder: &'r Recorder,
    /// With a connection that no other work shares.
    usage_store: UsageStore,
    /// The last write failed, which has been logged.
    is_failing: bool,
}

impl Recorder {
    /// Stores, folds, expires and exports usage until [`Self::keep_spooling`] has ended, and then stores
    /// what it can. It blocks, so give it a thread of its own.
    pub async fn keep_storing(self: Arc<Self>, mut exporter: Option<Exporter>) {
        let usage_store = self.usage_store.with_own_connection();
        let storer = Storer {
            recorder: &self,
            usage_store: self.usage_store.with_own_connection(),
            is_failing: false,
        };
        let storing = async {
            let Some(exporter) = &mut exporter else {
                return storer.run().await;
            };
            tokio::select! {
                () = storer.run() => {}
                () = exporter.keep_sending(&usage_store.store) => {}
            }
            if let Err(cause) = exporter.send_all(&usage_store.store).await {
                tracing::warn!(
                    cause,
                    "usage stays in the export's queue until the next start"
                );
            }
        };
        let upkeep = async {
            let work = async {
                tokio::join!(
                    self.keep_watching(),
                    usage_store.keep_expiring(),
                    usage_store.keep_folding(),
                    usage_store.keep_adding_deferred_counts(),
                    usage_store.keep_converting(),
                )
            };
            self.closed.run_until_cancelled(work).await;
            sleep(STOP_TIMEOUT).await;
        };
        tokio::select! {
            () = storing => {}
            () = upkeep => {}
        }
        let unspooled = self.unspooled_entries.swap(0, Relaxed);
        report_dropped(
            unspooled,
            "the process is stopping, and they are not spooled",
        );
        self.sync_overdue(Duration::ZERO).await;
    }

    /// Has the files that are waiting tried again, and measures them.
    async fn keep_watching(self: &Arc<Self>) {
        loop {
            self.sync_overdue(OVERDUE_AFTER).await;
            let mut waiting = self.spool.list();
            waiting.retain(|file| !self.fresh.lock().contains_key(&file.name));
            let bytes: u64 = waiting.iter().map(|file| file.bytes).sum();
            METRICS.usage_spooled_bytes.set(bytes as i64);
            if !waiting.is_empty() {
                self.wake_storer.notify_one();
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// A segment that is stored at once need never reach the disk. One that waits must.
    async fn sync_overdue(self: &Arc<Self>, age: Duration) {
        let overdue: Vec<_> = self
            .fresh
            .lock()
            .extract_if(.., |_, segment| segment.opened_at.elapsed() >= age)
            .collect();
        for (name, segment) in overdue {
            let recorder = self.clone();
            if let Ok(Err(error)) = spawn_blocking(move || recorder.spool.sync(&name)).await {
                report_io_error(&error, "a spool file could not be synced");
            }
            METRICS.usage_spooled.inc_by(segment.entries as u64);
        }
    }
}

impl Storer<'_> {
    /// Returns after a pass that began after the last segment was closed.
    async fn run(mut self) {
        let Recorder {
            closed,
            wake_storer,
            ..
        } = self.recorder;
        loop {
            let is_last = closed.is_cancelled();
            self.store_all().await;
            if is_last {
                return;
            }
            closed.run_until_cancelled(wake_storer.notified()).await;
        }
    }

    /// Oldest first, up to the first failure. What is only in memory goes ahead.
    async fn store_all(&mut self) {
        let Recorder {
            spool,
            fresh,
            closed,
            ..
        } = self.recorder;
        self.store_unspooled().await;
        let files = spool.list();
        // The newest file may still be open.
        let is_behind = files.len() > 2 || closed.is_cancelled();
        for file in files {
            let Some(contents) = spool.read(&file.name) else {
                continue;
            };
            let pace = if is_behind {
                Pace::flat_out()
            } else {
                Pace::spread_over(SPREAD)
            };
            if let Err(error) = self.store_file(&file.name, contents, pace).await {
                tracing::debug!(file = file.name, %error, "a spool file could not be stored");
                return;
            }
            if !spool.remove(&file) {
                return;
            }
            fresh.lock().remove(&file.name);
            self.store_unspooled().await;
        }
    }

    async fn store_file(&mut self, name: &str, contents: Vec<u8>, pace: Pace) -> Result<()> {
        let mut damaged = Vec::new();
        if name.ends_with(BATCH_EXTENSION) {
            // Its counts share one dedup id, so it is not cut.
            match decode_checked(&contents) {
                Some(batch) => self.store(&batch, pace).await?,
                None => damaged = contents,
            }
        } else {
            let mut segment = SegmentContents::default();
            // About its share of the work.
            let mut decoding = pace.share(1, 8);
            for frame in decode_frames(&contents) {
                match frame {
                    Ok(batch) => segment.add(batch),
                    Err(bytes) => damaged.extend_from_slice(bytes),
                }
                decoding.rest().await;
            }
            drop(contents);
            let mut left = segment.items();
            for batch in segment.into_batches(self.batch_size(pace)) {
                let items = batch.entries.len() + batch.counts.len();
                self.store(&batch, pace.share(items, left)).await?;
                left -= items;
            }
        }
        if damaged.is_empty() {
            return Ok(());
        }
        self.usage_store
            .set_aside_damaged_file(name, damaged, Timestamp::now())
            .await
    }

    /// After a failure it drops the rest, which have nowhere to wait.
    async fn store_unspooled(&mut self) {
        let recorder = self.recorder;
        let mut has_failed = false;
        // Only those that are there now, so that the spool gets its turn.
        let segments = std::mem::take(&mut *recorder.unspooled.lock());
        if !segments.is_empty() {
            // The writer may have been leaving the counts where they are.
            recorder.announce();
        }
        for UnspooledSegment { frames, reason } in segments {
            let mut segment = SegmentContents::default();
            for batch in decode_frames(&frames).flatten() {
                segment.add(batch);
            }
            for batch in segment.into_batches(self.batch_size(Pace::flat_out())) {
                has_failed = has_failed || self.store(&batch, Pace::flat_out()).await.is_err();
                if has_failed {
                    recorder.keep_only_counts(&batch, &reason);
                }
                recorder
                    .unspooled_entries
                    .fetch_sub(batch.entries.len(), Relaxed);
            }
        }
    }

    /// On SQLite an admin's write waits for a batch, and for its rests. On PostgreSQL nothing does,
    /// and each costs a dozen statements. The last failure may have been a batch that took too long.
    fn batch_size(&self, pace: Pace) -> usize {
        if self.is_failing {
            500
        } else if self.usage_store.store.is_shared() {
            10_000
        } else if pace.is_flat_out() {
            2_500
        } else {
            1_000
        }
    }

    async fn store(&mut self, batch: &UsageBatch, pace: Pace) -> Result<()> {
        let stored = self
            .usage_store
            .store_or_set_aside(batch, Timestamp::now(), pace)
            .await;
        let was_failing = std::mem::replace(&mut self.is_failing, stored.is_err());
        match &stored {
            Ok(()) => {
                if was_failing {
                    tracing::info!("usage is being stored again");
                }
                tracing::debug!(entries = batch.entries.len(), "stored a batch of usage");
            }
            Err(error) => {
                METRICS.database_errors.inc();
                if was_failing {
                    tracing::debug!(%error, "usage still cannot be stored");
                } else {
                    tracing::error!(%error, "usage cannot be stored, and stays in the spool");
                }
            }
        }
        stored
    }
}
