//! The rollups that reports read: each credential's first and last use, and a summary of each of
//! its days. The column `key_id` holds any credential, and not only a key's id.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};

use prost::Message;

use super::bulk::row;
use super::query::sql;
use super::values::Row;
use super::{Result, StoreError, Tx};
use crate::model::names::WorkspaceId;
use crate::model::summary::{Summary, SummaryPrefix, Totals};
use crate::model::time::Timestamp;
use crate::model::usage::Days;

/// The credential under which a workspace's own totals are kept.
pub const WHOLE_WORKSPACE: &str = "";

const SELECT_DAYS: &str = "SELECT day, workspace_id, key_id, subscriber, summary FROM usage_days";

/// Names the rollup of one credential on one day.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DayId {
    pub day: Timestamp,
    pub workspace: WorkspaceId,
    pub credential: String,
}

#[derive(Debug, Default)]
pub struct DayRow {
    /// The subscriber whose addresses the summary holds, or empty. Erasure goes by it.
    pub subscriber: String,
    pub summary: Summary,
}

/// A credential's first and last use.
#[derive(Debug, Clone, Copy)]
pub struct ActivitySpan {
    pub first: Timestamp,
    pub last: Timestamp,
}

fn decode_summary<T: Message + Default>(bytes: &[u8]) -> Result<T> {
    T::decode(bytes).map_err(|error| {
        tracing::debug!(%error, "a stored usage summary could not be decoded");
        StoreError::Unreadable("summary")
    })
}

fn read_day(row: &Row) -> Result<(DayId, DayRow)> {
    let id = DayId {
        day: row.get("day")?,
        workspace: row.get("workspace_id")?,
        credential: row.get("key_id")?,
    };
    let day = DayRow {
        subscriber: row.get("subscriber")?,
        summary: decode_summary(&row.get::<Vec<u8>>("summary")?)?,
    };
    Ok((id, day))
}

/// Reads the totals from the first bytes of a summary.
fn read_totals(row: &Row) -> Result<Totals> {
    let bytes: Vec<u8> = row.get("summary")?;
    // The field is a byte for its tag, a byte for its length, and then that many bytes.
    let length = *bytes.get(1).ok_or(StoreError::Unreadable("summary"))?;
    let field = bytes
        .get(..2 + usize::from(length))
        .ok_or(StoreError::Unreadable("summary"))?;
    Ok(decode_summary::<SummaryPrefix>(field)?.totals)
}

impl Tx {
    /// Returns those of these workspaces that exist, and keeps them from being deleted until the
    /// transaction ends. Call it before writing any of their rows, or a deletion and this
    /// transaction could each wait for the other.
    pub async fn lock_workspaces(
        &mut self,
        ids: HashSet<WorkspaceId>,
    ) -> Result<HashSet<WorkspaceId>> {
        let statement = if self.is_postgres() {
            "SELECT id FROM workspaces WHERE id IN ({rows}) FOR KEY SHARE"
        } else {
            "SELECT id FROM workspaces WHERE id IN ({rows})"
        };
        let wanted = ids.into_iter().map(|id| row! { "id" => id }).collect();
        let found = self.fetch_bulk(statement, wanted).await?;
        found.iter().map(|row| row.get("id")).collect()
    }

