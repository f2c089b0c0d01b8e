//! Brings a database up to this release's schema, in one transaction.
//!
//! Two tables record what was applied, and no migration makes them. `migrations` has the versions.
//! `migration_checksums` has a SHA-256 of each script, so that a database whose schema came from a
//! different script is refused. It is a table of its own because earlier releases insert into
//! `migrations` by position, and because adding a column would wait for every reader, such as a
//! backup.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use super::query::sql;
use super::values::Row;
use super::{Result, Store, StoreError, Tx};
use crate::model::names::{Checked, DEFAULT_NAME, PlanName};
use crate::model::plan::Plan;
use crate::model::time::Timestamp;

const DEFAULT_MAX_SITES: u64 = 100;

struct Migration {
    name: &'static str,
    sqlite: &'static str,
    postgres: &'static str,
}

macro_rules! migration {
    ($name:literal) => {
        Migration {
            name: $name,
            sqlite: include_str!(concat!("../../migrations/sqlite/", $name)),
            postgres: include_str!(concat!("../../migrations/postgres/", $name)),
        }
    };
}

/// A migration's version is its position, from 1. A released one is never edited, not even in a
/// comment: every database that has it would be refused.
const MIGRATIONS: &[Migration] = &[
    migration!("0001_tenants_and_keys.sql"),
    migration!("0002_usage.sql"),
    migration!("0003_profiles.sql"),
    migration!("0004_console.sql"),
    migration!("0005_former_secrets.sql"),
    migration!("0006_workspace_limits.sql"),
    migration!("0007_key_search.sql"),
    migration!("0008_billing_periods.sql"),
    migration!("0009_request_log.sql"),
    migration!("0010_usage_totals.sql"),
    migration!("0011_erasures.sql"),
    migration!("0012_deferred_counts.sql"),
    migration!("0013_meters.sql"),
    migration!("0014_webhooks.sql"),
    migration!("0015_credits.sql"),
    migration!("0016_prices.sql"),
    migration!("0017_audit_filters.sql"),
    migration!("0018_sessions.sql"),
    migration!("0019_previous_secrets.sql"),
    migration!("0020_suspension.sql"),
];

impl Migration {
    fn script_for(&self, tx: &Tx) -> &'static str {
        if tx.is_postgres() {
            self.postgres
        } else {
            self.sqlite
        }
    }
}

/// In hexadecimal. A checkout with CRLF line endings gives the same one.
fn checksum(script: &str) -> String {
    hex::encode(Sha256::digest(script.replace("\r\n", "\n")))
}

impl Store {
    /// Checks the migrations that the database has, and applies the others. Returns how many it
    /// applied. After an error the database is unchanged, and one that is up to date is only read.
    pub async fn migrate(&self) -> Result<usize> {
        let mut tx = self.write().await?;
        if tx.is_postgres() {
            // Replicas that start together run this one at a time. The number spells "keyward".
            let lock =
                "SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock(30229394876363364)";
            tx.execute_script(lock).await?;
        }
        create_bookkeeping_tables(&mut tx).await?;
        let found = load_schema_version(&mut tx).await?;
        let known = MIGRATIONS.len() as i64;
        if found > known {
            return Err(StoreError::Newer { found, known });
        }
        if 0 < found && found < known {
            // A running replica's write or batch may lock tables in another order than a migration.
            tx.lock_out_admin_writes().await?;
            tx.exclude_ingest().await?;
        }
        let stored_checksums = load_checksums(&mut tx).await?;
        for (version, migration) in (1..).zip(MIGRATIONS) {
            if version <= found {
                verify(&mut tx, version, migration, stored_checksums.get(&version)).await?;
            } else {
                if found > 0 {
                    tracing::info!(migration = migration.name, "migrating the database");
                }
                apply(&mut tx, version, migration).await?;
            }
        }
        if found == 0 {
            set_up_new_installation(&mut tx).await?;
        }
        tx.commit().await?;
        Ok((known - found) as usize)
    }
}

/// Sets the defaults that an upgrade must not impose, and that a migration therefore cannot hold.
async fn set_up_new_installation(tx: &mut Tx) -> Result<()> {
    let mut terms = tx.plan(DEFAULT_NAME).await?.unwrap_or_default();
    terms.max_sites = Some(DEFAULT_MAX_SITES);
    let name = PlanName::new_unchecked(DEFAULT_NAME);
    tx.put_plan(&Plan::new(name, terms)).await
}

