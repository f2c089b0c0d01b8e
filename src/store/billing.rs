//! Monthly bills. A bill outlives its workspace.

use std::collections::BTreeMap;

use super::bulk::row;
use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;
use crate::model::usage::{BillingItem, Party};

/// Names one line of a bill.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BillId<'a> {
    pub month: Timestamp,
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

fn read_billing_item(row: &Row) -> Result<BillingItem> {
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
    })
}

impl Tx {
    pub async fn add_to_bills(&mut self, bills: &BTreeMap<BillId<'_>, BillDelta>) -> Result<()> {
        let rows = bills.iter().map(|(id, delta)| {
            row! {
                "month" => id.month,
                "workspace_id" => id.workspace,
                "subscriber" => id.subscriber,
                "quota_bucket" => id.bucket,
                "billing_outcome" => id.outcome,
                "workspace" => id.workspace_slug,
                "requests" => delta.requests,
                "billable_units" => delta.units,
            }
        });
        let add = "ON CONFLICT (month, workspace_id, subscriber, quota_bucket, billing_outcome) \
             DO UPDATE SET requests = billing.requests + excluded.requests, \
             billable_units = billing.billable_units + excluded.billable_units";
        self.upsert("billing", rows.collect(), add).await
    }

    /// For one workspace, or for all that there have been.
    pub async fn bills(
        &mut self,
        month: Timestamp,
        workspace: Option<WorkspaceId>,
    ) -> Result<Vec<BillingItem>> {
        let query = sql(
            "SELECT workspace, subscriber, quota_bucket, billing_outcome, requests, billable_units \
             FROM billing WHERE month = ? AND (requests > 0 OR billable_units > 0)",
        )
        .bind(month)
        .push_if_some(" AND workspace_id = ?", workspace)
        .push(" ORDER BY workspace, workspace_id, subscriber, quota_bucket, billing_outcome");
        self.fetch_all(query, read_billing_item).await
    }

    pub async fn expire_bills(&mut self, before_month: Timestamp) -> Result<()> {
        let query = sql("DELETE FROM billing WHERE month < ?").bind(before_month);
        self.execute(query).await
    }
}
