//! What batches add to the rollups and the bills.
//!
//! On PostgreSQL a batch only appends rows, so replicas never wait for each other's. A sweep later
//! folds them into the totals, which costs one update for a dozen deltas. Replicas share a sweep by
//! claiming ranges of it. A row is added in the transaction that deletes it, so neither a lost
//! claim nor an overlap changes a sum.
//!
//! SQLite has one writer, which adds to the totals at once.

use std::collections::BTreeMap;
use std::time::Duration;

use super::billing::{ADD_TO_BILL, BILL_LINE};
use super::bulk::NamedRow;
use super::query::{SqlQuery, sql};
use super::usage::{day_row, read_day};
use super::values::{Bind, Row};
use super::{ActivitySpan, DayId, DayRow, Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::summary::Summary;

/// From the end of one sweep to the start of the next.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
const ROWS_PER_RANGE: u64 = 2_000;

/// What one batch adds to one credential's day.
#[derive(Debug)]
pub struct DayDelta {
    pub id: DayId,
    pub row: DayRow,
    pub activity: ActivitySpan,
}

#[derive(Debug, Clone, Copy)]
pub enum DeltaTable {
    Usage,
    Billing,
}

impl DeltaTable {
    fn name(self) -> &'static str {
        match self {
            Self::Usage => "usage_deltas",
            Self::Billing => "billing_deltas",
        }
    }

    /// The column that follows the workspace in its index.
    fn name_column(self) -> &'static str {
        match self {
            Self::Usage => "key_id",
            Self::Billing => "subscriber",
        }
    }
}

/// A place in the index of a table of deltas: a workspace, and a credential or a subscriber.
pub type DeltaKey = (WorkspaceId, String);

/// `None` is the start or the end of the table.
#[derive(Debug, Clone)]
pub struct DeltaRange {
    pub table: DeltaTable,
    /// Narrows it to one.
    pub workspace: Option<WorkspaceId>,
    pub after: Option<DeltaKey>,
    pub last: Option<DeltaKey>,
}

impl DeltaRange {
    /// Appends `FROM` and `WHERE`. PostgreSQL ends a scan by a pair of columns only where the
    /// first one changes, so within one workspace the bounds are on the name alone.
    fn push_to(&self, query: SqlQuery) -> SqlQuery {
        let name = self.table.name_column();
        let workspace = match (&self.after, &self.last) {
            (Some((first, _)), Some((last, _))) if first == last => Some(*first),
            _ => self.workspace,
        };
        let mut query = query
            .push(&format!(" FROM {} WHERE TRUE", self.table.name()))
            .push_if_some(" AND workspace_id = ?", workspace);
        for (operator, bound) in [(">", &self.after), ("<=", &self.last)] {
            let Some((bound_workspace, bound_name)) = bound else {
                continue;
            };
            query = if workspace.is_some() {
                query.push(&format!(" AND {name} {operator} ?"))
            } else {
                let pair = format!(" AND (workspace_id, {name}) {operator} (?, ?)");
                query.push(&pair).bind(bound_workspace)
            };
            query = query.bind(bound_name);
        }
        query
    }
}

pub struct Claim {
    pub range: DeltaRange,
    /// The sweep has lasted longer than the pause between two.
    pub is_late: bool,
}

fn read_delta(row: &Row) -> Result<DayDelta> {
    let (id, day) = read_day(row)?;
    Ok(DayDelta {
        id,
        row: day,
        activity: ActivitySpan {
            first: row.get("first_used_at")?,
            last: row.get("last_used_at")?,
        },
    })
}

impl Tx {
    pub async fn add_usage(&mut self, deltas: Vec<DayDelta>) -> Result<()> {
        if !self.is_postgres() {
            return self.add_to_totals(deltas).await;
        }
        let Some(first) = deltas.first() else {
            return Ok(());
        };
        let day_columns = day_row(&first.id, &first.row).columns;
        let columns = [day_columns, &["first_used_at", "last_used_at"]].concat();
        let mut rows = Vec::with_capacity(deltas.len());
        for delta in deltas {
            let span = [delta.activity.first.to_arg(), delta.activity.last.to_arg()];
            let day = day_row(&delta.id, &delta.row);
            rows.push(NamedRow {
                columns: &columns,
                values: day.values.into_iter().chain(span),
            });
            self.pace.rest().await;
        }
        self.insert("usage_deltas", rows).await
    }