async fn create_bookkeeping_tables(tx: &mut Tx) -> Result<()> {
    tx.execute_script(
        "CREATE TABLE IF NOT EXISTS migrations \
         (version BIGINT PRIMARY KEY, applied_at BIGINT NOT NULL); \
         CREATE TABLE IF NOT EXISTS migration_checksums \
         (version BIGINT PRIMARY KEY, sha256 TEXT NOT NULL)",
    )
    .await
}

async fn load_schema_version(tx: &mut Tx) -> Result<i64> {
    let query = sql("SELECT coalesce(max(version), 0) AS version FROM migrations");
    tx.fetch_one(query).await?.get("version")
}

async fn load_checksums(tx: &mut Tx) -> Result<HashMap<i64, String>> {
    let query = sql("SELECT version, sha256 FROM migration_checksums");
    let read_checksum = |row: &Row| Ok((row.get("version")?, row.get("sha256")?));
    let checksums = tx.fetch_all(query, read_checksum).await?;
    Ok(checksums.into_iter().collect())
}

/// Checks a migration that has been applied. If the release that applied it stored no checksum,
/// this release's is recorded.
async fn verify(
    tx: &mut Tx,
    version: i64,
    migration: &Migration,
    stored: Option<&String>,
) -> Result<()> {
    let expected = checksum(migration.script_for(tx));
    let Some(stored) = stored else {
        tracing::debug!(migration = migration.name, "recording a missing checksum");
        return put_checksum(tx, version, &expected).await;
    };
    if *stored != expected {
        return Err(StoreError::MigrationChanged {
            name: migration.name,
            stored: stored.clone(),
            expected,
        });
    }
    Ok(())
}

async fn apply(tx: &mut Tx, version: i64, migration: &Migration) -> Result<()> {
    tracing::debug!(migration = migration.name, "applying a migration");
    let script = migration.script_for(tx);
    tx.execute_script(script).await?;
    let query = sql("INSERT INTO migrations (version, applied_at) VALUES (?, ?)")
        .bind(version)
        .bind(Timestamp::now());
    tx.execute(query).await?;
    put_checksum(tx, version, &checksum(script)).await
}

