//! Saved copies of the in-process quota counters: a log of pages, in which a later record replaces
//! an earlier one. Appending costs the same however many counters there are.

use bytes::{Buf, BufMut};

use super::query::sql;
use super::values::Row;
use super::{Result, StoreError, Tx};
use crate::model::time::Timestamp;

/// The fields of a [`SavedCounter`] in their order, each big-endian.
const RECORD_BYTES: usize = 40;

#[derive(Debug, Clone)]
pub struct SavedCounter {
    pub id: u128,
    pub started_at: Timestamp,
    pub used: u64,
    pub previous: u64,
}

fn read_counters(row: &Row) -> Result<Vec<SavedCounter>> {
    let bytes: Vec<u8> = row.get("records")?;
    let (records, []) = bytes.as_chunks::<RECORD_BYTES>() else {
        return Err(StoreError::Unreadable("records"));
    };
    Ok(records
        .iter()
        .map(|record| decode_counter(record))
        .collect())
}

fn decode_counter(mut record: &[u8]) -> SavedCounter {
    SavedCounter {
        id: record.get_u128(),
        started_at: Timestamp(record.get_i64()),
        used: record.get_u64(),
        previous: record.get_u64(),
    }
}

impl Tx {
    /// The next few pages, each with its number.
    pub async fn counter_pages(&mut self, after: i64) -> Result<Vec<(i64, Vec<SavedCounter>)>> {
        let query = sql("SELECT page, records FROM counters WHERE page > ? ORDER BY page LIMIT 32")
            .bind(after);
        self.fetch_all(query, |row| Ok((row.get("page")?, read_counters(row)?)))
            .await
    }

    /// Returns the number of the new page.
    pub async fn append_counters(&mut self, counters: &[SavedCounter]) -> Result<i64> {
        let mut records = Vec::with_capacity(counters.len() * RECORD_BYTES);
        for counter in counters {
            records.put_u128(counter.id);
            records.put_i64(counter.started_at.0);
            records.put_u64(counter.used);
            records.put_u64(counter.previous);
        }
        let query = sql("INSERT INTO counters (records) VALUES (?) RETURNING page").bind(records);
        self.fetch_one(query).await?.get("page")
    }

    pub async fn drop_counters_before(&mut self, page: i64) -> Result<()> {
        let query = sql("DELETE FROM counters WHERE page < ?").bind(page);
        self.execute(query).await
    }
}
