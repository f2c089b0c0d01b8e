//! Gathers entries and counts into batches, and gets each into the database or the spool. Nothing here is waited for
//! by a request.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::ingest::Ingest;
use super::request_counter::RequestCounter;
use super::spool::{self, Spool};
use crate::model::entry::{RequestCount, UsageBatch, UsageEntry};
use crate::model::time::Timestamp;
use crate::store::StoreError;
use crate::telemetry::{METRICS, Throttle};

/// With Envoy's own second of buffering, traffic shows within five.
const FLUSH_EVERY: Duration = Duration::from_millis(2_500);
const FLUSH_AT: usize = 30_000;
const MAX_QUEUED: usize = 120_000;
/// Keeps each transaction short, so that an admin's write gets its turn.
const BATCH_SIZE: usize = 2_000;
const STORE_DEADLINE: Duration = Duration::from_secs(10);
/// Once the process is stopping, what the database has not taken by then goes to the spool.
const STOP_DEADLINE: Duration = Duration::from_secs(3);

pub struct Recorder {
    pub request_counter: RequestCounter,
    pub ingest: Arc<Ingest>,
    queue: Mutex<Vec<UsageEntry>>,
    filling: Notify,
    spool: Spool,
    /// The last write failed, so batches go straight to the spool until a replay works.
    diverted: AtomicBool,
}

impl Recorder {
    pub fn new(ingest: Ingest, data_dir: &Path) -> Self {
        let spool = Spool::new(data_dir.join("spool"), ingest.settings.max_spool_bytes);
        let (request_counter, queue, filling, diverted) = Default::default();
        Self {
            request_counter,
            ingest: Arc::new(ingest),
            queue,
            filling,
            spool,
            diverted,
        }
    }

    pub fn add(&self, entries: Vec<UsageEntry>) {
        let mut queue = self.queue.lock();
        if queue.len() >= MAX_QUEUED {
            return note_dropped(entries.len(), "they arrive faster than they can be stored");
        }
        queue.extend(entries);
        if queue.len() >= FLUSH_AT {
            self.filling.notify_one();
        }
    }

    pub fn measure(&self) {
        METRICS.usage_queued.set(self.queue.lock().len() as i64);
        METRICS.usage_spooled_bytes.set(self.spool.bytes() as i64);
    }

    /// Works until `stop`, and then flushes once more.
    pub async fn run(&self, stop: CancellationToken) {
        let chores = stop.run_until_cancelled(async {
            tokio::join!(self.replay(), self.ingest.keep_expiring())
        });
        let give_up = CancellationToken::new();
        let flushing = async {
            loop {
                let due = Instant::now() + FLUSH_EVERY;
                let stopping = stop.is_cancelled();
                self.flush(&give_up).await;
                if stopping {
                    return give_up.cancel();
                }
                stop.run_until_cancelled(timeout_at(due, self.filling.notified()))
                    .await;
            }
        };
        let deadline = async {
            stop.cancelled().await;
            give_up.run_until_cancelled(sleep(STOP_DEADLINE)).await;
            give_up.cancel();
        };
        tokio::join!(chores, flushing, deadline);
    }

    async fn flush(&self, give_up: &CancellationToken) {
        let entries = std::mem::take(&mut *self.queue.lock());
        for mut batch in batches(entries, self.request_counter.take()) {
            batch.dedup_id = self.request_counter.dedup_id();
            if !self.diverted.load(Relaxed)
                && give_up
                    .run_until_cancelled(self.store(&batch))
                    .await
                    .is_some_and(|stored| stored.is_ok())
            {
                continue;
            }
            let spooled = block_in_place(|| self.spool.push(&batch))
                .inspect(|()| METRICS.usage_spooled.inc_by(batch.entries.len() as u64));
            if let Err(error) = spooled {
                note_dropped(batch.entries.len(), &error.to_string());
                // The counts are small, and they are what will show the loss. If the failed write did commit after
                // all, too much shows as unreported, which is the safer mistake.
                for RequestCount {
                    workspace_id,
                    credential,
                    first_at,
                    last_at,
                    expected,
                } in batch.counts
                {
                    self.request_counter.add(
                        workspace_id,
                        &credential,
                        [first_at, last_at],
                        expected,
                    );
                }
            }
        }
    }

    async fn store(&self, batch: &UsageBatch) -> Result<(), StoreError> {
        let stored = timeout(
            STORE_DEADLINE,
            self.ingest.store_or_set_aside(batch, Timestamp::now()),
        )
        .await;
        let stored = stored.unwrap_or(Err(StoreError::TimedOut));
        METRICS.database_errors.inc_by(stored.is_err().into());
        match (&stored, self.diverted.swap(stored.is_err(), Relaxed)) {
            (Err(error), false) => {
                tracing::error!(%error, "usage cannot be stored, and goes to the spool")
            }
            (Ok(()), true) => tracing::info!("usage is being stored again"),
            _ => {}
        }
        stored
    }

    async fn replay(&self) {
        loop {
            let names = block_in_place(|| self.spool.list());
            if names.is_empty() && self.diverted.load(Relaxed) {
                let _ = self.store(&UsageBatch::default()).await;
            }
            for name in names {
                // Another process on the same folder may have taken it.
                let Ok(file) = block_in_place(|| self.spool.read(&name)) else {
                    continue;
                };
                let stored = match spool::decode(&file) {
                    Some(batch) => self.store(&batch).await,
                    None => {
                        let (id, reason) = (
                            format!("{}{name}", spool::DAMAGED),
                            "the spool file is damaged".into(),
                        );
                        self.ingest
                            .set_aside(id, 0, reason, file, Timestamp::now())
                            .await
                    }
                };
                // A file that stays is stored again, which changes nothing.
                if stored.is_err() || block_in_place(|| self.spool.remove(&name)).is_err() {
                    break;
                }
            }
            sleep(Duration::from_secs(1)).await;
        }
    }
}

/// Cuts along credentials, so that each credential's day is read and written once.
fn batches(
    mut entries: Vec<UsageEntry>,
    mut counts: Vec<RequestCount>,
) -> impl Iterator<Item = UsageBatch> {
    // An entry is large to move, so indexes are sorted. Ties keep their order, which streams rely on.
    let mut order: Vec<usize> = (0..entries.len()).collect();
    order.sort_by_key(|index| {
        (
            entries[*index].context.workspace_id,
            &entries[*index].context.credential,
        )
    });
    counts.sort_unstable_by(|a, b| {
        (a.workspace_id, &a.credential).cmp(&(b.workspace_id, &b.credential))
    });
    let mut entries = order
        .into_iter()
        .map(move |index| std::mem::take(&mut entries[index]))
        .peekable();
    let mut counts = counts.into_iter().peekable();
    std::iter::from_fn(move || {
        let mut batch = UsageBatch::default();
        while batch.entries.len().max(batch.counts.len()) < BATCH_SIZE {
            let next = entries
                .peek()
                .map(|entry| (entry.context.workspace_id, &entry.context.credential));
            match counts.next_if(|count| {
                next.is_none_or(|next| (count.workspace_id, &count.credential) <= next)
            }) {
                Some(count) => batch.counts.push(count),
                None if next.is_some() => batch.entries.extend(entries.next()),
                None => break,
            }
        }
        Some(batch).filter(|batch| !batch.entries.is_empty() || !batch.counts.is_empty())
    })
}

fn note_dropped(entries: usize, reason: &str) {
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
