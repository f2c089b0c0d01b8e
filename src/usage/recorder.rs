//! Takes entries and the gateway's counts, and keeps track of them until they are stored. No
//! request waits for anything here.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::frames::encode_entry;
use super::ingest::UsageStore;
use super::request_counter::RequestCounter;
use super::spool::Spool;
use crate::model::entry::{DedupId, UsageBatch, UsageEntry};
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;
use crate::telemetry::{METRICS, Throttle};

/// The most entries in memory: those that wait for the next frame, and those that the spool could
/// not take.
const MAX_IN_MEMORY: usize = 120_000;

/// The entries that wait for the next frame.
#[derive(Default)]
pub(super) struct Queue {
    pub encoded: Vec<u8>,
    pub entries: usize,
}

/// A segment that this process has written in the last few seconds.
pub(super) struct FreshSegment {
    pub entries: usize,
    pub opened_at: Instant,
}

/// A segment that the spool could not take.
pub(super) struct UnspooledSegment {
    pub frames: Vec<u8>,
    /// Why it could not.
    pub reason: String,
}

pub struct Recorder {
    pub usage_store: UsageStore,
    pub(super) request_counter: RequestCounter,
    pub(super) queue: Mutex<Queue>,
    /// Set with the first count or entry since the last frame, so that only that one wakes the
    /// writer.
    pub(super) has_news: AtomicBool,
    pub(super) wake_writer: Notify,
    pub(super) spool: Spool,
    /// By file name.
    pub(super) fresh: Mutex<BTreeMap<String, FreshSegment>>,
    pub(super) unspooled: Mutex<Vec<UnspooledSegment>>,
    /// Also those of the segments that are being written and being stored.
    pub(super) unspooled_entries: AtomicUsize,
    pub(super) wake_storer: Notify,
    /// Cancelled once the writer has closed its last segment.
    pub(super) closed: CancellationToken,
}

impl Recorder {
    pub fn new(usage_store: UsageStore, data_dir: &Path) -> Self {
        let max_bytes = usage_store.settings.max_spool_bytes;
        Self {
            usage_store,
            request_counter: RequestCounter::default(),
            queue: Mutex::default(),
            has_news: AtomicBool::new(false),
            wake_writer: Notify::new(),
            spool: Spool::new(data_dir.join("spool"), max_bytes, "usage.max_spool_mib"),
            fresh: Mutex::default(),
            unspooled: Mutex::default(),
            unspooled_entries: AtomicUsize::new(0),
            wake_storer: Notify::new(),
            closed: CancellationToken::new(),
        }
    }

    /// Returns a new id at each call.
    pub fn dedup_id(&self) -> DedupId {
        self.request_counter.dedup_id()
    }

    /// Counts one use of a credential. If `is_tracked`, an access-log entry is expected for it.
    pub fn count(&self, workspace: WorkspaceId, credential: &str, at: Timestamp, is_tracked: bool) {
        self.request_counter
            .count(workspace, credential, at, is_tracked);
        self.announce();
    }

    /// Queues entries, or drops them if too many are in memory.
    pub fn add(&self, entries: &[UsageEntry]) {
        let mut encoded = Vec::with_capacity(entries.len() * 320);
        for entry in entries {
            encode_entry(entry, &mut encoded);
        }
        let mut queue = self.queue.lock();
        if queue.entries + self.unspooled_entries.load(Relaxed) >= MAX_IN_MEMORY {
            report_dropped(entries.len(), "they arrive faster than they can be stored");
            return;
        }
        queue.encoded.extend_from_slice(&encoded);
        queue.entries += entries.len();
        drop(queue);
        self.announce();
    }

    pub(super) fn announce(&self) {
        if !self.has_news.load(Relaxed) && !self.has_news.swap(true, Relaxed) {
            self.wake_writer.notify_one();
        }
    }

    /// Gives up on a batch's entries. The counts are small, and they are what will show the loss.
    /// If a failed write did commit after all, too much shows as unreported, which is the safer
    /// mistake.
    pub(super) fn keep_only_counts(&self, batch: &UsageBatch, reason: &str) {
        report_dropped(batch.entries.len(), reason);
        for count in &batch.counts {
            self.request_counter.put_back(count);
        }
        self.announce();
    }

    pub fn update_gauges(&self) {
        let in_memory = self.queue.lock().entries + self.unspooled_entries.load(Relaxed);
        let fresh: usize = self
            .fresh
            .lock()
            .values()
            .map(|segment| segment.entries)
            .sum();
        METRICS.usage_queued.set((in_memory + fresh) as i64);
    }
}

pub(super) fn report_dropped(entries: usize, reason: &str) {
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
