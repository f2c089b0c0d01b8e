//! Cuts a flush into batches along credentials, so that each credential's day is read and written
//! as few times as can be.

use crate::model::entry::{RequestCount, UsageBatch, UsageEntry};

/// Keeps each transaction short, so that an admin's write does not wait long.
const BATCH_SIZE: usize = 2_000;

fn entry_key(entry: &UsageEntry) -> (i64, &str) {
    (entry.context.workspace_id, &entry.context.credential)
}

fn count_key(count: &RequestCount) -> (i64, &str) {
    (count.workspace_id, &count.credential)
}

/// Merges entries and counts in the order of their credentials. The caller must give each batch its
/// dedup id.
pub fn into_batches(
    mut entries: Vec<UsageEntry>,
    mut counts: Vec<RequestCount>,
) -> impl Iterator<Item = UsageBatch> {
    // An entry is large to move, so indexes are sorted. Ties keep their order, which streams rely
    // on.
    let mut order: Vec<usize> = (0..entries.len()).collect();
    order.sort_by_key(|index| entry_key(&entries[*index]));
    let mut entries = order
        .into_iter()
        .map(move |index| std::mem::take(&mut entries[index]))
        .peekable();
    counts.sort_unstable_by(|a, b| count_key(a).cmp(&count_key(b)));
    let mut counts = counts.into_iter().peekable();

    std::iter::from_fn(move || {
        let mut batch = UsageBatch::default();
        while batch.entries.len() < BATCH_SIZE && batch.counts.len() < BATCH_SIZE {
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
