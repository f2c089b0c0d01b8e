//! The ledger of credits, and the grants that have been asked for.

use serde_json::Value;

use super::bulk::row;
use super::query::sql;
use super::values::{Row, to_json};
use super::{BalanceFilter, Result, Tx};
use crate::model::credits::{BalanceRecord, GrantedCredits, Holder, LedgerEntry, Movement};
use crate::model::meter::MeterName;
use crate::model::names::WorkspaceId;
use crate::model::page::{Page, PageQuery};

/// What a grant is found by when it is repeated.
#[derive(Clone, Copy)]
pub struct GrantKey<'a> {
    pub workspace: WorkspaceId,
    pub by_admin_token: bool,
    pub idempotency_key: &'a str,
}

fn read_entry(row: &Row) -> Result<LedgerEntry> {
    Ok(LedgerEntry {
        id: row.get("id")?,
        holder: row.get("holder")?,
        meter: row.get("meter")?,
        r#type: row.get("type")?,
        amount: row.get("amount")?,
        at: row.get("at")?,
        grant_id: row.get("grant_id")?,
        note: row.get("note")?,
    })
}

impl Tx {
    /// Use is added to its day's entry. Each balance may have one movement of that kind.
    pub async fn add_to_ledger(&mut self, movements: &[(&BalanceRecord, &Movement)]) -> Result<()> {
        let rows = movements.iter().map(|(record, movement)| {
            row! {
                "workspace_id" => record.workspace_id,
                "id" => uuid::Uuid::now_v7().to_string(),
                "balance_id" => record.id,
                "holder" => record.holder,
                "meter" => record.meter,
                "type" => movement.r#type,
                "amount" => movement.amount,
                "at" => movement.at,
                "grant_id" => movement.grant_id,
                "note" => movement.note,
            }
        });
        let add = "ON CONFLICT (balance_id, at) WHERE type = 'use' \
             DO UPDATE SET amount = credit_ledger.amount + excluded.amount";
        self.upsert("credit_ledger", rows.collect(), add).await
    }

    /// Newest first.
    pub async fn ledger(
        &mut self,
        filter: &BalanceFilter,
        page: &PageQuery,
    ) -> Result<Page<LedgerEntry>> {
        let select =
            sql("SELECT id, holder, meter, type, amount, at, grant_id, note FROM credit_ledger");
        let query = filter
            .push_to(select)
            .push_if_some(" AND id < ?", page.after())
            .push(" ORDER BY id DESC LIMIT ?")
            .bind(page.fetch_limit());
        let entries = self.fetch_all(query, read_entry).await?;
        Ok(page.paginate(entries, |entry| entry.id.clone()))
    }

    pub async fn balance_of_grant(
        &mut self,
        workspace: WorkspaceId,
        id: &str,
    ) -> Result<Option<(Holder, MeterName)>> {
        let query = sql(
            "SELECT holder, meter FROM credit_ledger WHERE workspace_id = ? AND grant_id = ? AND type = 'grant'",
        );
        let read = |row: &Row| Ok((row.get("holder")?, row.get("meter")?));
        self.fetch_optional(query.bind(workspace).bind(id), read)
            .await
    }

    /// What was asked for under this key, and what was answered.
    pub async fn earlier_grant(
        &mut self,
        key: GrantKey<'_>,
    ) -> Result<Option<(Value, GrantedCredits)>> {
        let query = sql("SELECT request, answer FROM credit_grants \
             WHERE workspace_id = ? AND by_admin_token = ? AND idempotency_key = ?")
        .bind(key.workspace)
        .bind(key.by_admin_token)
        .bind(key.idempotency_key);
        self.fetch_optional(query, |row| Ok((row.json("request")?, row.json("answer")?)))
            .await
    }

    pub async fn remember_grant(
        &mut self,
        key: GrantKey<'_>,
        request: &Value,
        answer: &GrantedCredits,
    ) -> Result<()> {
        let row = row! {
            "workspace_id" => key.workspace,
            "by_admin_token" => key.by_admin_token,
            "idempotency_key" => key.idempotency_key,
            "request" => to_json(request),
            "answer" => to_json(answer),
        };
        self.insert("credit_grants", vec![row]).await
    }
}