    /// A stored first use stays, and a stored last use only moves forward.
    pub async fn record_activity(
        &mut self,
        activity: &BTreeMap<(WorkspaceId, Cow<'_, str>), ActivitySpan>,
    ) -> Result<()> {
        let rows = activity
            .iter()
            .map(|((workspace, credential), span)| {
                row! {
                    "workspace_id" => workspace,
                    "key_id" => &**credential,
                    "first_used_at" => span.first,
                    "last_used_at" => span.last,
                }
            })
            .collect();
        let keep_later = "ON CONFLICT (workspace_id, key_id) DO UPDATE \
             SET last_used_at = excluded.last_used_at \
             WHERE excluded.last_used_at > key_activity.last_used_at";
        self.upsert("key_activity", rows, keep_later).await
    }

    /// A credential's first and last use, in that order.
    pub async fn activity(
        &mut self,
        workspace: WorkspaceId,
        credential: &str,
    ) -> Result<Option<[Timestamp; 2]>> {
        let query = sql("SELECT first_used_at, last_used_at FROM key_activity \
             WHERE workspace_id = ? AND key_id = ?")
        .bind(workspace)
        .bind(credential);
        let read_uses = |row: &Row| Ok([row.get("first_used_at")?, row.get("last_used_at")?]);
        self.fetch_optional(query, read_uses).await
    }

    /// Fills in those of these days that are stored.
    pub async fn load_days(&mut self, days: &mut BTreeMap<DayId, DayRow>) -> Result<()> {
        // `CROSS JOIN` makes SQLite look up each wanted row, in place of scanning the table.
        let statement = "WITH wanted ({columns}) AS ({rows}) \
             SELECT d.day, d.workspace_id, d.key_id, d.subscriber, d.summary \
             FROM wanted w CROSS JOIN usage_days d \
             WHERE d.day = w.day AND d.workspace_id = w.workspace_id AND d.key_id = w.key_id";
        let wanted = days.keys().map(|id| {
            row! { "day" => id.day, "workspace_id" => id.workspace, "key_id" => id.credential }
        });
        let found = self.fetch_bulk(statement, wanted.collect()).await?;
        for row in &found {
            let (id, day) = read_day(row)?;
            days.insert(id, day);
        }
        Ok(())
    }

    /// Replaces these days. The caller holds the usage lock, under which it read them.
    pub async fn put_days(&mut self, days: &BTreeMap<DayId, DayRow>) -> Result<()> {
        let rows = days.iter().map(|(id, day)| {
            row! {
                "day" => id.day,
                "workspace_id" => id.workspace,
                "key_id" => id.credential,
                "subscriber" => day.subscriber,
                "summary" => day.summary.encode_to_vec(),
            }
        });
        let replace = "ON CONFLICT (day, workspace_id, key_id) DO UPDATE \
             SET subscriber = excluded.subscriber, summary = excluded.summary";
        self.upsert("usage_days", rows.collect(), replace).await
    }

    pub async fn days_of(
        &mut self,
        workspace: WorkspaceId,
        credentials: &[&str],
        days: Days,
    ) -> Result<Vec<(DayId, DayRow)>> {
        let query = sql(SELECT_DAYS)
            .push(" WHERE workspace_id = ? AND day BETWEEN ? AND ? AND key_id IN ")
            .bind(workspace)
            .bind(days.first)
            .bind(days.last)
            .push_list(credentials);
        self.fetch_all(query, read_day).await
    }

    /// A credential and its totals, for each day on which it has a rollup.
    pub async fn day_totals(
        &mut self,
        workspace: WorkspaceId,
        credentials: &[&str],
        days: Days,
    ) -> Result<Vec<(String, Totals)>> {
        // The totals are the first field, of at most 35 bytes. The rest is far longer.
        let query = sql(
            "SELECT key_id, substr(summary, 1, 40) AS summary FROM usage_days \
             WHERE workspace_id = ? AND day BETWEEN ? AND ? AND key_id IN ",
        )
        .bind(workspace)
        .bind(days.first)
        .bind(days.last)
        .push_list(credentials);
        self.fetch_all(query, |row| Ok((row.get("key_id")?, read_totals(row)?)))
            .await
    }

    /// The next page of all of a workspace's days, by credential and then by day.
    pub async fn days_after(
        &mut self,
        workspace: WorkspaceId,
        after: Option<&DayId>,
    ) -> Result<Vec<(DayId, DayRow)>> {
        let mut query = sql(SELECT_DAYS)
            .push(" WHERE workspace_id = ?")
            .bind(workspace);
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
        let query = sql(
            "DELETE FROM usage_days WHERE (day, workspace_id, key_id) IN \
             (SELECT day, workspace_id, key_id FROM usage_days WHERE day < ? LIMIT 5000)",
        );
        self.execute_and_count(query.bind(cutoff)).await
    }
}
