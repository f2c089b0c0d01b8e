//! Cuts a segment into batches along credentials, so that each credential's day is written as few
//! times as can be.

use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};

use super::deferral::MAX_UNDEFERRED;
use crate::model::entry::{DedupId, RequestCount, UsageBatch, UsageEntry};

/// A deferred count costs a small part of what an entry does.
const DEFERRED_PER_BATCH: usize = 25_000;

fn entry_key(entry: &UsageEntry) -> (i64, &str) {
    (entry.context.workspace_id, &entry.context.credential)
}

pub(super) fn count_key(count: &RequestCount) -> (i64, &str) {
    (count.workspace_id, &count.credential)
}

/// A segment's frames, together.
#[derive(Default)]
pub struct SegmentContents {
    /// By frame. An entry is large, so it is moved only once: into its batch.
    entries: Vec<Vec<UsageEntry>>,
    counts: Vec<RequestCount>,
    /// Where in `counts` each id is.
    count_indexes: HashMap<DedupId, usize>,
}

impl SegmentContents {
    /// Counts with the same dedup id are added up.
    pub fn add(&mut self, frame: UsageBatch) {
        self.entries.push(frame.entries);
        for mut count in frame.counts {
            let dedup_id = *count.dedup_id.get_or_insert(frame.dedup_id);
            match self.count_indexes.entry(dedup_id) {
                Entry::Occupied(index) => self.counts[*index.get()].merge(&count),
                Entry::Vacant(index) => {
                    index.insert(self.counts.len());
                    self.counts.push(count);
                }
            }
        }
    }

    /// How many entries and counts its batches will have.
    pub fn items(&self) -> usize {
        self.entries.iter().map(Vec::len).sum::<usize>() + self.counts.len()
    }

    /// Each has at most `size` entries, and as many counts unless it defers them.
    pub fn into_batches(mut self, size: usize) -> impl Iterator<Item = UsageBatch> {
        let mut deferred = self.take_counts_to_defer().into_iter();
        let of_deferred = std::iter::from_fn(move || {
            let counts: Vec<_> = deferred.by_ref().take(DEFERRED_PER_BATCH).collect();
            (!counts.is_empty()).then(|| UsageBatch {
                counts,
                defers_counts: true,
                ..UsageBatch::default()
            })
        });
        of_deferred.chain(self.cut_along_credentials(size))
    }

    /// Those whose credential has no entry here, if there are many.
    fn take_counts_to_defer(&mut self) -> Vec<RequestCount> {
        if self.counts.len() <= MAX_UNDEFERRED {
            return Vec::new();
        }
        let with_entries: HashSet<_> = self.entries.iter().flatten().map(entry_key).collect();
        let mut alone: Vec<_> = self
            .counts
            .extract_if(.., |count| !with_entries.contains(&count_key(count)))
            .collect();
        if alone.len() <= MAX_UNDEFERRED {
            self.counts.append(&mut alone);
        }
        alone
    }

    fn cut_along_credentials(self, size: usize) -> impl Iterator<Item = UsageBatch> {
        let Self {
            mut entries,
            mut counts,
            ..
        } = self;
        // Ties keep their order, which streams rely on.
        let mut order = Vec::new();
        for (frame, of_frame) in entries.iter().enumerate() {
            let keys = of_frame.iter().map(entry_key).enumerate();
            order.extend(keys.map(|(index, key)| (key, frame, index)));
        }
        order.sort_unstable();
        let order: Vec<_> = order
            .into_iter()
            .map(|(_, frame, index)| (frame, index))
            .collect();
        let mut entries = order
            .into_iter()
            .map(move |(frame, index)| std::mem::take(&mut entries[frame][index]))
            .peekable();
        counts.sort_unstable_by(|a, b| count_key(a).cmp(&count_key(b)));
        let mut counts = counts.into_iter().peekable();

        std::iter::from_fn(move || {
            let mut batch = UsageBatch::default();
            batch.entries.reserve_exact(size.min(entries.len()));
            while batch.entries.len() < size && batch.counts.len() < size {
                let is_count_next = match (counts.peek(), entries.peek()) {
                    (Some(count), Some(entry)) => count_key(count) <= entry_key(entry),
                    (Some(_), None) => true,
                    (None, Some(_)) => false,
                    (None, None) => break,
                };
                if is_count_next {
                    batch.counts.extend(counts.next());
                } else {
                    batch.entries.extend(entries.next());
                }
            }
            if batch.entries.is_empty() && batch.counts.is_empty() {
                return None;
            }
            Some(batch)
        })
    }
}
