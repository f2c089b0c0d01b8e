//! Copies an embedded database into an empty PostgreSQL one, in one transaction.

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, SqlitePool};

use super::bulk::NamedRow;
use super::query::sql;
use super::values::{Arg, Row};
use super::{Backend, Result, Store, StoreError, Tx};
use crate::model::change::CacheTag;

/// Parents come before their children. `counters` stays behind, since a fleet counts in Redis.
/// SQLite has no deltas.
const TABLES: &[&str] = &[
    "plans",
    "orgs",
    "workspaces",
    "retired_names",
    "sites",
    "roles",
    "subscribers",
    "keys",
    // After `keys`, whose triggers would mark every block stale.
    "key_blocks",
    "key_secrets",
    "former_secrets",
    "audit",
    "key_activity",
    "usage_days",
    "usage_totals",
    "billing",
    "meter_days",
    "former_billing_days",
    "former_plans",
    "former_prices",
    "former_workspaces",
    "usage_requests",
    "usage_erasures",
    "deferred_counts",
    "usage_seen",
    "usage_streams",
    "usage_dead_letters",
    "profiles",
    "default_profiles",
    "submissions",
    "console_sessions",
    "webhook_deliveries",
    "credit_balances",
    "credit_ledger",
    "credit_grants",
];
const ROWS_PER_BATCH: usize = 2_000;

impl Store {
    /// Both databases must be migrated. Returns how many rows each table had.
    pub async fn copy_from(&self, source: &Self) -> Result<Vec<(&'static str, usize)>> {
        let (Backend::Postgres(_), Backend::Sqlite(sqlite)) = (&self.0, &source.0) else {
            return Err(StoreError::BadUrl(
                "`--from` needs a PostgreSQL database to copy into".into(),
            ));
        };
        let mut tx = self.begin_admin_write().await?;
        // Every admin's write is audited, so a database without entries has never been used.
        if tx.exists(sql("SELECT id FROM audit")).await? {
            return Err(StoreError::NotEmpty);
        }
        // The source's rows replace those that the migrations or a first start have made.
        tx.execute_script(
            "SET LOCAL idle_in_transaction_session_timeout = 0; \
             DELETE FROM orgs; DELETE FROM plans; DELETE FROM former_secrets",
        )
        .await?;
        let secret = source.read().await?.installation_secret().await?;
        tx.execute(sql("UPDATE installation SET secret = ?").bind(secret))
            .await?;

        let days = source.read().await?.days_with_requests().await?;
        for day in days {
            tx.add_partition(day).await?;
        }
        let mut copied = Vec::new();
        for &table in TABLES {
            let rows = copy_table(&sqlite.readers, &mut tx, table).await?;
            copied.push((table, rows));
        }
        tx.execute_script(
            "SELECT setval(pg_get_serial_sequence('audit', 'id'), max(id)) FROM audit; \
             ANALYZE keys, key_secrets",
        )
        .await?;
        tx.commit_change(&[CacheTag::Everything]).await?;
        Ok(copied)
    }
}

/// Copies the columns that PostgreSQL's table has, by name. Returns the number of rows.
async fn copy_table(source: &SqlitePool, target: &mut Tx, table: &str) -> Result<usize> {
    let columns = load_columns(target, table).await?;
    let names: Vec<&str> = columns.iter().map(|column| column.name.as_str()).collect();
    let select = format!("SELECT {} FROM {table}", names.join(", "));
    let mut batches = sqlx::query(AssertSqlSafe(select))
        .fetch(source)
        .try_chunks(ROWS_PER_BATCH);
    let mut count = 0;
    while let Some(batch) = batches.try_next().await.map_err(|failure| failure.1)? {
        count += batch.len();
        let mut rows = Vec::with_capacity(batch.len());
        for row in batch {
            let row = Row::Sqlite(row);
            let values: Vec<Arg> = columns
                .iter()
                .map(|column| column.read(&row))
                .collect::<Result<_>>()?;
            rows.push(NamedRow {
                columns: &names,
                values,
            });
        }
        target.insert(table, rows).await?;
    }
    Ok(count)
}

struct TargetColumn {
    name: String,
    postgres_type: String,
}

impl TargetColumn {
    fn read(&self, row: &Row) -> Result<Arg> {
        match self.postgres_type.as_str() {
            "bigint" => row.raw(&self.name).map(Arg::Int),
            "boolean" => row.raw(&self.name).map(Arg::Bool),
            "bytea" => row.raw(&self.name).map(Arg::Bytes),
            _ => row.raw(&self.name).map(Arg::Text),
        }
    }
}

async fn load_columns(target: &mut Tx, table: &str) -> Result<Vec<TargetColumn>> {
    let query = sql(
        "SELECT attname::text AS name, format_type(atttypid, NULL) AS postgres_type \
         FROM pg_attribute WHERE attrelid = ?::regclass AND attnum > 0 AND NOT attisdropped \
         ORDER BY attnum",
    )
    .bind(table);
    let read_column = |row: &Row| {
        Ok(TargetColumn {
            name: row.get("name")?,
            postgres_type: row.get("postgres_type")?,
        })
    };
    target.fetch_all(query, read_column).await
}
