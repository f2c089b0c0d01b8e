//! The sink's own records: what it has stored, which streams are open, and what it could not store.

use std::collections::BTreeMap;

use super::sql::sql;
use super::values::{Row, row};
use super::{Result, Store, Tx};
use crate::model::entry::DedupId;
use crate::model::page::{Page, PageQuery};
use crate::model::time::Timestamp;
use crate::model::usage::DeadLetter;

/// An origin, and the number of a block of its serials.
pub type BlockId = (i64, i64);

impl Store {
    /// A transaction that may read a rollup, change it and write it back. These take turns across all replicas.
    pub async fn ingest(&self) -> Result<Tx> {
        let mut tx = self.write().await?;
        if tx.is_postgres() {
            // The number spells "kwusage".
            tx.script("SELECT pg_advisory_xact_lock(30249179508533093)")
                .await?;
        }
        Ok(tx)
    }
}

impl Tx {
    pub async fn seen_blocks(&mut self, ids: Vec<BlockId>) -> Result<Vec<(BlockId, Vec<u8>)>> {
        let query = "WITH wanted (o, b) AS ({rows}) SELECT usage_seen.* FROM wanted CROSS JOIN usage_seen WHERE origin = o AND block = b";
        let block = |row: &Row| Ok(((row.get("origin")?, row.get("block")?), row.get("bits")?));
        self.over(query, ids.iter().map(|id| row![id.0, id.1]).collect())
            .await?
            .iter()
            .map(block)
            .collect()
    }

    pub async fn put_seen_blocks(
        &mut self,
        blocks: Vec<(BlockId, Vec<u8>)>,
        now: Timestamp,
    ) -> Result<()> {
        let replace = "ON CONFLICT (origin, block) DO UPDATE SET bits = excluded.bits, touched_at = excluded.touched_at";
        self.insert(
            "usage_seen",
            blocks
                .iter()
                .map(|(id, bits)| row![id.0, id.1, bits, now])
                .collect(),
            replace,
        )
        .await
    }

    /// Removes these streams from the open ones, and returns the minutes that each was billed.
    pub async fn take_streams(&mut self, ids: &[DedupId]) -> Result<Vec<(DedupId, u64)>> {
        let query = "DELETE FROM usage_streams WHERE (origin, serial) IN ({rows}) RETURNING origin, serial, minutes";
        let stream = |row: &Row| {
            Ok((
                DedupId {
                    origin: row.get("origin")?,
                    serial: row.get("serial")?,
                },
                row.get("minutes")?,
            ))
        };
        self.over(
            query,
            ids.iter().map(|id| row![id.origin, id.serial]).collect(),
        )
        .await?
        .iter()
        .map(stream)
        .collect()
    }

    pub async fn put_streams(
        &mut self,
        streams: &BTreeMap<DedupId, u64>,
        now: Timestamp,
    ) -> Result<()> {
        self.insert(
            "usage_streams",
            streams
                .iter()
                .map(|(id, minutes)| row![id.origin, id.serial, minutes, now])
                .collect(),
            "",
        )
        .await
    }

    pub async fn expire_ingest_records(&mut self, cutoff: Timestamp) -> Result<()> {
        self.run(sql("DELETE FROM usage_seen WHERE touched_at < ?").bind(cutoff))
            .await?;
        self.run(sql("DELETE FROM usage_streams WHERE touched_at < ?").bind(cutoff))
            .await
            .map(drop)
    }

    pub async fn put_dead_letter(&mut self, letter: &DeadLetter, batch: Vec<u8>) -> Result<()> {
        let rows = vec![row![
            letter.id,
            letter.at,
            letter.entries,
            letter.reason,
            batch
        ]];
        self.insert("usage_dead_letters", rows, "ON CONFLICT (id) DO NOTHING")
            .await
    }

    pub async fn dead_letters(&mut self, page: &PageQuery) -> Result<Page<DeadLetter>> {
        let query = sql("SELECT id, at, entries, reason FROM usage_dead_letters")
            .filter(" WHERE id > ?", page.after());
        let letter = |row: &Row| {
            Ok(DeadLetter {
                id: row.get("id")?,
                at: row.get("at")?,
                entries: row.get("entries")?,
                reason: row.get("reason")?,
            })
        };
        Ok(page.cut(
            self.all(
                query.push(" ORDER BY id LIMIT ?").bind(page.fetch()),
                letter,
            )
            .await?,
            |letter| letter.id.clone(),
        ))
    }

    /// The id and the batch of the first dead letter after this id.
    pub async fn next_dead_letter(&mut self, after: &str) -> Result<Option<(String, Vec<u8>)>> {
        let query =
            sql("SELECT id, batch FROM usage_dead_letters WHERE id > ? ORDER BY id LIMIT 1");
        self.optional(query.bind(after), |row| {
            Ok((row.get("id")?, row.get("batch")?))
        })
        .await
    }

    pub async fn delete_dead_letter(&mut self, id: &str) -> Result<()> {
        self.run(sql("DELETE FROM usage_dead_letters WHERE id = ?").bind(id))
            .await
            .map(drop)
    }

    pub async fn expire_dead_letters(&mut self, cutoff: Timestamp) -> Result<()> {
        self.run(sql("DELETE FROM usage_dead_letters WHERE at < ?").bind(cutoff))
            .await
            .map(drop)
    }
}
