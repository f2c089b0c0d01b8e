//! Builds the skip index that `key_search` reads.
//!
//! A *block* sums up the keys in a range of ids: their names, their prefixes and their earliest
//! last use. A workspace's blocks begin at the empty id and leave no gap. The keys after them are
//! its *tail*, and making blocks of those is *sealing*.
//!
//! A block may promise a match that its keys do not have, but never hides one:
//!
//! - Triggers mark it stale when a key in its range is inserted, renamed or given a new prefix.
//! - A last use only moves forward, and a deleted key matches nothing, so those need no trigger.
//! - It is written only under the lock of admin writes, so no key changes while it is built.

use super::query::{SqlQuery, sql};
use super::values::Row;
use super::{Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;

const KEYS_PER_BLOCK: u64 = 256;
/// A rebuild merges a block that has no more keys than this, and splits one that has more than
/// [`MAX_KEYS_PER_BLOCK`].
const MIN_KEYS_PER_BLOCK: u64 = KEYS_PER_BLOCK / 2;
const MAX_KEYS_PER_BLOCK: u64 = KEYS_PER_BLOCK * 2;
/// On average, the tail is looked at once for this many new keys.
const KEYS_PER_TAIL_CHECK: u64 = 64;

/// The ids from `start` up to, but without, `end`. The default is every id.
#[derive(Default)]
pub(super) struct IdRange {
    pub start: Option<String>,
    pub end: Option<String>,
}

impl IdRange {
    /// Adds the range to the conditions of a query of `keys k`.
    pub fn restrict(&self, query: SqlQuery) -> SqlQuery {
        query
            .push_if_some(" AND k.id >= ?", self.start.as_ref())
            .push_if_some(" AND k.id < ?", self.end.as_ref())
    }

    pub fn of_block(row: &Row) -> Result<Self> {
        Ok(Self {
            start: row.get("start_id")?,
            end: row.get("end_id")?,
        })
    }
}

impl Tx {
    /// Where the tail begins. `None` if the workspace has no block.
    pub(super) async fn tail_start(&mut self, workspace: WorkspaceId) -> Result<Option<String>> {
        let query = sql(
            "SELECT end_id FROM key_blocks WHERE workspace_id = ? ORDER BY end_id DESC LIMIT 1",
        )
        .bind(workspace);
        self.fetch_optional(query, |row| row.get("end_id")).await
    }

    /// Keeps the tail short, with work in proportion to the keys that were just inserted.
    pub(super) async fn seal_after_insert(
        &mut self,
        workspace: WorkspaceId,
        inserted: u64,
    ) -> Result<()> {
        // Drawing lots spares nearly every single key a query, and needs no stored count.
        if rand::random_range(0..KEYS_PER_TAIL_CHECK) >= inserted {
            return Ok(());
        }
        let max_blocks = inserted.div_ceil(KEYS_PER_BLOCK) + 1;
        self.seal_keys(workspace, max_blocks, Timestamp::now())
            .await?;
        Ok(())
    }

    /// Makes up to `max_blocks` of the oldest keys in the tail, and returns how many it made. The
    /// transaction must hold the lock of admin writes.
    pub async fn seal_keys(
        &mut self,
        workspace: WorkspaceId,
        max_blocks: u64,
        now: Timestamp,
    ) -> Result<u64> {
        self.prefer_indexes().await?;
        let start = self.tail_start(workspace).await?.unwrap_or_default();
        let mut tail = IdRange {
            start: Some(start),
            end: None,
        };
        for sealed in 0..max_blocks {
            let Some(end) = self.nth_key_id(workspace, &tail, KEYS_PER_BLOCK).await? else {
                return Ok(sealed);
            };
            let block = IdRange {
                start: tail.start,
                end: Some(end.clone()),
            };
            self.write_block(workspace, &block, now).await?;
            tail.start = Some(end);
        }
        Ok(max_blocks)
    }

    /// The workspaces whose tail is long enough to seal.
    pub async fn workspaces_to_seal(&mut self) -> Result<Vec<WorkspaceId>> {
        // `key_count` leaves out subscribers' keys. The tails are materialized because, under
        // row-level security, PostgreSQL does not seek to the value of a subquery.
        let query = sql("WITH tails AS MATERIALIZED (
                 SELECT w.id AS workspace_id, coalesce((
                     SELECT b.end_id FROM key_blocks b WHERE b.workspace_id = w.id
                     ORDER BY b.end_id DESC LIMIT 1
                 ), '') AS start_id
                 FROM workspaces w WHERE w.key_count > ? OR w.subscriber_count > 0
             )
             SELECT t.workspace_id FROM tails t WHERE (
                 SELECT k.id FROM keys k
                 WHERE k.workspace_id = t.workspace_id AND k.id >= t.start_id
                 ORDER BY k.id LIMIT 1 OFFSET ?
             ) IS NOT NULL")
        .bind(KEYS_PER_BLOCK)
        .bind(KEYS_PER_BLOCK);
        self.fetch_all(query, |row| row.get("workspace_id")).await
    }

    /// Whether any block is stale or was built before this time.
    pub async fn has_key_blocks_due(&mut self, built_before: Timestamp) -> Result<bool> {
        Ok(self.next_block_due(built_before).await?.is_some())
    }

    /// Rebuilds up to `max_blocks` of those, stale ones first. The transaction must hold the lock
    /// of admin writes.
    pub async fn rebuild_key_blocks(
        &mut self,
        built_before: Timestamp,
        max_blocks: u64,
        now: Timestamp,
    ) -> Result<()> {
        self.prefer_indexes().await?;
        for _ in 0..max_blocks {
            // One at a time, because a rebuild can move the start of the next block.
            let Some((workspace, block)) = self.next_block_due(built_before).await? else {
                break;
            };
            self.rebuild_block(workspace, block, now).await?;
        }
        Ok(())
    }

    async fn next_block_due(
        &mut self,
        built_before: Timestamp,
    ) -> Result<Option<(WorkspaceId, IdRange)>> {
        let query = sql("SELECT workspace_id, start_id, end_id FROM key_blocks \
             WHERE built_at < ? ORDER BY built_at LIMIT 1")
        .bind(built_before);
        let read = |row: &Row| Ok((row.get("workspace_id")?, IdRange::of_block(row)?));
        self.fetch_optional(query, read).await
    }

    async fn rebuild_block(
        &mut self,
        workspace: WorkspaceId,
        mut block: IdRange,
        now: Timestamp,
    ) -> Result<()> {
        let past_min = self.nth_key_id(workspace, &block, MIN_KEYS_PER_BLOCK);
        if past_min.await?.is_none() {
            return self.merge_into_next(workspace, &block).await;
        }
        let past_max = self.nth_key_id(workspace, &block, MAX_KEYS_PER_BLOCK);
        if past_max.await?.is_some() {
            // The rest stays due, so a block of any size is split in bounded steps.
            block.end = self.nth_key_id(workspace, &block, KEYS_PER_BLOCK).await?;
            self.move_block_start(workspace, block.start.as_deref(), block.end.as_deref())
                .await?;
        }
        self.write_block(workspace, &block, now).await
    }

    /// The last block has no next one, and its keys return to the tail.
    async fn merge_into_next(&mut self, workspace: WorkspaceId, block: &IdRange) -> Result<()> {
        let query = sql("DELETE FROM key_blocks WHERE workspace_id = ? AND end_id = ?")
            .bind(workspace)
            .bind(&block.end);
        self.execute(query).await?;
        self.move_block_start(workspace, block.end.as_deref(), block.start.as_deref())
            .await
    }

    /// Leaves the block stale.
    async fn move_block_start(
        &mut self,
        workspace: WorkspaceId,
        from: Option<&str>,
        to: Option<&str>,
    ) -> Result<()> {
        let query = sql("UPDATE key_blocks SET start_id = ?, built_at = 0 \
             WHERE workspace_id = ? AND start_id = ?")
        .bind(to)
        .bind(workspace)
        .bind(from);
        self.execute(query).await
    }

    /// The range must hold a key.
    async fn write_block(
        &mut self,
        workspace: WorkspaceId,
        block: &IdRange,
        now: Timestamp,
    ) -> Result<()> {
        const INSERT: &str = "INSERT INTO key_blocks
                 (workspace_id, start_id, end_id, built_at, min_last_use, prefixes, names)
             SELECT ?, ?, ?, ?,
                 min(coalesce((
                     SELECT a.last_used_at FROM key_activity a
                     WHERE a.workspace_id = k.workspace_id AND a.key_id = k.id
                 ), 0)),
                 string_agg('\n' || lower(k.prefix), ''),
                 string_agg('\n' || k.search_name, '')
             FROM keys k WHERE k.workspace_id = ?";
        // Given its own value, PostgreSQL does not write a long text again.
        const OR_REPLACE: &str = " ON CONFLICT (workspace_id, end_id) DO UPDATE SET
                 built_at = excluded.built_at,
                 min_last_use = excluded.min_last_use,
                 prefixes = CASE WHEN key_blocks.prefixes = excluded.prefixes
                     THEN key_blocks.prefixes ELSE excluded.prefixes END,
                 names = CASE WHEN key_blocks.names = excluded.names
                     THEN key_blocks.names ELSE excluded.names END";
        let query = sql(INSERT)
            .bind(workspace)
            .bind(&block.start)
            .bind(&block.end)
            .bind(now)
            .bind(workspace);
        self.execute(block.restrict(query).push(OR_REPLACE)).await
    }

    /// The id that has `skipped` others before it in the range.
    async fn nth_key_id(
        &mut self,
        workspace: WorkspaceId,
        range: &IdRange,
        skipped: u64,
    ) -> Result<Option<String>> {
        let query = sql("SELECT k.id FROM keys k WHERE k.workspace_id = ?").bind(workspace);
        let query = range
            .restrict(query)
            .push(" ORDER BY k.id LIMIT 1 OFFSET ?")
            .bind(skipped);
        self.fetch_optional(query, |row| row.get("id")).await
    }
}
