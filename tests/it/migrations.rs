//! The checksums of applied migrations, on SQLite and on PostgreSQL.

use std::fs;
use std::path::Path;
use std::thread;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection, Row};

use crate::harness::{Folder, Postgres, block_on, postgres, sha256_hex, wait_until};

const CONFIG: &str = "routes: [{path: /x}]";
const NOTHING_APPLIED: &str = "Migrations applied: 0.";

/// A config folder, and a way into the database that it leads to.
struct Installation {
    folder: Folder,
    postgres: Option<Postgres>,
}

impl Installation {
    fn migrated_on_sqlite() -> Self {
        let folder = Folder::with_config(CONFIG);
        folder.run("migrate", 0);
        Self {
            folder,
            postgres: None,
        }
    }

    fn empty_on_postgres() -> Self {
        let postgres = Postgres::new();
        let folder = Folder::with_config(CONFIG).env("KEYWARD_DATABASE_URL", postgres.url());
        Self {
            folder,
            postgres: Some(postgres),
        }
    }

    fn migrated_on_postgres() -> Self {
        let installation = Self::empty_on_postgres();
        installation.folder.run("migrate", 0);
        installation
    }

    /// As an earlier release left it.
    fn on_postgres_at_version(version: usize) -> Self {
        let installation = Self::empty_on_postgres();
        let scripts = installation.scripts()[..version].concat();
        let sql = format!(
            "{scripts}
             CREATE TABLE migrations (version BIGINT PRIMARY KEY, applied_at BIGINT NOT NULL);
             INSERT INTO migrations SELECT generate_series(1, {version}), 0"
        );
        postgres::query(&installation.postgres.as_ref().unwrap().url(), &sql).unwrap();
        installation
    }

    /// Returns the first column of each row, which must be text.
    fn query(&self, sql: &str) -> Vec<String> {
        if let Some(postgres) = &self.postgres {
            return postgres.query(sql);
        }
        let file = self.folder.path("keyward-data/keyward.db");
        block_on(async {
            let options = SqliteConnectOptions::new().filename(file);
            let mut connection = options.connect().await.unwrap();
            let rows = sqlx::raw_sql(AssertSqlSafe(sql))
                .fetch_all(&mut connection)
                .await
                .unwrap();
            connection.close().await.unwrap();
            rows.iter().map(|row| row.get(0)).collect()
        })
    }

    fn stored_checksums(&self) -> Vec<String> {
        self.query("SELECT sha256 FROM migration_checksums ORDER BY version")
    }

    fn script_checksums(&self) -> Vec<String> {
        let scripts = self.scripts();
        scripts.iter().map(|script| sha256_hex(script)).collect()
    }

    fn scripts(&self) -> Vec<String> {
        let dialect = if self.postgres.is_some() {
            "postgres"
        } else {
            "sqlite"
        };
        let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("migrations")
            .join(dialect);
        let mut files: Vec<_> = fs::read_dir(folder)
            .unwrap()
            .map(|file| file.unwrap().path())
            .collect();
        files.sort();
        files
            .iter()
            .map(|file| fs::read_to_string(file).unwrap())
            .collect()
    }

    /// Leaves the database as a release that stored no checksums would have.
    fn drop_checksums(&self) {
        self.query("DROP TABLE migration_checksums");
    }

    fn tamper_with_second_checksum(&self) {
        self.query("UPDATE migration_checksums SET sha256 = 'tampered' WHERE version = 2");
    }

    /// Runs `migrate` in four processes at once, and returns the output of each.
    fn migrate_together(&self) -> [String; 4] {
        thread::scope(|scope| {
            let runs = [(); 4].map(|()| scope.spawn(|| self.folder.run("migrate", 0)));
            runs.map(|run| run.join().unwrap())
        })
    }

    /// Holds a PostgreSQL lock until the returned connection is dropped.
    fn hold_lock(&self, lock: &str) -> PgConnection {
        let url = self.postgres.as_ref().unwrap().url();
        let mut connection = block_on(PgConnection::connect(&url)).unwrap();
        let script = sqlx::raw_sql(AssertSqlSafe(format!("BEGIN; {lock}")));
        block_on(script.execute(&mut connection)).unwrap();
        connection
    }
}

fn on_both_databases() -> [Installation; 2] {
    [
        Installation::migrated_on_sqlite(),
        Installation::migrated_on_postgres(),
    ]
}

#[test]
fn applying_a_migration_stores_the_checksum_of_its_script() {
    for installation in on_both_databases() {
        assert_eq!(
            installation.stored_checksums(),
            installation.script_checksums()
        );
    }
}

