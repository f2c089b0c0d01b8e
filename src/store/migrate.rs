//! Brings a database up to this release's schema, in one transaction.

use super::query::sql;
use super::{Result, Store, StoreError};
use crate::model::time::Timestamp;

/// A migration for SQLite, and for PostgreSQL.
macro_rules! both {
    ($name:literal) => {
        [
            include_str!(concat!("../../migrations/sqlite/", $name)),
            include_str!(concat!("../../migrations/postgres/", $name)),
        ]
    };
}

/// A migration's version is its position, from 1. A released one is never edited.
const MIGRATIONS: &[[&str; 2]] = &[
    both!("0001_tenants_and_keys.sql"),
    both!("0002_usage.sql"),
    both!("0003_profiles.sql"),
    both!("0004_console.sql"),
    both!("0005_former_secrets.sql"),
];

impl Store {
    /// Returns how many migrations were applied.
    pub async fn migrate(&self) -> Result<usize> {
        let mut tx = self.write().await?;
        if tx.is_postgres() {
            // Replicas that start together take turns. The number spells "keyward".
            tx.execute_script(
                "SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock(30229394876363364)",
            )
            .await?;
        }
        tx.execute_script("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY, applied_at BIGINT NOT NULL)")
            .await?;
        let found: i64 = tx
            .fetch_one(sql(
                "SELECT coalesce(max(version), 0) AS version FROM migrations",
            ))
            .await?
            .get("version")?;
        let known = MIGRATIONS.len() as i64;
        if found > known {
            return Err(StoreError::Newer { found, known });
        }
        for (version, scripts) in (1..).zip(MIGRATIONS).skip(found as usize) {
            tx.execute_script(scripts[usize::from(tx.is_postgres())])
                .await?;
            tx.execute(
                sql("INSERT INTO migrations (version, applied_at) VALUES (?, ?)")
                    .bind::<i64>(version)
                    .bind(Timestamp::now()),
            )
            .await?;
        }
        tx.commit().await?;
        Ok((known - found) as usize)
    }
}
