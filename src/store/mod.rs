//! All the SQL. Each query is written once, for SQLite and PostgreSQL alike.

mod audit;
mod copy;
mod counters;
mod feed;
mod ingest;
mod keys;
mod migrate;
mod platform;
mod postgres;
mod profiles;
mod requests;
mod sql;
mod sqlite;
mod submissions;
mod usage;
mod values;
mod workspace;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::time::Instant;

pub use self::counters::SavedCounter;
pub use self::ingest::BlockId;
pub use self::platform::TenantFilter;
use self::postgres::{Pool, Postgres};
pub use self::requests::Erasing;
pub use self::sql::Tx;
use self::sql::{TxConnection, sql};
use self::sqlite::{Sqlite, SqliteHandle};
pub use self::usage::{BillId, DayId, DayRow, WHOLE_WORKSPACE};
pub use self::workspace::NameKind;
use crate::model::change::Position;
use crate::model::problem::{Code, Problem};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Database(#[from] sqlx::Error),
    #[error("the column `{0}` holds a value that this release cannot read")]
    Unreadable(&'static str),
    #[error("the data folder {} is locked: another Keyward process is using it", .0.display())]
    Locked(PathBuf),
    #[error("cannot use the data folder {}: {}", .0.display(), .1)]
    Folder(PathBuf, std::io::Error),
    #[error(
        "the database is from a newer release of Keyward (schema {found}; this release knows {known}), so it was left untouched"
    )]
    Newer { found: i64, known: i64 },
    #[error("the database did not answer in time")]
    TimedOut,
    #[error("the address leads to a standby, and Keyward needs the primary")]
    Standby,
    #[error("the database lacks a write that this replica has seen")]
    Behind,
    #[error("the database URL is not valid: {0}")]
    BadUrl(String),
    #[error("the PostgreSQL database is not empty, so nothing was copied")]
    NotEmpty,
}

impl StoreError {
    /// Whether the same work may succeed later. Otherwise the database objects to the data.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Database(sqlx::Error::Database(error)) => match error.code() {
                // PostgreSQL's classes of trouble with the connection, the transaction, resources and the system.
                Some(code) if code.len() == 5 => {
                    ["08", "25", "28", "3D", "40", "53", "55", "57", "58"].contains(&&code[..2])
                }
                // SQLite's: busy, locked, out of memory, read-only, interrupted, I/O, full, cannot open.
                Some(code) => code
                    .parse::<u32>()
                    .is_ok_and(|code| matches!(code & 0xff, 5..=10 | 13 | 14)),
                None => true,
            },
            Self::Database(sqlx::Error::Encode(_)) | Self::Unreadable(_) => false,
            _ => true,
        }
    }

    /// Whether the server is not there, or not yet.
    pub fn is_connection_refused(&self) -> bool {
        match self {
            Self::Database(sqlx::Error::Io(error)) => {
                error.kind() == std::io::ErrorKind::ConnectionRefused
            }
            Self::Database(sqlx::Error::Database(error)) => {
                error.code().is_some_and(|code| code == "57P03")
            }
            Self::Standby => true,
            _ => false,
        }
    }
}

impl From<tokio::time::error::Elapsed> for StoreError {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::TimedOut
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "the database failed");
        crate::telemetry::METRICS.database_errors.inc();
        match error {
            StoreError::Unreadable(_) => {
                Code::Internal.because("Stored data could not be read. The log has the cause.")
            }
            _ => Problem::unavailable(),
        }
    }
}

#[derive(Clone)]
enum Backend {
    Sqlite(Sqlite),
    Postgres(Postgres),
}

#[derive(Clone)]
pub struct Store(Backend);

impl Store {
    /// Opens the SQLite database in `data_dir`, and keeps other processes out of the folder.
    pub async fn embedded(data_dir: &Path) -> Result<Self> {
        Ok(Self(Backend::Sqlite(Sqlite::open(data_dir).await?)))
    }

    /// It connects on first use.
    pub fn postgres(url: &str) -> Result<Self> {
        Ok(Self(Backend::Postgres(Postgres::new(url)?)))
    }

    /// Whether other processes may be writing to it.
    pub fn is_shared(&self) -> bool {
        matches!(self.0, Backend::Postgres(_))
    }

    pub fn describe(&self) -> String {
        match &self.0 {
            Backend::Sqlite(_) => "SQLite".into(),
            Backend::Postgres(postgres) => format!("PostgreSQL at {}", postgres.address()),
        }
    }

    /// When this process last found that the address leads to another server, or to one that has restarted.
    pub fn last_failover(&self) -> Option<Instant> {
        match &self.0 {
            Backend::Sqlite(_) => None,
            Backend::Postgres(postgres) => postgres.last_failover(),
        }
    }

    /// A read that a decision waits for, which sees every write up to `position`. On SQLite, beginning and ending a
    /// transaction cost as much as one query does.
    pub async fn look_up(&self, position: Position, is_one_query: bool) -> Result<Tx> {
        Ok(Tx::new(match &self.0 {
            Backend::Sqlite(sqlite) if is_one_query => {
                TxConnection::Sqlite(SqliteHandle::Bare(sqlite.lookups.acquire().await?))
            }
            Backend::Sqlite(sqlite) => {
                TxConnection::Sqlite(SqliteHandle::Transaction(sqlite.lookups.begin().await?))
            }
            Backend::Postgres(postgres) => {
                TxConnection::Postgres(postgres.lookups.read_after(position).await?)
            }
        }))
    }

    pub async fn read(&self) -> Result<Tx> {
        Ok(Tx::new(match &self.0 {
            Backend::Sqlite(sqlite) => {
                TxConnection::Sqlite(SqliteHandle::Transaction(sqlite.readers.begin().await?))
            }
            Backend::Postgres(postgres) => TxConnection::Postgres(postgres.reads.read().await?),
        }))
    }

    /// A transaction for what no decision depends on, such as usage.
    pub async fn write(&self) -> Result<Tx> {
        self.write_through(|postgres| &postgres.background).await
    }

    /// A transaction for following the change log.
    pub async fn write_feed(&self) -> Result<Tx> {
        self.write_through(|postgres| &postgres.feed).await
    }

    /// A transaction for an admin's write. These run one at a time, so a check and the write that follows it cannot
    /// be raced.
    pub async fn change(&self) -> Result<Tx> {
        let mut tx = self.write_through(|postgres| &postgres.changes).await?;
        tx.run(sql("UPDATE installation SET revision = revision + 1"))
            .await?;
        Ok(tx)
    }

    async fn write_through(&self, pool: fn(&Postgres) -> &Arc<Pool>) -> Result<Tx> {
        Ok(Tx::new(match &self.0 {
            Backend::Sqlite(sqlite) => TxConnection::Sqlite(SqliteHandle::Transaction(
                sqlite.writer.begin_with("BEGIN IMMEDIATE").await?,
            )),
            Backend::Postgres(postgres) => TxConnection::Postgres(pool(postgres).write().await?),
        }))
    }

    pub async fn bypasses_row_security(&self) -> Result<bool> {
        self.read()
            .await?
            .one(sql("SELECT NOT row_security_active('keys') AS bypassed"))
            .await?
            .get("bypassed")
    }

    pub async fn close(&self) {
        if let Backend::Sqlite(sqlite) = &self.0 {
            sqlite.close().await;
        }
    }
}

impl Tx {
    /// Random, and the same for every replica.
    pub async fn installation_secret(&mut self) -> Result<Vec<u8>> {
        self.one(sql("SELECT secret FROM installation"))
            .await?
            .get("secret")
    }
}
