//! Queues entries, and flushes them with the gateway's counts into the database or the spool. No
//! request waits for anything here.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::batching::into_batches;
use super::ingest::UsageStore;
use super::request_counter::RequestCounter;
use super::spool::{self, Spool};
use crate::model::entry::{UsageBatch, UsageEntry};
use crate::model::time::Timestamp;
use crate::store::StoreError;
use crate::telemetry::{METRICS, Throttle};

/// With Envoy's own second of buffering, traffic shows within five.
const FLUSH_EVERY: Duration = Duration::from_millis(2_500);
/// A queue of this many entries is flushed early.
const FLUSH_THRESHOLD: usize = 30_000;
const MAX_QUEUED: usize = 120_000;
const REPLAY_EVERY: Duration = Duration::from_secs(1);
const STORE_TIMEOUT: Duration = Duration::from_secs(10);
/// Once the process is stopping, what the database has not taken by then goes to the spool.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Recorder {
    pub request_counter: RequestCounter,
    pub usage_store: Arc<UsageStore>,
    queue: Mutex<Vec<UsageEntry>>,
    flush_early: Notify,
    spool: Spool,
    /// The last write failed, so batches go straight to the spool until a replay works.
    is_spooling: AtomicBool,
}

impl Recorder {
    pub fn new(usage_store: UsageStore, data_dir: &Path) -> Self {
        let spool = Spool::new(data_dir.join("spool"), usage_store.settings.max_spool_bytes);
        Self {
            request_counter: RequestCounter::default(),
            usage_store: Arc::new(usage_store),
            queue: Mutex::default(),
            flush_early: Notify::new(),
            spool,
            is_spooling: AtomicBool::new(false),
        }
    }

    /// Queues entries, or drops them if the queue is full.
    pub fn add(&self, entries: Vec<UsageEntry>) {
        let mut queue = self.queue.lock();
        if queue.len() >= MAX_QUEUED {
            report_dropped(entries.len(), "they arrive faster than they can be stored");
            return;
        }
        queue.extend(entries);
        if queue.len() >= FLUSH_THRESHOLD {
            self.flush_early.notify_one();
        }
    }

    /// Updates the gauges of the queue and the spool.
    pub fn update_gauges(&self) {
        METRICS.usage_queued.set(self.queue.lock().len() as i64);
        METRICS.usage_spooled_bytes.set(self.spool.bytes() as i64);
    }

    /// Flushes, replays the spool and expires old usage until `stop`, and then flushes once more.
    pub async fn run(&self, stop: CancellationToken) {
        let background = stop.run_until_cancelled(async {
            tokio::join!(
                self.keep_replaying(),
                self.usage_store.keep_expiring(),
                self.usage_store.keep_folding(),
                self.usage_store.keep_converting(),
            )
        });
        // Cancelled when the last flush is done or is out of time, whichever comes first.
        let give_up = CancellationToken::new();
        let flushing = async {
            self.keep_flushing(&stop, &give_up).await;
            give_up.cancel();
        };
        let stop_timer = async {
            stop.cancelled().await;
            give_up.run_until_cancelled(sleep(STOP_TIMEOUT)).await;
            give_up.cancel();
        };
        tokio::join!(background, flushing, stop_timer);
    }

    /// Returns after a flush that began after `stop`.
    async fn keep_flushing(&self, stop: &CancellationToken, give_up: &CancellationToken) {
        loop {
            let next_flush = Instant::now() + FLUSH_EVERY;
            let is_last = stop.is_cancelled();
            self.flush(give_up).await;
            if is_last {
                return;
            }
            let pause = timeout_at(next_flush, self.flush_early.notified());
            stop.run_until_cancelled(pause).await;
        }
    }

    /// After `give_up`, it does not wait for the database, and spools what is left.
    async fn flush(&self, give_up: &CancellationToken) {
        let entries = std::mem::take(&mut *self.queue.lock());
        for mut batch in into_batches(entries, self.request_counter.take()) {
            batch.dedup_id = self.request_counter.dedup_id();
            if !self.is_spooling.load(Relaxed) {
                let stored = give_up.run_until_cancelled(self.store(&batch)).await;
                if matches!(stored, Some(Ok(()))) {
                    continue;
                }
            }
            self.spool_or_drop(batch);
        }
    }

    fn spool_or_drop(&self, batch: UsageBatch) {
        let entries = batch.entries.len();
        match block_in_place(|| self.spool.push(&batch)) {
            Ok(()) => {
                tracing::debug!(entries, "spooled a batch of usage");
                METRICS.usage_spooled.inc_by(entries as u64);
            }
            Err(error) => {
                report_dropped(entries, &error.to_string());
                // The counts are small, and they are what will show the loss. If the failed write
                // did commit after all, too much shows as unreported, which is the safer mistake.
                for count in &batch.counts {
                    self.request_counter.put_back(count);
                }
            }
        }
    }

    /// Also sets `is_spooling` by the outcome.
    async fn store(&self, batch: &UsageBatch) -> Result<(), StoreError> {
        let storing = self.usage_store.store_or_set_aside(batch, Timestamp::now());
        let stored = timeout(STORE_TIMEOUT, storing)
            .await
            .unwrap_or(Err(StoreError::TimedOut));
        let was_spooling = self.is_spooling.swap(stored.is_err(), Relaxed);
        match &stored {
            Ok(()) => {
                if was_spooling {
                    tracing::info!("usage is being stored again");
                }
                tracing::debug!(entries = batch.entries.len(), "stored a batch of usage");
            }
            Err(error) => {
                METRICS.database_errors.inc();
                if was_spooling {
                    tracing::debug!(%error, "usage still cannot be stored");
                } else {
                    tracing::error!(%error, "usage cannot be stored, and goes to the spool");
                }
            }
        }
        stored
    }

    async fn keep_replaying(&self) {
        loop {
            self.replay_spool().await;
            sleep(REPLAY_EVERY).await;
        }
    }

    /// Stores and removes the spool's files, oldest first, up to the first failure. A file that
    /// stays is stored again the next time, which changes nothing.
    async fn replay_spool(&self) {
        let names = block_in_place(|| self.spool.list());
        if names.is_empty() && self.is_spooling.load(Relaxed) {
            // With no file to try, an empty batch finds out whether the database is back.
            let _ = self.store(&UsageBatch::default()).await;
        }
        for name in names {
            let contents = match block_in_place(|| self.spool.read(&name)) {
                Ok(contents) => contents,
                Err(error) => {
                    spool::report_io_error(
                        &error,
                        &format!("the spool file {name} could not be read"),
                    );
                    continue;
                }
            };
            if let Err(error) = self.replay_file(&name, contents).await {
                tracing::debug!(file = name, %error, "a spool file could not be replayed");
                return;
            }
            if let Err(error) = block_in_place(|| self.spool.remove(&name)) {
                spool::report_io_error(
                    &error,
                    &format!("the spool file {name} could not be removed"),
                );
                return;
            }
        }
    }

    async fn replay_file(&self, name: &str, contents: Vec<u8>) -> Result<(), StoreError> {
        match spool::decode(&contents) {
            Some(batch) => self.store(&batch).await,
            None => {
                self.usage_store
                    .set_aside_damaged_file(name, contents, Timestamp::now())
                    .await
            }
        }
    }
}

fn report_dropped(entries: usize, reason: &str) {
    static DROPS: Throttle = Throttle::per_second(1);
    METRICS.usage_dropped.inc_by(entries as u64);
    if entries > 0 && DROPS.allows() {
        tracing::error!(
            entries,
            reason,
            "usage entries were dropped, and will show as unreported"
        );
    }
}
