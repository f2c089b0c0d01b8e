//! Keeps the in-process counters in the embedded database, so that they survive a restart.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::local::LocalCounters;
use crate::model::time::Timestamp;
use crate::store::{Result, SavedCounter, Store};

/// Keeps each transaction short, so that an admin's write gets its turn.
const PAGE: usize = 8_192;
/// A log shorter than this is not worth rewriting.
const SLACK: usize = 50_000;

pub struct Journal {
    store: Store,
    /// In the log, replaced ones included.
    records: AtomicUsize,
}

impl Journal {
    pub async fn restore(store: Store, counters: &LocalCounters, now: Timestamp) -> Result<Self> {
        let (mut tx, mut after, mut records) = (store.read().await?, 0, 0);
        while let pages @ [.., (last, _)] = &tx.counter_pages(after).await?[..] {
            after = *last;
            for (_, saved) in pages {
                records += saved.len();
                counters.restore(saved, now);
            }
        }
        Ok(Self {
            store,
            records: records.into(),
        })
    }

    /// Appends what has changed. Once most of the log is out of date, it appends everything and drops the rest.
    pub async fn save(&self, counters: &LocalCounters, short_windows_too: bool) -> Result<()> {
        let rewrite = self.records.load(Relaxed) > 2 * counters.count() + SLACK;
        if rewrite {
            counters.mark_all_changed();
        }
        let changed = counters.take_changed(short_windows_too);
        let first = self
            .append(&changed)
            .await
            .inspect_err(|_| counters.mark_changed(&changed))?;
        if rewrite {
            let mut tx = self.store.write().await?;
            tx.drop_counters_before(first).await?;
            tx.commit().await?;
            self.records.store(changed.len(), Relaxed);
        }
        Ok(())
    }

    /// Returns a page number that every older page is below.
    async fn append(&self, counters: &[SavedCounter]) -> Result<i64> {
        let mut first = i64::MAX;
        for page in counters.chunks(PAGE) {
            let mut tx = self.store.write().await?;
            first = first.min(tx.append_counters(page).await?);
            tx.commit().await?;
            self.records.fetch_add(page.len(), Relaxed);
        }
        Ok(first)
    }
}
