//! Copies an embedded database into an empty PostgreSQL one, in one transaction.

use futures_util::TryStreamExt;
use sqlx::AssertSqlSafe;

use super::sql::sql;
use super::values::{Arg, Row};
use super::{Backend, Result, Store, StoreError};
use crate::model::change::CacheTag;

/// Parents come before their children. `counters` stays behind, since a fleet counts in Redis.
const TABLES: &[&str] = &[
    "plans",
    "orgs",
    "workspaces",
    "retired_names",
    "sites",
    "roles",
    "subscribers",
    "keys",
    "key_secrets",
    "former_secrets",
    "audit",
    "key_activity",
    "usage_days",
    "billing",
    "usage_requests",
    "usage_seen",
    "usage_streams",
    "usage_dead_letters",
    "profiles",
    "default_profiles",
    "submissions",
];
const BATCH: usize = 2_000;

impl Store {
    /// Both databases must be migrated. Returns how many rows each table had.
    pub async fn copy_from(&self, source: &Self) -> Result<Vec<(&'static str, usize)>> {
        let (Backend::Postgres(_), Backend::Sqlite(sqlite)) = (&self.0, &source.0) else {
            return Err(StoreError::BadUrl(
                "`--from` needs a PostgreSQL database to copy into".into(),
            ));
        };
        let mut tx = self.change().await?;
        if tx.exists(sql("SELECT id FROM audit")).await? {
            return Err(StoreError::NotEmpty);
        }
        tx.script("SET LOCAL idle_in_transaction_session_timeout = 0; DELETE FROM orgs; DELETE FROM plans; DELETE FROM former_secrets").await?;
        let secret = source.read().await?.installation_secret().await?;
        tx.run(sql("UPDATE installation SET secret = ?").bind(secret))
            .await?;

        let days =
            sql("SELECT DISTINCT occurred_at / 86400000 * 86400000 AS day FROM usage_requests");
        for day in source.read().await?.all(days, |row| row.get("day")).await? {
            tx.add_partition(day).await?;
        }
        let mut copied = Vec::new();
        for &table in TABLES {
            let query = sql(
                "SELECT attname::text AS name, format_type(atttypid, NULL) AS kind FROM pg_attribute \
                             WHERE attrelid = ?::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
            );
            let columns: Vec<(String, String)> = tx
                .all(query.bind(table), |row| {
                    Ok((row.get("name")?, row.get("kind")?))
                })
                .await?;
            let mut rows = sqlx::query(AssertSqlSafe(format!("SELECT * FROM {table}")))
                .fetch(&sqlite.readers)
                .try_chunks(BATCH);
            let mut count = 0;
            while let Some(batch) = rows.try_next().await.map_err(|failure| failure.1)? {
                count += batch.len();
                let converted = batch
                    .into_iter()
                    .map(|row| cells(&Row::Sqlite(row), &columns))
                    .collect::<Result<Vec<_>>>()?;
                tx.insert(table, converted, "").await?;
            }
            copied.push((table, count));
        }
        tx.script(
            "SELECT setval(pg_get_serial_sequence('audit', 'id'), max(id)) FROM audit; ANALYZE keys, key_secrets",
        )
        .await?;
        tx.commit_change(&[CacheTag::Everything])
            .await
            .map(|_| copied)
    }
}

fn cells(row: &Row, columns: &[(String, String)]) -> Result<Vec<Arg>> {
    let cell = |(name, kind): &(String, String)| match kind.as_str() {
        "bigint" => row.raw(name).map(Arg::Int),
        "boolean" => row.raw(name).map(Arg::Bool),
        "bytea" => row.raw(name).map(Arg::Bytes),
        _ => row.raw(name).map(Arg::Text),
    };
    columns.iter().map(cell).collect()
}
