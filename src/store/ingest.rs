//! What makes ingest idempotent: its lock, the dedup ids that are stored, and the open streams.

use std::collections::BTreeMap;

use super::bulk::row;
use super::query::sql;
use super::values::Row;
use super::{Result, Store, Tx};
use crate::model::entry::DedupId;
use crate::model::time::Timestamp;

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

impl Store {
    /// Begins a transaction that holds the usage lock, and so may read a rollup, change it and
    /// write it back. These run one at a time across all replicas.
    pub async fn ingest(&self) -> Result<Tx> {
        let mut tx = self.write().await?;
        tx.exclude_ingest().await?;
        Ok(tx)
    }
}

impl Tx {
    /// Waits for the batches that are being committed, and holds up all others until this
    /// transaction ends.
    pub async fn exclude_ingest(&mut self) -> Result<()> {
        if !self.is_postgres() {
            return Ok(());
        }
        // The number spells "kwusage".
        self.execute_script("SELECT pg_advisory_xact_lock(30249179508533093)")
            .await
    }

    /// Those of these blocks that are stored, each with its bits.
    pub async fn dedup_blocks(&mut self, ids: Vec<BlockId>) -> Result<Vec<(BlockId, Vec<u8>)>> {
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

    pub async fn put_dedup_blocks(
        &mut self,
        blocks: Vec<(BlockId, Vec<u8>)>,
        now: Timestamp,
    ) -> Result<()> {
        let rows = blocks.iter().map(|(id, bits)| {
            row! {
                "origin" => id.origin,
                "block" => id.block,
                "bits" => bits,
                "touched_at" => now,
            }
        });
        let replace = "ON CONFLICT (origin, block) DO UPDATE \
             SET bits = excluded.bits, touched_at = excluded.touched_at";
        self.upsert("usage_seen", rows.collect(), replace).await
    }

    /// Removes these streams from the open ones, and returns the minutes that each was billed.
    pub async fn take_streams(&mut self, ids: &[DedupId]) -> Result<Vec<(DedupId, u64)>> {
        let statement = "DELETE FROM usage_streams WHERE ({columns}) IN ({rows}) \
             RETURNING origin, serial, minutes";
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

    pub async fn expire_ingest_records(&mut self, cutoff: Timestamp) -> Result<()> {
        let blocks = sql("DELETE FROM usage_seen WHERE touched_at < ?").bind(cutoff);
        self.execute(blocks).await?;
        let streams = sql("DELETE FROM usage_streams WHERE touched_at < ?").bind(cutoff);
        self.execute(streams).await
    }
}
