//! The balances of prepaid credits.

use super::bulk::row;
use super::query::{SqlQuery, sql};
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::billing_day::BillingSchedule;
use crate::model::credits::{BalanceId, BalanceRecord, Holder, HolderKinds};
use crate::model::meter::MeterName;
use crate::model::names::{Slug, WorkspaceId};
use crate::model::page::{Page, PageQuery};
use crate::model::time::Timestamp;

const SELECT_BALANCES: &str = "SELECT id, workspace_id, holder, meter, state FROM credit_balances";

/// Some of one workspace's balances.
pub struct BalanceFilter {
    pub workspace: WorkspaceId,
    pub holder: Option<Holder>,
    pub meter: Option<MeterName>,
}

impl BalanceFilter {
    /// Appends `WHERE`.
    pub(super) fn push_to(&self, query: SqlQuery) -> SqlQuery {
        query
            .push(" WHERE workspace_id = ?")
            .bind(self.workspace)
            .push_if_some(" AND holder = ?", self.holder.as_ref())
            .push_if_some(" AND meter = ?", self.meter.as_ref())
    }
}

/// A balance that the transaction may change, with what that needs of its workspace.
pub struct LockedBalance {
    pub record: BalanceRecord,
    pub workspace: Slug,
    pub schedule: BillingSchedule,
}

fn read_balance(row: &Row) -> Result<BalanceRecord> {
    Ok(BalanceRecord {
        id: row.get("id")?,
        workspace_id: row.get("workspace_id")?,
        holder: row.get("holder")?,
        meter: row.get("meter")?,
        balance: row.json("state")?,
    })
}

impl Tx {
    pub async fn holder_kinds(&mut self, workspace: WorkspaceId) -> Result<HolderKinds> {
        // `;` is the character after `:`.
        let any = "EXISTS (SELECT 1 FROM credit_balances WHERE workspace_id = ? AND holder";
        let query = sql(format!(
            "SELECT {any} = 'workspace') AS own, \
             {any} BETWEEN 'subscriber:' AND 'subscriber;') AS subscribers, \
             {any} BETWEEN 'key:' AND 'key;') AS keys"
        ));
        let row = self
            .fetch_one(query.bind(workspace).bind(workspace).bind(workspace))
            .await?;
        Ok(HolderKinds {
            workspace: row.get("own")?,
            subscribers: row.get("subscribers")?,
            keys: row.get("keys")?,
        })
    }

    pub async fn balances_of(
        &mut self,
        workspace: WorkspaceId,
        holder: &Holder,
    ) -> Result<Vec<BalanceRecord>> {
        let query = sql(SELECT_BALANCES).push(" WHERE workspace_id = ? AND holder = ?");
        self.fetch_all(query.bind(workspace).bind(holder), read_balance)
            .await
    }

    /// The workspace's own come first, and then those of subscribers and of keys.
    pub async fn balances(
        &mut self,
        filter: &BalanceFilter,
        page: &PageQuery,
    ) -> Result<Page<BalanceRecord>> {
        let mut query = filter.push_to(sql(SELECT_BALANCES));
        if let Some(cursor) = page.after() {
            let (holder, meter) = cursor.split_once('/').unwrap_or_default();
            query = query
                .push(" AND (holder, meter) < (?, ?)")
                .bind(holder)
                .bind(meter);
        }
        let query = query
            .push(" ORDER BY holder DESC, meter DESC LIMIT ?")
            .bind(page.fetch_limit());
        let balances = self.fetch_all(query, read_balance).await?;
        Ok(page.paginate(balances, |last| format!("{}/{}", last.holder, last.meter)))
    }

    pub async fn balances_by_id(&mut self, ids: &[BalanceId]) -> Result<Vec<BalanceRecord>> {
        let query = sql(SELECT_BALANCES).push(" WHERE id IN ").push_list(ids);
        self.fetch_all(query, read_balance).await
    }

    /// Some of those whose expiry or refill has come.
    pub async fn due_balances(&mut self, now: Timestamp, limit: u64) -> Result<Vec<BalanceId>> {
        let query = sql("SELECT id FROM credit_balances WHERE due_at <= ? ORDER BY due_at LIMIT ?");
        self.fetch_all(query.bind(now).bind(limit), |row| row.get("id"))
            .await
    }

    /// The one that the filter names, locked until the transaction ends.
    pub async fn lock_balance(&mut self, filter: &BalanceFilter) -> Result<Option<BalanceRecord>> {
        let query = filter
            .push_to(sql(SELECT_BALANCES))
            .push(" ")
            .push(self.row_lock("FOR UPDATE"));
        self.fetch_optional(query, read_balance).await
    }

    /// Leaves out those that another transaction has, or whose workspace is being deleted. So it
    /// never waits, and cannot deadlock.
    pub async fn lock_free_balances(&mut self, ids: &[BalanceId]) -> Result<Vec<LockedBalance>> {
        let query = sql(
            "SELECT b.id, b.workspace_id, b.holder, b.meter, b.state, w.slug, w.billing_days \
             FROM credit_balances b JOIN workspaces w ON w.id = b.workspace_id WHERE b.id IN ",
        )
        .push_list(ids)
        .push(self.row_lock(" FOR KEY SHARE OF w SKIP LOCKED FOR UPDATE OF b SKIP LOCKED"));
        let read = |row: &Row| {
            Ok(LockedBalance {
                record: read_balance(row)?,
                workspace: row.get("slug")?,
                schedule: row.json("billing_days")?,
            })
        };
        self.fetch_all(query, read).await
    }

    /// Each must be new, or locked.
    pub async fn put_balances(&mut self, records: &[&BalanceRecord]) -> Result<()> {
        let rows = records.iter().map(|record| {
            row! {
                "id" => record.id,
                "workspace_id" => record.workspace_id,
                "holder" => record.holder,
                "meter" => record.meter,
                "balance" => record.balance.amount(),
                "due_at" => record.balance.due_at(),
                "state" => to_json(&record.balance),
            }
        });
        let replace = "ON CONFLICT (id) DO UPDATE \
             SET balance = excluded.balance, due_at = excluded.due_at, state = excluded.state";
        self.upsert("credit_balances", rows.collect(), replace)
            .await
    }

    pub async fn delete_balance(&mut self, id: BalanceId) -> Result<()> {
        self.execute(sql("DELETE FROM credit_balances WHERE id = ?").bind(id))
            .await
    }
}