/// It replaces, because restoring an earlier release's backup over a database leaves the checksums
/// of migrations that the backup lacks.
async fn put_checksum(tx: &mut Tx, version: i64, checksum: &str) -> Result<()> {
    let query = sql(
        "INSERT INTO migration_checksums (version, sha256) VALUES (?, ?) \
         ON CONFLICT (version) DO UPDATE SET sha256 = excluded.sha256",
    )
    .bind(version)
    .bind(checksum);
    tx.execute(query).await
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As `sha256sum migrations/sqlite/*` prints them.
    const SQLITE_CHECKSUMS: &[&str] = &[
        "ca68bb00273d446eba0962f10b98607082ecba42389021f8b9706b6066fe4598",
        "fdb9fb635dcd5e9186f0f8df93b0ac8e562b75c754d45f91495c93cd23a8e11a",
        "bfdc1b2badeee1e4dfaaa1161bb850d3963c53687dff2ab8145a6267e5def779",
        "dfeb791e1c8407af4133c6f42c30c6a7fd401190243f1bec2337a397d4a7ff07",
        "8690d47b37ddc7136b46cd8ac62d466223898218841f458f7c20e95975486234",
        "de5bf31d954fb2cd6bbab7559df4c98850ff66bdad17ea4cc607d06a1a9452d9",
        "8720102055ed385a2ea2d89e1750998adfe575354abafa2462d1775750a01315",
        "eee9717a9f67618ad41bf4a60b33d6c1743e741247ead82a08c915cf8953d638",
        "4d5ca4e5bc5b295850d5a2df61fe3b2ec227ccc1d451040baca1c7cae6a76a73",
        "3f6642d0910b782d9d8c47fd8bb4604a9a5c5d31554e6e179113317b7cb15ae4",
        "066f1be8c5bcc0d9f8766482765688143d6640a2cc113edd38c1c3730d38ef3c",
        "57f1dea22479317100a6a76aa4727c3a25a35437ef2efdeddf2e33dbb0645a15",
        "ac5b340bd123ad64bc3e2e75f9703c080204e65082a0768ed486afe5c9ad780c",
        "043196a9c4aab6336cdfa50468b05ee2f0d6b4516e8207b6f29f3fca91476bb2",
        "35dca795f7d29657034861f02513f4b4b904f7a89a43cbb52424da8c3589d140",
        "f68db9758cc4937f22ff7d2dc0cee2e72ad48662b2e41611483592ac0c223973",
        "6c7abc185e75bd071db91bc6ed05d39114e5255b4f1be94f85b1f6b7b81ba574",
        "a1ac5f90718135bc768c27c6b90ea46c821d5a759d89eb5bb4deabd44555a347",
        "2fc240291ae8dc99db9f1944ce5e8414036b67aabc24b1e3a8bbbb78541c53a3",
        "b312560195b31ed902859f0ecddde6e2f88162f4e535cdf2f59ab5daee7f20c3",
    ];
    const POSTGRES_CHECKSUMS: &[&str] = &[
        "46386d8ca912846cec171f66677476a4f5c080d451b182c2fb73d8b42cd7fef7",
        "14d4a0ef29ccff7013e46e04057cb39dc84c220853821e5d5fabc127d829e858",
        "b9be7db003e76c7c2173d948441a14e9aa55022b49b704c9d8d394ca43ead34e",
        "ed91d63e14b188299c37bd9464fb9d0b653aa538e2978544548f7c07e311ddb6",
        "8553b14e59ec11c9923e7108855323e9e526c1d775fe688acab02e2860d176cf",
        "de5bf31d954fb2cd6bbab7559df4c98850ff66bdad17ea4cc607d06a1a9452d9",
        "235e3af9123db767823490eac7e9cb7eeea67eb456b9823a90571ceaccfdc638",
        "6b4004acf6d6e687672ff84081d82db36beb4bcd150846d2f20796d3bb553b89",
        "577c858d8a1821c2de0b9e7f921b52feb5668c01c6d7da1fe8fa871264d8fe51",
        "da0e046d86ab9fb531a3fe2e01004e88cb8977ed16d26a488d29906daf537f5b",
        "e3a3785e5af5bae74313c01b8127b3c19698b3a416fe13ea28dd95b9cf932f0f",
        "e88b6ea5410da0e99895d7db3fd45594450f6b9596441756f1d5e03aef453142",
        "770c108e1a350fdf54fb8c23c89a60931d9e30f49b629606eab5b74400a2c97b",
        "687ac86300685fd0fe051ab47f92edce559f67898ba56581a9a2bcdc896b8d14",
        "56512754e0f8a09f03e9cda9181f6c3b17dac58c4a8a95ec56c3f9c383034e85",
        "6c62e66ceabc47be9e154a23d4105b3b2c57799a613244af079e166d555126ee",
        "0d7e028cfb2cdfc984f60346150ba5cdfe9294910b3ea60a9cfec02aa97f6197",
        "0fba00731b586c0abe139473277c3bce56a352d3f6897d578d84e85f7913c7f1",
        "ea04a34681508895baffb6bfb87cef55a28b38a45475f7394cf21643e72bfefb",
        "b312560195b31ed902859f0ecddde6e2f88162f4e535cdf2f59ab5daee7f20c3",
    ];

    /// If this fails for an edit, undo it and add a migration. For a new one, add its checksums.
    #[test]
    fn the_checksum_of_each_migration_is_pinned() {
        let sqlite = MIGRATIONS
            .iter()
            .map(|migration| checksum(migration.sqlite));
        assert_eq!(sqlite.collect::<Vec<_>>(), SQLITE_CHECKSUMS);
        let postgres = MIGRATIONS
            .iter()
            .map(|migration| checksum(migration.postgres));
        assert_eq!(postgres.collect::<Vec<_>>(), POSTGRES_CHECKSUMS);
    }

    #[test]
    fn line_endings_do_not_change_a_checksum() {
        assert_eq!(
            checksum("SELECT 1;\r\nSELECT 2;\r\n"),
            checksum("SELECT 1;\nSELECT 2;\n")
        );
    }
}
