//! Saved copies of the in-process quota counters: a log of pages, in which a later record replaces an earlier one.
//! Appending costs the same however many counters there are.

use bytes::{Buf, BufMut};

use super::sql::sql;
use super::{Result, StoreError, Tx};
use crate::model::time::Timestamp;

const RECORD_BYTES: usize = 40;

#[derive(Debug, Clone)]
pub struct SavedCounter {
    pub id: u128,
    pub started_at: Timestamp,
    pub used: u64,
    pub previous: u64,
}

fn decode(records: Vec<u8>) -> Result<Vec<SavedCounter>> {
    let (records, []) = records.as_chunks::<RECORD_BYTES>() else {
        return Err(StoreError::Unreadable("records"));
    };
    let counter = |mut record: &[u8]| SavedCounter {
        id: record.get_u128(),
        started_at: Timestamp(record.get_i64()),
        used: record.get_u64(),
        previous: record.get_u64(),
    };
    Ok(records.iter().map(|record| counter(record)).collect())
}

impl Tx {
    /// The next few pages, each with its number.
    pub async fn counter_pages(&mut self, after: i64) -> Result<Vec<(i64, Vec<SavedCounter>)>> {
        let query = sql("SELECT * FROM counters WHERE page > ? ORDER BY page LIMIT 32").bind(after);
        self.all(query, |row| {
            Ok((row.get("page")?, decode(row.get("records")?)?))
        })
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
        self.one(sql("INSERT INTO counters (records) VALUES (?) RETURNING page").bind(records))
            .await?
            .get("page")
    }

    pub async fn drop_counters_before(&mut self, page: i64) -> Result<()> {
        self.run(sql("DELETE FROM counters WHERE page < ?").bind(page))
            .await
            .map(drop)
    }
}
