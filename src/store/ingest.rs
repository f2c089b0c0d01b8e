//! What makes ingest idempotent: the dedup ids that are stored, and the open streams.
//!
//! The ingest lock is for rare work that must not overlap with a batch's commit: erasing and
//! migrating. Batches hold it shared, so they do not wait for each other. A replica of release 0.1.0
//! holds it alone for each batch, since it writes back what it has read.

use std::collections::BTreeMap;

use super::bulk::row;
use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::entry::DedupId;
use crate::model::time::Timestamp;

/// It spells "kwusage".
const INGEST_LOCK: i64 = 30_249_179_508_533_093;

/// Names a block of consecutive serials from one origin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockId {
    pub origin: i64,
    pub block: i64,
}

fn read_block(row: &Row) -> Result<(BlockId, Vec<u8>)> {
    let id = BlockId {
        origin: row.get("origin")?,
        block: row.get("block")?,
    };
    Ok((id, row.get("bits")?))
}

fn read_stream(row: &Row) -> Result<(DedupId, u64)> {
    let id = DedupId {
        origin: row.get("origin")?,
        serial: row.get("serial")?,
    };
    Ok((id, row.get("minutes")?))
}

impl Tx {
    /// Takes the ingest lock alone: waits for the batches that are being committed, and holds up
    /// all others until this transaction ends.
    pub async fn exclude_ingest(&mut self) -> Result<()> {
        self.take_ingest_lock("pg_advisory_xact_lock").await
    }

    /// Takes the ingest lock shared. Call it before using any table.
    pub async fn join_ingest(&mut self) -> Result<()> {
        self.take_ingest_lock("pg_advisory_xact_lock_shared").await
    }

    /// As [`Self::join_ingest`], for a transaction that has used tables already. It must not wait,
    /// since a migration that has the lock may be waiting for those. Returns whether it has it.
    pub async fn try_join_ingest(&mut self) -> Result<bool> {
        let query = sql("SELECT pg_try_advisory_xact_lock_shared(?) AS joined").bind(INGEST_LOCK);
        self.fetch_one(query).await?.get("joined")
    }

    async fn take_ingest_lock(&mut self, function: &str) -> Result<()> {
        if !self.is_postgres() {
            return Ok(());
        }
        self.execute_script(format!("SELECT {function}({INGEST_LOCK})"))
            .await
    }

    /// Those of these blocks that are stored, each with its bits.
    pub async fn dedup_blocks(&mut self, ids: &[BlockId]) -> Result<Vec<(BlockId, Vec<u8>)>> {
        // `CROSS JOIN` makes SQLite look up each wanted row, in place of scanning the table.
        let statement = "WITH wanted ({columns}) AS ({rows}) \
             SELECT s.origin, s.block, s.bits FROM wanted w CROSS JOIN usage_seen s \
             WHERE s.origin = w.origin AND s.block = w.block";
        let wanted = ids
            .iter()
            .map(|id| row! { "origin" => id.origin, "block" => id.block });
        let found = self.fetch_bulk(statement, wanted.collect()).await?;
        found.iter().map(read_block).collect()
    }

    /// Locks these blocks, which must be in order, and returns their bits. One that is not stored
    /// gets the bits that are given.
    pub async fn lock_dedup_blocks(
        &mut self,
        blocks: &[(BlockId, Vec<u8>)],
        now: Timestamp,
    ) -> Result<Vec<(BlockId, Vec<u8>)>> {
        let touch = "touched_at = excluded.touched_at RETURNING origin, block, bits";
        let found = self.upsert_dedup_blocks(blocks, now, touch).await?;
        found.iter().map(read_block).collect()
    }

    pub async fn put_dedup_blocks(
        &mut self,
        blocks: &[(BlockId, Vec<u8>)],
        now: Timestamp,
    ) -> Result<()> {
        let replace = "bits = excluded.bits, touched_at = excluded.touched_at";
        self.upsert_dedup_blocks(blocks, now, replace).await?;
        Ok(())
    }

    async fn upsert_dedup_blocks(
        &mut self,
        blocks: &[(BlockId, Vec<u8>)],
        now: Timestamp,
        set: &str,
    ) -> Result<Vec<Row>> {
        let rows = blocks.iter().map(|(id, bits)| {
            row! {
                "origin" => id.origin,
                "block" => id.block,
                "bits" => bits,
                "touched_at" => now,
            }
        });
        let statement = format!(
            "INSERT INTO usage_seen ({{columns}}) {{rows}} \
             ON CONFLICT (origin, block) DO UPDATE SET {set}"
        );
        self.fetch_bulk(&statement, rows.collect()).await
    }

    /// Those of these streams that are open, with the minutes that each has been billed.
    pub async fn open_streams(&mut self, ids: &[DedupId]) -> Result<BTreeMap<DedupId, u64>> {
        let statement =
            "SELECT origin, serial, minutes FROM usage_streams WHERE ({columns}) IN ({rows})";
        self.fetch_streams(statement, ids).await
    }

    /// As [`Self::open_streams`], and removes them. The lock on its dedup block guards a stream.
    pub async fn take_streams(&mut self, ids: &[DedupId]) -> Result<BTreeMap<DedupId, u64>> {
        let statement = "DELETE FROM usage_streams WHERE ({columns}) IN ({rows}) \
             RETURNING origin, serial, minutes";
        self.fetch_streams(statement, ids).await
    }

    async fn fetch_streams(
        &mut self,
        statement: &str,
        ids: &[DedupId],
    ) -> Result<BTreeMap<DedupId, u64>> {
        let wanted = ids
            .iter()
            .map(|id| row! { "origin" => id.origin, "serial" => id.serial });
        let found = self.fetch_bulk(statement, wanted.collect()).await?;
        found.iter().map(read_stream).collect()
    }

    /// Records open streams, which must be new or have been taken, with their billed minutes.
    pub async fn put_streams(
        &mut self,
        streams: &BTreeMap<DedupId, u64>,
        now: Timestamp,
    ) -> Result<()> {
        let rows = streams.iter().map(|(id, minutes)| {
            row! {
                "origin" => id.origin,
                "serial" => id.serial,
                "minutes" => minutes,
                "touched_at" => now,
            }
        });
        self.insert("usage_streams", rows.collect()).await
    }

    /// Deletes some of the blocks that were last touched before `cutoff`, and returns how many.
    pub async fn expire_dedup_blocks(&mut self, cutoff: Timestamp) -> Result<u64> {
        let query = sql(
            "DELETE FROM usage_seen WHERE touched_at < ? AND (origin, block) IN \
             (SELECT origin, block FROM usage_seen WHERE touched_at < ? LIMIT 1000)",
        );
        self.execute_and_count(query.bind(cutoff).bind(cutoff))
            .await
    }

    pub async fn expire_streams(&mut self, cutoff: Timestamp) -> Result<()> {
        let streams = sql("DELETE FROM usage_streams WHERE touched_at < ?").bind(cutoff);
        self.execute(streams).await
    }
}