    async fn add_to_totals(&mut self, deltas: Vec<DayDelta>) -> Result<()> {
        let mut days: BTreeMap<DayId, DayRow> = BTreeMap::new();
        let mut activity: BTreeMap<(WorkspaceId, String), ActivitySpan> = BTreeMap::new();
        for delta in deltas {
            activity
                .entry((delta.id.workspace, delta.id.credential.clone()))
                .or_insert(delta.activity)
                .merge(delta.activity);
            // The use of a route that is not tracked adds to no day.
            if delta.row.summary != Summary::default() {
                days.entry(delta.id).or_default().merge(delta.row);
            }
        }
        self.add_to_days(days).await?;
        self.record_activity(&activity).await
    }

    /// Takes the next range of a sweep. `None` if no sweep is due, or another replica is claiming.
    /// For PostgreSQL only.
    pub async fn claim_deltas(&mut self, table: DeltaTable) -> Result<Option<Claim>> {
        let interval_ms = SWEEP_INTERVAL.as_millis() as i64;
        let query = sql("SELECT after_workspace, after_name, \
             due_at + ? * interval '1 millisecond' < now() AS is_late \
             FROM delta_sweeps WHERE deltas = ? AND due_at <= now() FOR UPDATE SKIP LOCKED")
        .bind(interval_ms)
        .bind(table.name());
        let Some(sweep) = self.fetch_rows(query).await?.pop() else {
            return Ok(None);
        };
        let after_workspace: Option<WorkspaceId> = sweep.get("after_workspace")?;
        let after = after_workspace.zip(sweep.get("after_name")?);
        let range = self.delta_range(table, None, after).await?;

        let (last_workspace, last_name) = range.last.clone().unzip();
        let mut advance = sql("UPDATE delta_sweeps SET after_workspace = ?, after_name = ?")
            .bind(last_workspace)
            .bind(last_name);
        if range.last.is_none() {
            advance = advance
                .push(", due_at = now() + ? * interval '1 millisecond'")
                .bind(interval_ms);
        }
        self.execute(advance.push(" WHERE deltas = ?").bind(table.name()))
            .await?;
        Ok(Some(Claim {
            range,
            is_late: sweep.get("is_late")?,
        }))
    }

    /// The range of the next few thousand rows.
    pub async fn delta_range(
        &mut self,
        table: DeltaTable,
        workspace: Option<WorkspaceId>,
        after: Option<DeltaKey>,
    ) -> Result<DeltaRange> {
        let mut range = DeltaRange {
            table,
            workspace,
            after,
            last: None,
        };
        self.prefer_indexes().await?;
        let name = table.name_column();
        let query = range
            .push_to(sql(format!("SELECT workspace_id, {name} AS name")))
            .push(&format!(" ORDER BY workspace_id, {name} LIMIT 1 OFFSET ?"))
            .bind(ROWS_PER_RANGE);
        let read_key = |row: &Row| Ok((row.get("workspace_id")?, row.get("name")?));
        range.last = self.fetch_optional(query, read_key).await?;
        Ok(range)
    }

    /// The caller holds the ingest lock.
    pub async fn fold_deltas(&mut self, range: &DeltaRange) -> Result<()> {
        self.prefer_indexes().await?;
        match range.table {
            DeltaTable::Usage => {
                // First, or the fold and a workspace's deletion could each wait for the other.
                let of_range = sql("SELECT id FROM workspaces WHERE id IN (SELECT workspace_id");
                let lock = range
                    .push_to(of_range)
                    .push(") ")
                    .push(self.row_lock("FOR KEY SHARE"));
                self.execute(lock).await?;
                let take = range.push_to(sql("DELETE")).push(" RETURNING *");
                let deltas = self.fetch_all(take, read_delta).await?;
                self.add_to_totals(deltas).await
            }
            DeltaTable::Billing => {
                let fold = range.push_to(sql("WITH taken AS (DELETE")).push(&format!(
                    " RETURNING *) INSERT INTO billing ({BILL_LINE}, period_end, workspace, \
                     requests, billable_units) SELECT {BILL_LINE}, max(period_end), max(workspace), \
                     sum(requests), sum(billable_units) FROM taken \
                     GROUP BY {BILL_LINE} ORDER BY {BILL_LINE} ON CONFLICT ({BILL_LINE}) {ADD_TO_BILL}"
                ));
                self.execute(fold).await
            }
        }
    }
}
