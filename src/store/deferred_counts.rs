//! Pages of the gateway's counts that wait for their turn. `usage/deferral.rs` gives the reason.

use super::bulk::row;
use super::query::sql;
use super::{Result, Tx};
use crate::model::time::Timestamp;

/// Bounds the memory of one turn.
const MAX_PAGES: u64 = 1_024;

impl Tx {
    /// Each page comes with the time at which it is due.
    pub async fn defer_counts(&mut self, pages: Vec<(Timestamp, Vec<u8>)>) -> Result<()> {
        let rows = pages.iter().map(|(due_at, counts)| {
            row! { "due_at" => due_at, "id" => rand::random::<i64>(), "counts" => counts }
        });
        self.insert("deferred_counts", rows.collect()).await
    }

    pub async fn next_counts_due(&mut self) -> Result<Option<Timestamp>> {
        let query = sql("SELECT min(due_at) AS due_at FROM deferred_counts");
        self.fetch_one(query).await?.get("due_at")
    }

    /// Removes and returns pages that are due at exactly this time.
    pub async fn take_counts_due(&mut self, due_at: Timestamp) -> Result<Vec<Vec<u8>>> {
        let query = sql("DELETE FROM deferred_counts WHERE due_at = ? AND id IN \
             (SELECT id FROM deferred_counts WHERE due_at = ? LIMIT ? ")
        .bind(due_at)
        .bind(due_at)
        .bind(MAX_PAGES)
        .push(self.row_lock("FOR UPDATE SKIP LOCKED"))
        .push(") RETURNING counts");
        self.fetch_all(query, |row| row.get("counts")).await
    }
}
