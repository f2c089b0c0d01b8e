//! Why the store failed, and whether trying again may help.

use std::io;
use std::path::PathBuf;

use tokio::time::error::Elapsed;

use super::connect::TunnelError;
use crate::model::problem::{Code, Problem};
use crate::telemetry::METRICS;

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Database(#[from] sqlx::Error),
    #[error("{0}")]
    Tunnel(#[from] TunnelError),
    #[error("the column `{0}` holds a value that this release cannot read")]
    Unreadable(&'static str),
    #[error("the data folder {} is locked: another Keyward process is using it", .0.display())]
    Locked(PathBuf),
    #[error("cannot use the data folder {}: {}", .0.display(), .1)]
    Folder(PathBuf, #[source] io::Error),
    #[error(
        "the database is from a newer release of Keyward (schema {found}; this release knows \
         {known}), so it was left untouched"
    )]
    Newer { found: i64, known: i64 },
    #[error(
        "the migration {name} that was applied to the database differs from this release's \
         (SHA-256 {stored}; this release has {expected}), so the database was left untouched; use \
         the build that migrated it, or restore a backup"
    )]
    MigrationChanged {
        name: &'static str,
        stored: String,
        expected: String,
    },
    #[error("the database did not answer in time")]
    TimedOut,
    #[error("the address leads to a standby, and Keyward needs the primary")]
    Standby,
    #[error("the server is read-only, and the URL has target_session_attrs=read-write")]
    ReadOnly,
    /// Each host's address, and why it was passed over.
    #[error("no host is a usable primary: {}", list_failures(.0))]
    NoPrimary(Vec<(String, StoreError)>),
    #[error("the database lacks a write that this replica has seen")]
    Behind,
    #[error("a failover lost a write to this row, which is refused until it is written again")]
    LostWrite,
    #[error("an earlier statement of the transaction failed or was cancelled")]
    Interrupted,
    #[error("another replica kept storing the same entries")]
    Overtaken,
    #[error("the connection that listens for changes was lost")]
    ListenerLost,
    #[error("only PostgreSQL sends notifications of changes")]
    NoNotifications,
    #[error("the database URL is not valid: {0}")]
    BadUrl(String),
    #[error("the PostgreSQL database is not empty, so nothing was copied")]
    NotEmpty,
}

/// The first two characters of a PostgreSQL SQLSTATE.
const TRANSIENT_POSTGRES_CLASSES: [&str; 9] = [
    "08", // connection exception
    "25", // invalid transaction state
    "28", // invalid authorization
    "3D", // no such database
    "40", // transaction rolled back
    "53", // insufficient resources
    "55", // object not in the needed state
    "57", // operator intervention
    "58", // system error
];

/// The low byte of a SQLite result code.
const TRANSIENT_SQLITE_CODES: [u32; 8] = [
    5,  // busy
    6,  // locked
    7,  // out of memory
    8,  // read-only
    9,  // interrupted
    10, // I/O error
    13, // full
    14, // cannot open
];

const POSTGRES_CANNOT_CONNECT_NOW: &str = "57P03";

impl StoreError {
    /// Whether the same work may succeed later. Otherwise the database objects to the data.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Database(sqlx::Error::Database(error)) => {
                error.code().is_none_or(|code| is_transient_code(&code))
            }
            Self::Database(sqlx::Error::Encode(_)) | Self::Unreadable(_) => false,
            _ => true,
        }
    }

    /// Whether the server is not there, or not yet.
    pub fn is_connection_refused(&self) -> bool {
        match self {
            // A Unix socket is not found until its server has made it.
            Self::Database(sqlx::Error::Io(error)) | Self::Tunnel(TunnelError::Io(error)) => {
                matches!(
                    error.kind(),
                    io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound
                )
            }
            Self::Database(sqlx::Error::Database(error)) => error
                .code()
                .is_some_and(|code| code == POSTGRES_CANNOT_CONNECT_NOW),
            Self::Standby | Self::ReadOnly => true,
            Self::NoPrimary(failures) => failures
                .iter()
                .any(|(_, error)| error.is_connection_refused()),
            _ => false,
        }
    }
}

fn list_failures(failures: &[(String, StoreError)]) -> String {
    let describe = |(address, error): &(String, StoreError)| format!("{address}: {error}");
    let failures: Vec<String> = failures.iter().map(describe).collect();
    failures.join("; ")
}

fn is_transient_code(code: &str) -> bool {
    let is_sqlstate = code.len() == 5;
    if is_sqlstate {
        return TRANSIENT_POSTGRES_CLASSES.contains(&&code[..2]);
    }
    code.parse::<u32>()
        .is_ok_and(|code| TRANSIENT_SQLITE_CODES.contains(&(code & 0xff)))
}

impl From<Elapsed> for StoreError {
    fn from(_: Elapsed) -> Self {
        Self::TimedOut
    }
}

/// Logs and counts the cause, which the client is not told.
impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "the database failed");
        METRICS.database_errors.inc();
        match error {
            StoreError::Unreadable(_) => {
                Code::Internal.because("Stored data could not be read. The log has the cause.")
            }
            _ => Problem::unavailable(),
        }
    }
}