#[test]
fn a_tampered_checksum_is_refused_and_the_database_is_left_untouched() {
    for installation in on_both_databases() {
        installation.tamper_with_second_checksum();
        // A start that succeeded would record this one again.
        installation.query("DELETE FROM migration_checksums WHERE version = 1");
        let before = installation.stored_checksums();
        for command in ["migrate", "serve --ops-addr 127.0.0.1:0"] {
            let output = installation.folder.run(command, 1);
            let refusal = "the migration 0002_usage.sql that was applied to the database differs";
            assert!(output.contains(refusal), "{output}");
        }
        assert_eq!(installation.stored_checksums(), before);
    }
}

#[test]
fn a_database_without_checksums_gets_them_at_its_first_start() {
    for installation in on_both_databases() {
        installation.drop_checksums();
        assert!(
            installation
                .folder
                .run("migrate", 0)
                .contains(NOTHING_APPLIED)
        );
        assert_eq!(
            installation.stored_checksums(),
            installation.script_checksums()
        );
    }
}

#[test]
fn an_earlier_release_can_still_record_a_migration_by_position() {
    for installation in on_both_databases() {
        installation.query("DELETE FROM migrations WHERE version = 5");
        installation.query("INSERT INTO migrations VALUES (5, 0)");
        assert!(
            installation
                .folder
                .run("migrate", 0)
                .contains(NOTHING_APPLIED)
        );
    }
}

#[test]
fn replicas_that_start_together_apply_each_migration_once() {
    let installation = Installation::empty_on_postgres();
    let outputs = installation.migrate_together();
    let idle = outputs
        .iter()
        .filter(|output| output.contains(NOTHING_APPLIED));
    assert_eq!(idle.count(), outputs.len() - 1);
    assert_eq!(
        installation.stored_checksums(),
        installation.script_checksums()
    );
}

#[test]
fn replicas_that_start_together_record_missing_checksums_without_waiting_for_a_backup() {
    let installation = Installation::migrated_on_postgres();
    installation.drop_checksums();
    let _backup = installation.hold_lock("LOCK migrations IN ACCESS SHARE MODE");
    for output in installation.migrate_together() {
        assert!(output.contains(NOTHING_APPLIED), "{output}");
    }
    assert_eq!(
        installation.stored_checksums(),
        installation.script_checksums()
    );
}

#[test]
fn an_ordinary_start_only_reads_the_record_of_migrations() {
    let installation = Installation::migrated_on_postgres();
    // This mode lets in nothing but plain reads.
    let _lock = installation.hold_lock("LOCK migrations, migration_checksums IN EXCLUSIVE MODE");
    assert!(
        installation
            .folder
            .run("migrate", 0)
            .contains(NOTHING_APPLIED)
    );
}

#[test]
fn a_migration_does_not_deadlock_with_a_running_replicas_write() {
    let installation = Installation::on_postgres_at_version(6);
    // A new key locks `keys` and then `workspaces`, and migration 7 does the reverse.
    let mut write = installation
        .hold_lock("UPDATE installation SET revision = revision; LOCK keys IN ROW EXCLUSIVE MODE");
    thread::scope(|scope| {
        let migration = scope.spawn(|| installation.folder.run("migrate", 0));
        let waiting = "SELECT pid FROM pg_stat_activity
            WHERE datname = current_database() AND wait_event_type = 'Lock'";
        wait_until("the migration to wait", || {
            !installation.query(waiting).is_empty()
        });
        let finish = sqlx::raw_sql("LOCK workspaces IN ROW EXCLUSIVE MODE; COMMIT");
        block_on(finish.execute(&mut write)).unwrap();
        migration.join().unwrap();
    });
    assert_eq!(
        installation.stored_checksums(),
        installation.script_checksums()
    );
}

fn migrate_from(source: &Installation) -> String {
    format!(
        "migrate --from {}",
        source.folder.path("keyward-data").display()
    )
}

#[test]
fn a_move_to_postgres_leaves_each_database_with_its_own_checksums() {
    let source = Installation::migrated_on_sqlite();
    source.drop_checksums();
    let target = Installation::empty_on_postgres();
    target.folder.run(&migrate_from(&source), 0);
    assert_eq!(source.stored_checksums(), source.script_checksums());
    assert_eq!(target.stored_checksums(), target.script_checksums());
}

#[test]
fn a_source_with_a_tampered_checksum_is_not_copied() {
    let source = Installation::migrated_on_sqlite();
    source.tamper_with_second_checksum();
    let target = Installation::empty_on_postgres();
    let output = target.folder.run(&migrate_from(&source), 1);
    assert!(output.contains("0002_usage.sql"), "{output}");
    assert!(!output.contains("Copied"), "{output}");
}
