//! The embedded database's file, lock and connections.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sqlx::pool::PoolConnection;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, SqliteConnection, SqlitePool, Transaction};

use super::{Result, StoreError};

#[derive(Clone)]
pub struct Sqlite {
    /// One connection, which waiters get in turn. SQLite's own busy-wait would let a backlog starve
    /// an admin's write.
    pub writer: SqlitePool,
    pub readers: SqlitePool,
    /// Apart from `readers`, so that slow lists cannot hold up a decision.
    pub lookups: SqlitePool,
    /// The caches and counters are in this process, so a second process on the same file would be
    /// wrong.
    _lock: Arc<File>,
}

impl Sqlite {
    pub async fn open(folder: &Path) -> Result<Self> {
        let lock = lock_folder(folder)?;
        let file = SqliteConnectOptions::new()
            .filename(folder.join("keyward.db"))
            .row_buffer_size(1_024)
            .disable_statement_logging();
        let writer_options = file
            .clone()
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .statement_cache_capacity(200)
            .pragma("cache_size", "-16384")
            // Otherwise what was erased would stay in the file's free space.
            .pragma("secure_delete", "ON")
            // Checkpoints are rare, because an import touches a page of the index of digests for
            // each key, and its next batch touches the same pages again.
            .pragma("wal_autocheckpoint", "8000")
            .pragma("journal_size_limit", "67108864");
        let pool_options = |connections| {
            SqlitePoolOptions::new()
                .max_connections(connections)
                .test_before_acquire(false)
                .max_lifetime(None)
        };
        let writer = pool_options(1)
            .idle_timeout(None)
            .acquire_timeout(Duration::from_secs(30))
            .connect_with(writer_options)
            .await?;
        let read_pool = || {
            pool_options(4)
                .acquire_timeout(Duration::from_secs(20))
                .connect_lazy_with(file.clone().read_only(true))
        };
        Ok(Self {
            writer,
            readers: read_pool(),
            lookups: read_pool(),
            _lock: Arc::new(lock),
        })
    }

    pub async fn close(&self) {
        // The last connection to close folds the write-ahead log into the file, and only the writer
        // can.
        self.readers.close().await;
        self.lookups.close().await;
        self.writer.close().await;
    }
}

/// Makes the folder if need be, and locks it for as long as the returned file is open.
fn lock_folder(folder: &Path) -> Result<File> {
    let unusable = |error| StoreError::Folder(folder.into(), error);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .map_err(unusable)?;
    let lock = File::create(folder.join("lock")).map_err(unusable)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::Locked(folder.into()),
        TryLockError::Error(error) => unusable(error),
    })?;
    Ok(lock)
}

/// A connection that is taken from one of the pools.
pub enum SqliteHandle {
    Transaction(Transaction<'static, sqlx::Sqlite>),
    /// Each statement is a transaction of its own.
    Autocommit(PoolConnection<sqlx::Sqlite>),
}

impl SqliteHandle {
    pub fn connection(&mut self) -> &mut SqliteConnection {
        match self {
            Self::Transaction(tx) => tx,
            Self::Autocommit(connection) => connection,
        }
    }

    pub async fn commit(self) -> Result<()> {
        match self {
            Self::Transaction(tx) => Ok(tx.commit().await?),
            Self::Autocommit(_) => Ok(()),
        }
    }
}
