//! The rollups that reports read: each credential's first and last use, and a summary of each of
//! its days. The column `key_id` holds any credential, and not only a key's id.
//!
//! A day is the sum of its row in `usage_totals`, its deltas, and its row in the format of release
//! 0.1.0. Rows move between those tables, so one statement reads them all.

use std::collections::{BTreeMap, HashSet};

use serde::de::DeserializeOwned;

use super::bulk::{NamedRow, row};
use super::old_days::read_old_day;
use super::query::sql;
use super::values::{Arg, Row, to_json};
use super::{Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::summary::{Summary, Totals};
use crate::model::time::Timestamp;
use crate::model::usage::Days;
use crate::telemetry::Throttle;

/// The credential under which a workspace's own totals are kept.
pub const WHOLE_WORKSPACE: &str = "";

const ID_COLUMNS: &str = "day, workspace_id, key_id, subscriber";
const SUM_COLUMNS: [&str; 8] = [
    "requests",
    "successes",
    "writes",
    "response_ms",
    "read_bytes",
    "write_bytes",
    "read_request_bytes",
    "expected",
];
const BREAKDOWN_COLUMNS: [&str; 4] = ["hours", "endpoints", "statuses", "addresses"];

/// Names the rollup of one credential on one day. Rows are locked in this order.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DayId {
    pub workspace: WorkspaceId,
    pub credential: String,
    pub day: Timestamp,
}

#[derive(Debug, Default)]
pub struct DayRow {
    /// The subscriber whose addresses the summary holds, or empty. Erasure goes by it.
    pub subscriber: String,
    pub summary: Summary,
}

impl DayRow {
    pub fn merge(&mut self, other: Self) {
        if !other.subscriber.is_empty() {
            self.subscriber = other.subscriber;
        }
        self.summary.merge(other.summary);
    }
}

/// A credential's first and last use.
#[derive(Debug, Clone, Copy)]
pub struct ActivitySpan {
    pub first: Timestamp,
    pub last: Timestamp,
}

impl ActivitySpan {
    pub fn merge(&mut self, other: Self) {
        self.first = self.first.min(other.first);
        self.last = self.last.max(other.last);
    }
}

/// How much of each summary a report needs. The rest may be left empty.
#[derive(Debug, Clone, Copy)]
pub enum Detail {
    Sums,
    Hours,
    Everything,
}

impl Detail {
    fn columns(self) -> &'static str {
        match self {
            Self::Sums => "'{}', '{}', '{}', '[]'",
            Self::Hours => "hours, '{}', '{}', '[]'",
            Self::Everything => "hours, endpoints, statuses, addresses",
        }
    }
}

pub(super) fn read_day_id(row: &Row) -> Result<DayId> {
    Ok(DayId {
        day: row.get("day")?,
        workspace: row.get("workspace_id")?,
        credential: row.get("key_id")?,
    })
}

/// One that has been damaged reads as empty, or it would stop every sum that goes with it.
fn read_breakdown<T: DeserializeOwned + Default>(row: &Row, column: &'static str) -> T {
    static LINES: Throttle = Throttle::per_second(1);
    row.json(column).unwrap_or_else(|error| {
        if LINES.allows() {
            tracing::warn!(%error, "a breakdown of usage is left out");
        }
        T::default()
    })
}

pub(super) fn read_day(row: &Row) -> Result<(DayId, DayRow)> {
    let summary = Summary {
        totals: Totals {
            requests: row.get("requests")?,
            successes: row.get("successes")?,
            response_ms: row.get("response_ms")?,
        },
        expected: row.get("expected")?,
        writes: row.get("writes")?,
        read_bytes: row.get("read_bytes")?,
        write_bytes: row.get("write_bytes")?,
        read_request_bytes: row.get("read_request_bytes")?,
        hours: read_breakdown(row, "hours"),
        endpoints: read_breakdown(row, "endpoints"),
        statuses: read_breakdown(row, "statuses"),
        addresses: read_breakdown(row, "addresses"),
    };
    let day = DayRow {
        subscriber: row.get("subscriber")?,
        summary,
    };
    Ok((read_day_id(row)?, day))
}

pub(super) fn day_id_row(id: &DayId) -> NamedRow<'static, [Arg; 3]> {
    row! { "day" => id.day, "workspace_id" => id.workspace, "key_id" => id.credential }
}

