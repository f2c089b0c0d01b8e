//! A transaction on either database, and the ways to run a query in it.

use std::borrow::Cow;

use sqlx::{AssertSqlSafe, Executor};

use super::query::SqlQuery;
use super::sqlite::SqliteHandle;
use super::values::Row;
use super::{Pace, Result, postgres};
use crate::model::key::Key;
use crate::model::names::WorkspaceId;

pub(super) enum TxConnection {
    Sqlite(SqliteHandle),
    Postgres(postgres::Transaction),
}

/// A transaction. Dropping it rolls it back.
pub struct Tx {
    pub(super) connection: TxConnection,
    /// The workspace to which it is confined.
    confined_to: Option<WorkspaceId>,
    /// Each key that it has written other than to revoke it, as it was written.
    pub(super) written_keys: Vec<Key>,
    /// Of its bulk work in this process, which includes SQLite's.
    pub(super) pace: Pace,
}

impl Tx {
    pub(super) fn new(connection: TxConnection) -> Self {
        Self {
            connection,
            confined_to: None,
            written_keys: Vec::new(),
            pace: Pace::flat_out(),
        }
    }

    pub fn set_pace(&mut self, pace: Pace) {
        self.pace = pace.resumed();
    }

    /// For long work of the caller's own within the transaction.
    pub async fn rest(&mut self) {
        self.pace.rest().await;
    }

    pub(super) fn is_postgres(&self) -> bool {
        matches!(self.connection, TxConnection::Postgres(_))
    }

    /// For a write that walks a table in ranges. While its statistics lag, PostgreSQL would scan or
    /// sort the whole table for each.
    pub(super) async fn prefer_indexes(&mut self) -> Result<()> {
        if self.is_postgres() {
            self.execute_script("SET LOCAL enable_sort = off; SET LOCAL enable_seqscan = off")
                .await?;
        }
        Ok(())
    }

    /// The clause, or nothing on SQLite, whose one writer needs no locks on rows.
    pub(super) fn row_lock(&self, clause: &'static str) -> &'static str {
        if self.is_postgres() { clause } else { "" }
    }

    /// Has PostgreSQL's row-level security hide every other workspace's rows, or with `None` show
    /// them again. Returns the earlier confinement. SQLite hides nothing, so a query must still
    /// name its workspace.
    pub async fn confine(&mut self, workspace: Option<WorkspaceId>) -> Result<Option<WorkspaceId>> {
        if self.is_postgres() {
            let scope = workspace.map_or("all".into(), |id| id.0.to_string());
            self.execute_script(format!("SET LOCAL keyward.scope = '{scope}'"))
                .await?;
        }
        Ok(std::mem::replace(&mut self.confined_to, workspace))
    }

    pub async fn commit(self) -> Result<()> {
        match self.connection {
            TxConnection::Sqlite(handle) => handle.commit().await,
            TxConnection::Postgres(transaction) => transaction.commit().await,
        }
    }

    pub(super) async fn execute(&mut self, query: SqlQuery) -> Result<()> {
        self.execute_and_count(query).await?;
        Ok(())
    }

    /// Returns how many rows it changed.
    pub(super) async fn execute_and_count(&mut self, query: SqlQuery) -> Result<u64> {
        match &mut self.connection {
            TxConnection::Sqlite(handle) => {
                let done = query.into_sqlite()?.execute(handle.connection()).await?;
                Ok(done.rows_affected())
            }
            TxConnection::Postgres(transaction) => {
                let query = query.into_postgres()?;
                let done = transaction
                    .run(|connection| Box::pin(query.execute(connection)))
                    .await?;
                Ok(done.rows_affected())
            }
        }
    }

    /// Runs any number of statements that have no placeholders.
    pub(super) async fn execute_script(
        &mut self,
        script: impl Into<Cow<'static, str>>,
    ) -> Result<()> {
        let script = sqlx::raw_sql(AssertSqlSafe(script.into()));
        match &mut self.connection {
            TxConnection::Sqlite(handle) => {
                handle.connection().execute(script).await?;
            }
            TxConnection::Postgres(transaction) => {
                transaction
                    .run(|connection| connection.execute(script))
                    .await?;
            }
        }
        Ok(())
    }

    pub(super) async fn fetch_rows(&mut self, query: SqlQuery) -> Result<Vec<Row>> {
        match &mut self.connection {
            TxConnection::Sqlite(handle) => {
                let rows = query.into_sqlite()?.fetch_all(handle.connection()).await?;
                Ok(rows.into_iter().map(Row::Sqlite).collect())
            }
            TxConnection::Postgres(transaction) => {
                let query = query.into_postgres()?;
                let rows = transaction
                    .run(|connection| Box::pin(query.fetch_all(connection)))
                    .await?;
                Ok(rows.into_iter().map(Row::Postgres).collect())
            }
        }
    }

    pub(super) async fn fetch_all<T>(
        &mut self,
        query: SqlQuery,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.fetch_rows(query).await?.iter().map(read).collect()
    }

    pub(super) async fn fetch_optional<T>(
        &mut self,
        query: SqlQuery,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        self.fetch_rows(query).await?.first().map(read).transpose()
    }

    pub(super) async fn fetch_one(&mut self, query: SqlQuery) -> Result<Row> {
        let row = self.fetch_rows(query).await?.pop();
        Ok(row.ok_or(sqlx::Error::RowNotFound)?)
    }

    pub(super) async fn exists(&mut self, query: SqlQuery) -> Result<bool> {
        let rows = self.fetch_rows(query.push(" LIMIT 1")).await?;
        Ok(!rows.is_empty())
    }
}
