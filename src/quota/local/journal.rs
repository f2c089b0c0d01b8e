//! Keeps the in-process counters in the embedded database, so that they survive a restart.
//!
//! The journal is an append-only list of pages of counters, in which a later record replaces an
//! earlier one. Once most of it is out of date, it is compacted.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{LocalCounters, SHARDS, WindowsToSave};
use crate::model::time::Timestamp;
use crate::store::{Result, SavedCounter, Store};

/// Keeps each transaction short, so that an admin's write does not wait long.
const COUNTERS_PER_PAGE: usize = 8_192;
/// A journal shorter than this is not worth compacting.
const MIN_RECORDS_TO_COMPACT: usize = 50_000;

pub struct Journal {
    store: Store,
    /// How many it holds, replaced ones included.
    records: AtomicUsize,
}

impl Journal {
    /// Replays the journal into `counters`.
    pub async fn restore(store: Store, counters: &LocalCounters, now: Timestamp) -> Result<Self> {
        let mut tx = store.read().await?;
        let mut last_page = 0;
        let mut records = 0;
        loop {
            let pages = tx.counter_pages(last_page).await?;
            if pages.is_empty() {
                break;
            }
            for (number, saved) in pages {
                last_page = number;
                records += saved.len();
                counters.restore(&saved, now);
            }
        }
        tracing::debug!(
            records,
            live = counters.count(),
            "the quota counters were restored"
        );
        Ok(Self {
            store,
            records: records.into(),
        })
    }

    /// Appends what has changed. If that fails, the next save tries those counters again.
    ///
    /// To compact, it appends every counter and only then drops the older pages, so a crash in
    /// between loses nothing.
    pub async fn save(&self, counters: &LocalCounters, windows: WindowsToSave) -> Result<()> {
        let is_compacting =
            self.records.load(Relaxed) > 2 * counters.count() + MIN_RECORDS_TO_COMPACT;
        let mut first_new_page = i64::MAX;
        let mut appended = 0;
        // Shard by shard, so that a compaction never holds a second copy of every counter.
        let mut changed = Vec::new();
        for shard in 0..SHARDS {
            counters.take_changed(shard, windows, is_compacting, &mut changed);
            if changed.len() >= COUNTERS_PER_PAGE || shard == SHARDS - 1 {
                let outcome = self.append(&changed).await;
                let page = outcome.inspect_err(|_| counters.mark_changed(&changed))?;
                first_new_page = first_new_page.min(page);
                appended += changed.len();
                changed.clear();
            }
        }
        if is_compacting {
            let mut tx = self.store.write().await?;
            tx.drop_counters_before(first_new_page).await?;
            tx.commit().await?;
            self.records.store(appended, Relaxed);
            tracing::debug!(
                records = appended,
                "the journal of quota counters was compacted"
            );
        }
        Ok(())
    }

    /// Returns the number of the new page, or `i64::MAX` if there was nothing to append.
    async fn append(&self, counters: &[SavedCounter]) -> Result<i64> {
        if counters.is_empty() {
            return Ok(i64::MAX);
        }
        let mut tx = self.store.write().await?;
        let page = tx.append_counters(counters).await?;
        tx.commit().await?;
        self.records.fetch_add(counters.len(), Relaxed);
        Ok(page)
    }
}
