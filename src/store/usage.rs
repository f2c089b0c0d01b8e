//! The rollups that reports read: activity, days and bills.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};

use prost::Message;

use super::sql::sql;
use super::values::{Row, row};
use super::{Result, StoreError, Tx};
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::names::WorkspaceId;
use crate::model::summary::{Summary, SummaryPrefix, Totals};
use crate::model::time::Timestamp;
use crate::model::usage::{BillingItem, Days, Party};

/// The credential under which a workspace's own totals are kept.
pub const WHOLE_WORKSPACE: &str = "";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DayId {
    pub day: Timestamp,
    pub workspace: WorkspaceId,
    pub credential: String,
}

#[derive(Debug, Default)]
pub struct DayRow {
    pub subscriber: String,
    pub summary: Summary,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BillId<'a> {
    pub month: Timestamp,
    pub workspace: (WorkspaceId, &'a str),
    pub subscriber: &'a str,
    pub bucket: Bucket,
    pub outcome: BillingOutcome,
}

fn summary<T: Message + Default>(row: &Row) -> Result<T> {
    T::decode(&row.get::<Vec<u8>>("summary")?[..]).map_err(|_| StoreError::Unreadable("summary"))
}

fn day(row: &Row) -> Result<(DayId, DayRow)> {
    let id = DayId {
        day: row.get("day")?,
        workspace: row.get("workspace_id")?,
        credential: row.get("key_id")?,
    };
    Ok((
        id,
        DayRow {
            subscriber: row.get("subscriber")?,
            summary: summary(row)?,
        },
    ))
}

impl Tx {
    /// Those of these workspaces that exist.
    pub async fn stored_workspaces(
        &mut self,
        ids: HashSet<WorkspaceId>,
    ) -> Result<HashSet<WorkspaceId>> {
        let rows = ids.into_iter().map(|id| row![id]).collect();
        // Locked before any of their rows, or a deletion and this transaction could each wait for the other.
        let lock = if self.is_postgres() {
            "FOR KEY SHARE"
        } else {
            ""
        };
        self.over(
            &format!("SELECT id FROM workspaces WHERE id IN ({{rows}}) {lock}"),
            rows,
        )
        .await?
        .iter()
        .map(|row| row.get("id"))
        .collect()
    }

