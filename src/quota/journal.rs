//! Keeps the in-process counters in the embedded database, so that they survive a restart.
//!
//! The journal is an append-only list of pages of counters, in which a later record replaces an
//! earlier one. Once most of it is out of date, it is compacted.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::local::{LocalCounters, WindowsToSave};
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
        if is_compacting {
            counters.mark_all_changed();
        }
        let changed = counters.take_changed(windows);
        let appended = self.append(&changed).await;
        let first_new_page = appended.inspect_err(|_| counters.mark_changed(&changed))?;
        if is_compacting {
            let mut tx = self.store.write().await?;
            tx.drop_counters_before(first_new_page).await?;
            tx.commit().await?;
            self.records.store(changed.len(), Relaxed);
            tracing::debug!(
                records = changed.len(),
                "the journal of quota counters was compacted"
            );
        }
        Ok(())
    }

    /// Returns the number of the first new page, or `i64::MAX` if there is none.
    async fn append(&self, counters: &[SavedCounter]) -> Result<i64> {
        let mut first = i64::MAX;
        for page in counters.chunks(COUNTERS_PER_PAGE) {
            let mut tx = self.store.write().await?;
            first = first.min(tx.append_counters(page).await?);
            tx.commit().await?;
            self.records.fetch_add(page.len(), Relaxed);
        }
        Ok(first)
    }
}