pub(super) fn day_row(id: &DayId, day: &DayRow) -> NamedRow<'static, [Arg; 16]> {
    let summary = &day.summary;
    row! {
        "day" => id.day,
        "workspace_id" => id.workspace,
        "key_id" => id.credential,
        "subscriber" => day.subscriber,
        "requests" => summary.totals.requests,
        "successes" => summary.totals.successes,
        "writes" => summary.writes,
        "response_ms" => summary.totals.response_ms,
        "read_bytes" => summary.read_bytes,
        "write_bytes" => summary.write_bytes,
        "read_request_bytes" => summary.read_request_bytes,
        "expected" => summary.expected,
        "hours" => to_json(&summary.hours),
        "endpoints" => to_json(&summary.endpoints),
        "statuses" => to_json(&summary.statuses),
        "addresses" => to_json(&summary.addresses),
    }
}

impl Tx {
    /// Returns those of these workspaces that exist.
    pub async fn stored_workspaces(&mut self, ids: &[WorkspaceId]) -> Result<HashSet<WorkspaceId>> {
        self.find_workspaces(ids, "").await
    }

    /// As [`Self::stored_workspaces`], and keeps them from being deleted until the transaction ends.
    pub async fn lock_workspaces(&mut self, ids: &[WorkspaceId]) -> Result<HashSet<WorkspaceId>> {
        self.find_workspaces(ids, self.row_lock("FOR KEY SHARE"))
            .await
    }

    async fn find_workspaces(
        &mut self,
        ids: &[WorkspaceId],
        lock: &str,
    ) -> Result<HashSet<WorkspaceId>> {
        let statement = format!("SELECT id FROM workspaces WHERE id IN ({{rows}}) {lock}");
        let wanted = ids.iter().map(|id| row! { "id" => id }).collect();
        let found = self.fetch_bulk(&statement, wanted).await?;
        found.iter().map(|row| row.get("id")).collect()
    }

    /// A stored span only widens.
    pub(super) async fn record_activity(
        &mut self,
        activity: &BTreeMap<(WorkspaceId, String), ActivitySpan>,
    ) -> Result<()> {
        let rows = activity.iter().map(|((workspace, credential), span)| {
            row! {
                "workspace_id" => workspace,
                "key_id" => credential,
                "first_used_at" => span.first,
                "last_used_at" => span.last,
            }
        });
        let (least, greatest) = if self.is_postgres() {
            ("least", "greatest")
        } else {
            ("min", "max")
        };
        let widen = format!(
            "ON CONFLICT (workspace_id, key_id) DO UPDATE \
             SET first_used_at = {least}(key_activity.first_used_at, excluded.first_used_at), \
             last_used_at = {greatest}(key_activity.last_used_at, excluded.last_used_at)"
        );
        self.upsert("key_activity", rows.collect(), &widen).await
    }

    /// `None` if none of these credentials has been used.
    pub async fn activity(
        &mut self,
        workspace: WorkspaceId,
        credentials: &[&str],
    ) -> Result<Option<ActivitySpan>> {
        let query = sql(
            "SELECT min(first_used_at) AS first_used_at, max(last_used_at) AS last_used_at FROM \
             (SELECT workspace_id, key_id, first_used_at, last_used_at FROM key_activity UNION ALL \
             SELECT workspace_id, key_id, first_used_at, last_used_at FROM usage_deltas) AS uses \
             WHERE workspace_id = ? AND key_id IN ",
        );
        let row = self
            .fetch_one(query.bind(workspace).push_list(credentials))
            .await?;
        let first: Option<Timestamp> = row.get("first_used_at")?;
        let span = first.zip(row.get("last_used_at")?);
        Ok(span.map(|(first, last)| ActivitySpan { first, last }))
    }

    /// Adds to the totals. If another transaction is the first to add to one of these days, this
    /// one fails.
    pub async fn add_to_days(&mut self, mut days: BTreeMap<DayId, DayRow>) -> Result<()> {
        let mut stored = self.lock_days(&Vec::from_iter(days.keys())).await?;
        for (id, day) in &mut stored {
            day.merge(days.remove(id).unwrap_or_default());
        }
        self.replace_days(&stored).await?;
        let new = days.iter().map(|(id, day)| day_row(id, day));
        self.insert("usage_totals", new.collect()).await
    }

