//! Bills, each for one period of a workspace. A bill outlives its workspace.

use std::collections::{BTreeMap, HashMap};

use super::bulk::row;
use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::billing_day::BillingSchedule;
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, Timestamp};
use crate::model::usage::{BillingItem, Party};

pub(super) const BILL_LINE: &str = "month, workspace_id, subscriber, quota_bucket, billing_outcome";
pub(super) const ADD_TO_BILL: &str = "DO UPDATE SET period_end = excluded.period_end, \
     requests = billing.requests + excluded.requests, \
     billable_units = billing.billable_units + excluded.billable_units";

/// Names one line of a bill.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BillId<'a> {
    pub period_start: Timestamp,
    /// `None` for a calendar month.
    pub period_end: Option<Timestamp>,
    pub workspace: WorkspaceId,
    /// Stored with the line, to name a workspace that has been deleted.
    pub workspace_slug: &'a str,
    /// Empty where the workspace itself is billed.
    pub subscriber: &'a str,
    pub bucket: Bucket,
    pub outcome: BillingOutcome,
}

/// What to add to one line of a bill.
#[derive(Debug, Default, Clone, Copy)]
pub struct BillDelta {
    pub requests: u64,
    /// Negative where a stream turns out shorter than it was billed for.
    pub units: i64,
}

/// Which periods a bill is for.
#[derive(Debug, Clone, Copy)]
pub enum BillPeriods {
    /// Those that begin in the calendar month of this time: one, or two after a new billing day.
    BeginningIn(Timestamp),
    /// The one that holds this time.
    Around(Timestamp),
}

fn read_billing_item(row: &Row) -> Result<BillingItem> {
    let period_end: Option<Timestamp> = row.get("period_end")?;
    let period_start = match period_end {
        Some(_) => Some(row.get("month")?),
        None => None,
    };
    let workspace: String = row.get("workspace")?;
    let subscriber: String = row.get("subscriber")?;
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
        period_start,
        period_end,
    })
}

impl Tx {
    /// On PostgreSQL it appends [deltas](super::deltas).
    pub async fn add_to_bills(&mut self, bills: &BTreeMap<BillId<'_>, BillDelta>) -> Result<()> {
        let rows = bills.iter().map(|(id, delta)| {
            row! {
                "month" => id.period_start,
                "period_end" => id.period_end,
                "workspace_id" => id.workspace,
                "subscriber" => id.subscriber,
                "quota_bucket" => id.bucket,
                "billing_outcome" => id.outcome,
                "workspace" => id.workspace_slug,
                "requests" => delta.requests,
                "billable_units" => delta.units,
            }
        });
        if self.is_postgres() {
            return self.insert("billing_deltas", rows.collect()).await;
        }
        let add = format!("ON CONFLICT ({BILL_LINE}) {ADD_TO_BILL}");
        self.upsert("billing", rows.collect(), &add).await
    }

    /// For one workspace, or for all that there have been. Each period has its own lines.
    pub async fn bills(
        &mut self,
        periods: BillPeriods,
        workspace: Option<WorkspaceId>,
    ) -> Result<Vec<BillingItem>> {
        const LINE: &str =
            "workspace, workspace_id, month, subscriber, quota_bucket, billing_outcome";
        let query = sql(format!(
            "SELECT {LINE}, max(period_end) AS period_end, \
             CAST(sum(requests) AS BIGINT) AS requests, \
             CAST(sum(billable_units) AS BIGINT) AS billable_units FROM billing_sums WHERE month IN "
        ));
        let query = match periods {
            BillPeriods::BeginningIn(month) => {
                let (start, end) = month.month_bounds();
                query.push_list(&midnights(start, end))
            }
            BillPeriods::Around(now) => query
                .push_list(&midnights(now.floor(DAY).plus(-31 * DAY), now.plus(1)))
                .push(" AND (period_end > ? OR period_end IS NULL AND month = ?)")
                .bind(now)
                .bind(now.month_bounds().0),
        };
        let query = query
            .push_if_some(" AND workspace_id = ?", workspace)
            .push(&format!(
                " GROUP BY {LINE} HAVING sum(requests) > 0 OR sum(billable_units) > 0 \
                 ORDER BY {LINE}"
            ));
        self.fetch_all(query, read_billing_item).await
    }

    /// Deletes the bills of the periods that had ended by `cutoff`.
    pub async fn expire_bills(&mut self, cutoff: Timestamp) -> Result<()> {
        let query = sql("DELETE FROM billing WHERE month < ? AND coalesce(period_end, 0) <= ?")
            .bind(cutoff.month_bounds().0)
            .bind(cutoff);
        self.execute(query).await
    }

    /// Call it before the workspace is deleted.
    pub(super) async fn keep_former_billing_days(&mut self, workspace: WorkspaceId) -> Result<()> {
        let query = sql(
            "INSERT INTO former_billing_days (former_owner, billing_days) \
             SELECT id, billing_days FROM workspaces WHERE id = ? AND billing_days <> '[]'",
        );
        self.execute(query.bind(workspace)).await
    }

    /// The schedules of those of these workspaces, stored or deleted, that have had a billing day.
    pub async fn billing_schedules(
        &mut self,
        workspaces: &[WorkspaceId],
    ) -> Result<HashMap<WorkspaceId, BillingSchedule>> {
        let statement = "WITH wanted (id) AS ({rows}) \
             SELECT id, billing_days FROM workspaces \
             WHERE id IN (SELECT id FROM wanted) AND billing_days <> '[]' \
             UNION ALL SELECT former_owner, billing_days FROM former_billing_days \
             WHERE former_owner IN (SELECT id FROM wanted)";
        let wanted = workspaces.iter().map(|id| row! { "id" => id });
        let found = self.fetch_bulk(statement, wanted.collect()).await?;
        let read = |row: &Row| Ok((row.get("id")?, row.json("billing_days")?));
        found.iter().map(read).collect()
    }
}

/// Where a period may start. Unlike a range, a list lets the index narrow by workspace too.
pub(super) fn midnights(first: Timestamp, end: Timestamp) -> Vec<Timestamp> {
    let days = (first.0..end.0).step_by(DAY as usize);
    days.map(Timestamp).collect()
}