    /// Each is a credential's first and last use.
    pub async fn record_activity(
        &mut self,
        activity: &BTreeMap<(WorkspaceId, Cow<'_, str>), [Timestamp; 2]>,
    ) -> Result<()> {
        let rows = activity
            .iter()
            .map(|((workspace, credential), [first, last])| {
                row![workspace, &**credential, first, last]
            })
            .collect();
        let later = "ON CONFLICT (workspace_id, key_id) DO UPDATE SET last_used_at = excluded.last_used_at \
                     WHERE excluded.last_used_at > key_activity.last_used_at";
        self.insert("key_activity", rows, later).await
    }

    pub async fn activity(
        &mut self,
        workspace: WorkspaceId,
        credential: &str,
    ) -> Result<Option<[Timestamp; 2]>> {
        let query = sql("SELECT * FROM key_activity WHERE workspace_id = ? AND key_id = ?")
            .bind(workspace)
            .bind(credential);
        self.optional(query, |row| {
            Ok([row.get("first_used_at")?, row.get("last_used_at")?])
        })
        .await
    }

    /// Fills in those of these days that are stored.
    pub async fn load_days(&mut self, days: &mut BTreeMap<DayId, DayRow>) -> Result<()> {
        let query = "WITH wanted (d, w, k) AS ({rows}) \
                     SELECT usage_days.* FROM wanted CROSS JOIN usage_days WHERE day = d AND workspace_id = w AND key_id = k";
        let rows = days
            .keys()
            .map(|id| row![id.day, id.workspace, id.credential])
            .collect();
        self.over(query, rows)
            .await?
            .iter()
            .try_for_each(|row| day(row).map(|stored| days.extend([stored])))
    }

    pub async fn put_days(&mut self, days: &BTreeMap<DayId, DayRow>) -> Result<()> {
        let rows = days.iter().map(|(id, day)| {
            row![
                id.day,
                id.workspace,
                id.credential,
                day.subscriber,
                day.summary.encode_to_vec()
            ]
        });
        let replace = "ON CONFLICT (day, workspace_id, key_id) DO UPDATE SET subscriber = excluded.subscriber, summary = excluded.summary";
        self.insert("usage_days", rows.collect(), replace).await
    }

    pub async fn days_of(
        &mut self,
        workspace: WorkspaceId,
        credentials: &[&str],
        days: Days,
    ) -> Result<Vec<(DayId, DayRow)>> {
        let query = sql(
            "SELECT day, workspace_id, key_id, subscriber, summary FROM usage_days \
                         WHERE workspace_id = ? AND day BETWEEN ? AND ? AND key_id IN ",
        );
        self.all(
            query
                .bind(workspace)
                .bind(days.first)
                .bind(days.last)
                .list(credentials),
            day,
        )
        .await
    }

    /// One for each credential and day.
    pub async fn day_totals(
        &mut self,
        workspace: WorkspaceId,
        credentials: &[&str],
        days: Days,
    ) -> Result<Vec<(String, Totals)>> {
        // The totals are the first field, and the rest would be most of the bytes.
        let query = sql(
            "SELECT key_id, substr(summary, 1, 40) AS summary FROM usage_days WHERE workspace_id = ? AND day BETWEEN ? AND ?",
        );
        let query = query
            .bind(workspace)
            .bind(days.first)
            .bind(days.last)
            .push(" AND key_id IN ")
            .list(credentials);
        let front = |bytes: Vec<u8>| {
            SummaryPrefix::decode(bytes.get(..2 + usize::from(*bytes.get(1)?))?).ok()
        };
        self.all(query, |row| {
            Ok((
                row.get("key_id")?,
                front(row.get("summary")?)
                    .ok_or(StoreError::Unreadable("summary"))?
                    .totals,
            ))
        })
        .await
    }

    /// The next of a workspace's days, in no order that matters to a reader.
    pub async fn days_after(
        &mut self,
        workspace: WorkspaceId,
        after: Option<&DayId>,
    ) -> Result<Vec<(DayId, DayRow)>> {
        let mut query = sql("SELECT * FROM usage_days WHERE workspace_id = ?").bind(workspace);
        if let Some(after) = after {
            query = query
                .push(" AND (key_id, day) > (?, ?)")
                .bind(&after.credential)
                .bind(after.day);
        }
        self.all(query.push(" ORDER BY key_id, day LIMIT 2000"), day)
            .await
    }

    /// Each is requests and billable units to add.
    pub async fn add_to_bills(&mut self, bills: &BTreeMap<BillId<'_>, (u64, i64)>) -> Result<()> {
        let rows = bills.iter().map(
            |(
                BillId {
                    month,
                    workspace,
                    subscriber,
                    bucket,
                    outcome,
                },
                (requests, units),
            )| {
                row![
                    month,
                    workspace.0,
                    subscriber,
                    bucket,
                    outcome,
                    workspace.1,
                    requests,
                    units
                ]
            },
        );
        let add = "ON CONFLICT (month, workspace_id, subscriber, quota_bucket, billing_outcome) DO UPDATE SET \
                   requests = billing.requests + excluded.requests, billable_units = billing.billable_units + excluded.billable_units";
        self.insert("billing", rows.collect(), add).await
    }

    /// For one workspace, or for all that there have been.
    pub async fn bills(
        &mut self,
        month: Timestamp,
        workspace: Option<WorkspaceId>,
    ) -> Result<Vec<BillingItem>> {
        let query =
            sql("SELECT * FROM billing WHERE month = ? AND (requests > 0 OR billable_units > 0)")
                .bind(month);
        let query = query.filter(" AND workspace_id = ?", workspace);
        let item = |row: &Row| {
            let (workspace, subscriber): (String, String) =
                (row.get("workspace")?, row.get("subscriber")?);
            let (billed_party, billed_to) = if subscriber.is_empty() {
                (Party::Workspace, workspace.clone())
            } else {
                (Party::Subscriber, subscriber)
            };
            Ok(BillingItem {
                workspace,
                billed_to,
                billed_party,
                quota_bucket: row.get("quota_bucket")?,
                billing_outcome: row.get("billing_outcome")?,
                requests: row.get("requests")?,
                billable_units: row.get("billable_units")?,
            })
        };
        self.all(
            query.push(
                " ORDER BY workspace, workspace_id, subscriber, quota_bucket, billing_outcome",
            ),
            item,
        )
        .await
    }

    /// Deletes some of the days before `cutoff`, and returns how many.
    pub async fn expire_days(&mut self, cutoff: Timestamp) -> Result<u64> {
        let query = sql(
            "DELETE FROM usage_days WHERE (day, workspace_id, key_id) IN \
                         (SELECT day, workspace_id, key_id FROM usage_days WHERE day < ? LIMIT 5000)",
        );
        self.run(query.bind(cutoff)).await
    }

    pub async fn expire_bills(&mut self, before_month: Timestamp) -> Result<()> {
        self.run(sql("DELETE FROM billing WHERE month < ?").bind(before_month))
            .await
            .map(drop)
    }
}