    /// Those of these days that are in the totals, locked until the transaction ends.
    pub async fn lock_days(&mut self, ids: &[&DayId]) -> Result<Vec<(DayId, DayRow)>> {
        // Each form makes its database look up every wanted row, in place of scanning the table.
        let statement = if self.is_postgres() {
            "WITH wanted ({columns}) AS ({rows}) SELECT d.* FROM wanted w, LATERAL \
             (SELECT * FROM usage_totals WHERE day = w.day AND workspace_id = w.workspace_id \
             AND key_id = w.key_id FOR UPDATE) d"
        } else {
            "WITH wanted ({columns}) AS ({rows}) SELECT d.* FROM wanted w CROSS JOIN usage_totals d \
             WHERE d.day = w.day AND d.workspace_id = w.workspace_id AND d.key_id = w.key_id"
        };
        let wanted = ids.iter().map(|id| day_id_row(id)).collect();
        let found = self.fetch_bulk(statement, wanted).await?;
        found.iter().map(read_day).collect()
    }

    /// Writes back what [`Self::lock_days`] returned.
    pub async fn replace_days(&mut self, days: &[(DayId, DayRow)]) -> Result<()> {
        let columns = ["subscriber"]
            .iter()
            .chain(&SUM_COLUMNS)
            .chain(&BREAKDOWN_COLUMNS);
        let changes: Vec<String> = columns
            .map(|name| format!("{name} = excluded.{name}"))
            .collect();
        let replace = format!(
            "ON CONFLICT (day, workspace_id, key_id) DO UPDATE SET {}",
            changes.join(", ")
        );
        let rows = days.iter().map(|(id, day)| day_row(id, day));
        self.upsert("usage_totals", rows.collect(), &replace).await
    }

    pub async fn days_of(
        &mut self,
        workspace: WorkspaceId,
        credentials: &[&str],
        days: Days,
        detail: Detail,
    ) -> Result<BTreeMap<DayId, DayRow>> {
        let sums = SUM_COLUMNS.join(", ");
        let zeros = SUM_COLUMNS
            .map(|name| format!("CAST(0 AS BIGINT) AS {name}"))
            .join(", ");
        let blanks = BREAKDOWN_COLUMNS
            .map(|name| format!("'' AS {name}"))
            .join(", ");
        let breakdowns = detail.columns();
        let selects = [
            format!("SELECT {ID_COLUMNS}, summary, {zeros}, {blanks} FROM usage_days"),
            format!(" UNION ALL SELECT {ID_COLUMNS}, NULL, {sums}, {breakdowns} FROM usage_sums"),
        ];
        let mut query = sql("");
        for select in selects {
            query = query
                .push(&select)
                .push(" WHERE workspace_id = ? AND day BETWEEN ? AND ? AND key_id IN ")
                .bind(workspace)
                .bind(days.first)
                .bind(days.last)
                .push_list(credentials);
        }
        let mut merged: BTreeMap<DayId, DayRow> = BTreeMap::new();
        for row in self.fetch_rows(query).await? {
            let (id, part) = match row.get::<Option<Vec<u8>>>("summary")? {
                Some(_) => read_old_day(&row)?,
                None => read_day(&row)?,
            };
            merged.entry(id).or_default().merge(part);
        }
        Ok(merged)
    }

    /// The next page of a workspace's totals, by credential and then by day.
    pub async fn days_after(
        &mut self,
        workspace: WorkspaceId,
        after: Option<&DayId>,
    ) -> Result<Vec<(DayId, DayRow)>> {
        let mut query = sql("SELECT * FROM usage_totals WHERE workspace_id = ?").bind(workspace);
        if let Some(after) = after {
            query = query
                .push(" AND (key_id, day) > (?, ?)")
                .bind(&after.credential)
                .bind(after.day);
        }
        let query = query.push(" ORDER BY key_id, day LIMIT 2000");
        self.fetch_all(query, read_day).await
    }

    /// Deletes some of the days before `cutoff`, and returns how many.
    pub async fn expire_days(&mut self, cutoff: Timestamp) -> Result<u64> {
        let mut deleted = 0;
        for table in ["usage_totals", "usage_days"] {
            let query = sql(format!(
                "DELETE FROM {table} WHERE (day, workspace_id, key_id) IN \
                 (SELECT day, workspace_id, key_id FROM {table} WHERE day < ? LIMIT 1000)"
            ));
            deleted += self.execute_and_count(query.bind(cutoff)).await?;
        }
        Ok(deleted)
    }
}
