//! Lists keys, and for a search skips the [blocks](super::key_blocks) that cannot hold a match.
//!
//! Blocks only choose which ranges of ids are read. The filters are applied to the keys themselves,
//! so the result is that of a plain scan.

use super::key_blocks::IdRange;
use super::keys::escape_like;
use super::query::{SqlQuery, sql};
use super::{Result, Tx};
use crate::model::key::{Key, KeyQuery, KeyStatus};
use crate::model::names::WorkspaceId;
use crate::model::page::Page;
use crate::model::time::Timestamp;

const BLOCKS_PER_QUERY: usize = 64;

/// A subscriber's keys are few, and have an index of their own.
fn can_skip_blocks(filter: &KeyQuery) -> bool {
    let is_search = filter.q.is_some() || filter.unused_since.is_some();
    is_search && filter.subscriber.is_none()
}

/// Whether one of the partial indexes of `keys` serves the filter.
fn has_partial_index(filter: &KeyQuery) -> bool {
    let is_inactive = matches!(filter.status, Some(KeyStatus::Revoked | KeyStatus::Expired));
    is_inactive || filter.expires_before.is_some()
}

/// Holds for every block with a key that `keys::filter_by_text` matches.
fn filter_blocks_by_text(query: SqlQuery, text: &str, tx: &Tx) -> SqlQuery {
    let text = text.to_lowercase();
    // `~` sorts after every character of an id.
    let query = query
        .push(" AND (start_id < ? AND end_id > ?")
        .bind(format!("{text}~"))
        .bind(&text);
    // Each database's quickest way through a long text.
    if tx.is_postgres() {
        return query
            .push(" OR strpos(names, ?) > 0 OR strpos(prefixes, ?) > 0)")
            .bind(&text)
            .bind(format!("\n{text}"));
    }
    let pattern = escape_like(&text);
    query
        .push(" OR names LIKE ? ESCAPE '!' OR prefixes LIKE ? ESCAPE '!')")
        .bind(format!("%{pattern}%"))
        .bind(format!("%\n{pattern}%"))
}

/// Joins the ranges that touch. They are newest first.
fn merge_adjacent(mut ranges: Vec<IdRange>) -> Vec<IdRange> {
    ranges.dedup_by(|older, newer| {
        let is_adjacent = older.end == newer.start;
        if is_adjacent {
            newer.start = older.start.take();
        }
        is_adjacent
    });
    ranges
}

/// A page that is being filled, newest first.
struct Search<'a> {
    workspace: WorkspaceId,
    filter: &'a KeyQuery,
    now: Timestamp,
    found: Vec<Key>,
    /// Every id from this one up has been read or skipped. PostgreSQL shows each query the latest
    /// blocks, which may have been split or merged, so progress is kept as an id.
    position: Option<String>,
}

impl Search<'_> {
    fn missing(&self) -> u64 {
        self.filter.page.fetch_limit() - self.found.len() as u64
    }

    async fn run(&mut self, tx: &mut Tx) -> Result<()> {
        if !can_skip_blocks(self.filter) {
            return self.read(tx, IdRange::default()).await;
        }
        let Some(tail_start) = tx.tail_start(self.workspace).await? else {
            return self.read(tx, IdRange::default()).await;
        };
        let tail = IdRange {
            start: Some(tail_start),
            end: None,
        };
        self.read(tx, tail).await?;
        while self.missing() > 0 {
            let blocks = self.next_candidates(tx).await?;
            let is_last_batch = blocks.len() < BLOCKS_PER_QUERY;
            for range in merge_adjacent(blocks) {
                self.read(tx, range).await?;
            }
            if is_last_batch {
                break;
            }
            // So many blocks match that the other filter's index is likely to skip more.
            if has_partial_index(self.filter) {
                return self.read(tx, IdRange::default()).await;
            }
        }
        Ok(())
    }

    /// Reads what lies before the position in this range, until the page is full.
    async fn read(&mut self, tx: &mut Tx, range: IdRange) -> Result<()> {
        // One bound, because of two SQLite may seek to the wrong one.
        let end = range.end.into_iter().chain(self.position.clone()).min();
        let is_empty = end.is_some() && end <= range.start;
        if is_empty || self.missing() == 0 {
            return Ok(());
        }
        let range = IdRange { end, ..range };
        let keys = tx
            .keys_in_range(
                self.workspace,
                self.filter,
                self.now,
                &range,
                self.missing(),
            )
            .await?;
        self.found.extend(keys);
        self.position = range.start;
        Ok(())
    }

    /// The newest blocks before the position that may hold a match.
    async fn next_candidates(&self, tx: &mut Tx) -> Result<Vec<IdRange>> {
        // A key that was never used matches any time, even one before 1970.
        let unused_since = self.filter.unused_since.map(|since| since.0.max(1));
        let mut query = sql("SELECT start_id, end_id FROM key_blocks WHERE workspace_id = ?")
            .bind(self.workspace)
            .push_if_some(" AND start_id < ?", self.position.as_ref())
            .push(" AND (built_at = 0 OR TRUE")
            .push_if_some(" AND min_last_use < ?", unused_since);
        if let Some(text) = &self.filter.q {
            query = filter_blocks_by_text(query, text, tx);
        }
        let query = query
            .push(") ORDER BY start_id DESC LIMIT ?")
            .bind(BLOCKS_PER_QUERY as u64);
        tx.fetch_all(query, IdRange::of_block).await
    }
}

impl Tx {
    /// Newest first.
    pub async fn keys(
        &mut self,
        workspace: WorkspaceId,
        filter: &KeyQuery,
        now: Timestamp,
    ) -> Result<Page<Key>> {
        let mut search = Search {
            workspace,
            filter,
            now,
            found: Vec::new(),
            position: filter.page.after().map(String::from),
        };
        search.run(self).await?;
        Ok(filter.page.paginate(search.found, |key| key.id.to_string()))
    }
}
