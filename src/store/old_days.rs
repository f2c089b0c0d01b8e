//! `usage_days`, where release 0.1.0 keeps each day's summary as one protobuf message. This release
//! reads its rows, and moves them to the totals.

use std::collections::BTreeMap;

use prost::Message;

use super::query::sql;
use super::usage::{day_id_row, read_day_id};
use super::values::Row;
use super::{DayId, DayRow, Result, StoreError, Tx};
use crate::model::names::WorkspaceId;
use crate::model::summary::{AddressCount, Summary, Totals, UNKNOWN_METHOD};

/// Keeps each transaction short, so that other writers do not wait long.
const DAYS_PER_TRANSACTION: u64 = 500;

#[derive(Clone, Copy, PartialEq, Message)]
struct OldTotals {
    #[prost(uint64, tag = "1")]
    requests: u64,
    #[prost(uint64, tag = "2")]
    successes: u64,
    #[prost(uint64, tag = "3")]
    response_ms: u64,
}

#[derive(Clone, PartialEq, Message)]
struct OldAddress {
    #[prost(string, tag = "1")]
    ip: String,
    #[prost(uint64, tag = "2")]
    count: u64,
    #[prost(int64, tag = "3")]
    last_seen: i64,
    #[prost(uint64, tag = "4")]
    weight: u64,
}

#[derive(Clone, PartialEq, Message)]
struct OldSummary {
    #[prost(message, required, tag = "1")]
    totals: OldTotals,
    #[prost(uint64, tag = "2")]
    expected: u64,
    #[prost(uint64, tag = "3")]
    writes: u64,
    #[prost(uint64, tag = "4")]
    read_bytes: u64,
    #[prost(uint64, tag = "5")]
    write_bytes: u64,
    #[prost(btree_map = "uint32, message", tag = "6")]
    hours: BTreeMap<u32, OldTotals>,
    #[prost(btree_map = "string, message", tag = "7")]
    endpoints: BTreeMap<String, OldTotals>,
    #[prost(btree_map = "uint32, uint64", tag = "8")]
    statuses: BTreeMap<u32, u64>,
    #[prost(message, repeated, tag = "9")]
    addresses: Vec<OldAddress>,
    #[prost(uint64, tag = "10")]
    read_request_bytes: u64,
}

impl From<OldTotals> for Totals {
    fn from(old: OldTotals) -> Self {
        Self::from([old.requests, old.successes, old.response_ms])
    }
}

impl From<OldSummary> for Summary {
    fn from(old: OldSummary) -> Self {
        let hours = old.hours.into_iter();
        let endpoints = old
            .endpoints
            .into_iter()
            .map(|(endpoint, totals)| (endpoint, [(UNKNOWN_METHOD.into(), totals.into())].into()));
        let addresses = old.addresses.into_iter();
        Self {
            totals: old.totals.into(),
            expected: old.expected,
            writes: old.writes,
            read_bytes: old.read_bytes,
            write_bytes: old.write_bytes,
            read_request_bytes: old.read_request_bytes,
            hours: hours.map(|(hour, totals)| (hour, totals.into())).collect(),
            endpoints: endpoints.collect(),
            statuses: old.statuses,
            addresses: addresses
                .map(|old| AddressCount::from((old.ip, old.count, old.last_seen, old.weight)))
                .collect(),
        }
    }
}

pub(super) fn read_old_summary(row: &Row) -> Result<Summary> {
    let bytes: Vec<u8> = row.get("summary")?;
    let summary = OldSummary::decode(&bytes[..]).map_err(|error| {
        tracing::debug!(%error, "a stored usage summary could not be decoded");
        StoreError::Unreadable("summary")
    })?;
    Ok(summary.into())
}

pub(super) fn read_old_day(row: &Row) -> Result<(DayId, DayRow)> {
    let day = DayRow {
        subscriber: row.get("subscriber")?,
        summary: read_old_summary(row)?,
    };
    Ok((read_day_id(row)?, day))
}

/// What one call of [`Tx::convert_old_days`] did.
pub struct ConversionStep {
    pub converted: u64,
    /// The next call starts after this. `None` if there was no row left.
    pub last: Option<DayId>,
}

impl Tx {
    pub async fn count_old_days(&mut self) -> Result<u64> {
        let query = sql("SELECT count(*) AS days FROM usage_days");
        self.fetch_one(query).await?.get("days")
    }

    /// Whether a replica that knows only `usage_days` is running.
    pub async fn has_reader_of_old_days(&mut self) -> Result<bool> {
        if !self.is_postgres() {
            return Ok(false);
        }
        self.exists(sql("SELECT id FROM replicas WHERE NOT reads_usage_totals \
             AND lease_until > clock_timestamp() - interval '5 seconds'"))
            .await
    }

    /// Moves the next few hundred rows into the totals: of one workspace, or of any. Both formats
    /// add up, so a replica of 0.1.0 may go on to make the row anew. The caller holds the ingest
    /// lock, which keeps such a replica from writing back a row that it has read.
    pub async fn convert_old_days(
        &mut self,
        workspace: Option<WorkspaceId>,
        after: Option<&DayId>,
    ) -> Result<ConversionStep> {
        self.prefer_indexes().await?;
        let mut query = sql("SELECT * FROM usage_days WHERE TRUE")
            .push_if_some(" AND workspace_id = ?", workspace);
        if let Some(after) = after {
            // A scan starts from an equality, and not from a comparison that repeats its column.
            query = match workspace {
                Some(_) => query.push(" AND (key_id, day) > (?, ?)"),
                None => query
                    .push(" AND (workspace_id, key_id, day) > (?, ?, ?)")
                    .bind(after.workspace),
            };
            query = query.bind(&after.credential).bind(after.day);
        }
        let query = query
            .push(" ORDER BY workspace_id, key_id, day LIMIT ? ")
            .bind(DAYS_PER_TRANSACTION)
            .push(self.row_lock("FOR UPDATE SKIP LOCKED"));
        let mut days = BTreeMap::new();
        let mut last = None;
        for row in self.fetch_rows(query).await? {
            let id = read_day_id(&row)?;
            match read_old_day(&row) {
                Ok((id, day)) => drop(days.insert(id, day)),
                Err(error) => tracing::warn!(%error, ?id, "a day of usage stays in `usage_days`"),
            }
            last = Some(id);
        }
        let moved = days.keys().map(day_id_row);
        let delete = "WITH moved ({columns}) AS ({rows}) \
             DELETE FROM usage_days WHERE ({columns}) IN (SELECT {columns} FROM moved)";
        self.fetch_bulk(delete, moved.collect()).await?;
        let converted = days.len() as u64;
        self.add_to_days(days).await?;
        Ok(ConversionStep { converted, last })
    }
}
