//! A direct connection to a server's SQLite file, for looking into it and for causing faults.

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Row, SqliteConnection};

use super::{Keyward, block_on};

pub struct SqliteFile(SqliteConnection);

impl SqliteFile {
    pub fn of(keyward: &Keyward) -> Self {
        let file = keyward.folder.path("keyward-data/keyward.db");
        Self(block_on(SqliteConnectOptions::new().filename(file).connect()).unwrap())
    }

    /// Makes every look-up of a key fail.
    pub fn break_lookups(&mut self) {
        self.execute("ALTER TABLE key_secrets RENAME TO out_of_reach");
    }

    pub fn restore_lookups(&mut self) {
        self.execute("ALTER TABLE out_of_reach RENAME TO key_secrets");
    }

    /// Starts counting for [`Self::last_used_writes`].
    pub fn watch_last_used(&mut self) {
        self.execute(
            "CREATE TABLE watched (n INTEGER);
             CREATE TRIGGER on_insert AFTER INSERT ON key_activity
                 BEGIN INSERT INTO watched VALUES (1); END;
             CREATE TRIGGER on_update AFTER UPDATE ON key_activity
                 BEGIN INSERT INTO watched VALUES (1); END",
        );
    }

    pub fn last_used_writes(&mut self) -> u64 {
        block_on(sqlx::query_scalar("SELECT count(*) FROM watched").fetch_one(&mut self.0)).unwrap()
    }

    pub fn query(&mut self, sql: &str) -> Vec<String> {
        let rows = block_on(sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut self.0)).unwrap();
        rows.iter().map(|row| row.get_unchecked(0)).collect()
    }

    fn execute(&mut self, sql: &'static str) {
        block_on(sqlx::raw_sql(sql).execute(&mut self.0)).unwrap();
    }
}
