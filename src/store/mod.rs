//! All the SQL. Each query is written once, for SQLite and PostgreSQL alike, unless the dialects
//! differ or only one database needs it.
//!
//! A [`Store`] begins a transaction, and the queries are methods of that [`Tx`], in a file for each
//! group of tables. `query`, `tx`, `bulk` and `values` hide the differences between the databases.

mod audit;
mod billing;
mod bulk;
mod connect;
mod copy;
mod copy_in;
mod counters;
mod credits;
mod dead_letters;
mod deferred_counts;
mod deltas;
mod erasures;
mod error;
mod feed;
mod ingest;
mod key_blocks;
mod key_search;
mod keys;
mod ledger;
mod meters;
mod migrate;
mod old_days;
mod orgs;
mod overview;
mod pace;
mod plans;
mod postgres;
mod profiles;
mod query;
mod request_log;
mod requests;
mod retired_names;
mod roles;
mod secrets;
mod sessions;
mod sites;
mod sqlite;
mod statements;
mod stored_limits;
mod submissions;
mod subscribers;
mod tx;
mod usage;
mod values;
mod webhooks;
mod workspaces;

use std::path::Path;
use std::sync::Arc;

use tokio::time::Instant;

pub use self::audit::AuditNames;
pub use self::billing::{BillDelta, BillId, BillPeriods};
use self::connect::Connector;
pub use self::counters::SavedCounter;
pub use self::credits::{BalanceFilter, LockedBalance};
pub use self::deltas::{DayDelta, DeltaTable};
pub use self::erasures::{ErasureTarget, Erasures};
pub use self::error::{Result, StoreError};
pub use self::ingest::BlockId;
pub use self::ledger::GrantKey;
pub use self::meters::MeterDayId;
pub use self::overview::PeriodRequests;
pub use self::pace::Pace;
use self::postgres::{Pool, Postgres};
use self::query::sql;
pub use self::request_log::LogSource;
pub use self::retired_names::NameKind;
pub use self::sessions::StoredSession;
use self::sqlite::{Sqlite, SqliteHandle};
pub use self::statements::Customer;
pub use self::tx::Tx;
use self::tx::TxConnection;
pub use self::usage::{ActivitySpan, DayId, DayRow, Detail, WHOLE_WORKSPACE};
pub use self::webhooks::{Attempt, DueDelivery, ExpiringKey, NewDelivery};
pub use self::workspaces::TenantFilter;
use crate::model::change::Position;
use crate::model::installation_key::InstallationKey;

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

    /// Checks the URL only. It connects on first use.
    pub fn postgres(url: &str) -> Result<Self> {
        let connector = Connector::from_url(url)?;
        Ok(Self(Backend::Postgres(Postgres::new(connector))))
    }

    /// The same database, with a connection of its own for reads and for [`Self::write`]. A connection is driven
    /// by the runtime that opened it, so one runtime's must not serve another's work.
    pub fn with_own_connection(&self) -> Self {
        match &self.0 {
            Backend::Sqlite(_) => self.clone(),
            Backend::Postgres(postgres) => Self(Backend::Postgres(postgres.with_own_pool())),
        }
    }

    /// Whether other processes may be writing to it.
    pub fn is_shared(&self) -> bool {
        matches!(self.0, Backend::Postgres(_))
    }

    /// Names the database for a message, without its user or password.
    pub fn describe(&self) -> String {
        match &self.0 {
            Backend::Sqlite(_) => "SQLite".into(),
            Backend::Postgres(postgres) => {
                format!("PostgreSQL at {}", postgres.connector.addresses())
            }
        }
    }

    /// When this process last found that the address leads to another server, or to one that has
    /// restarted.
    pub fn last_failover(&self) -> Option<Instant> {
        match &self.0 {
            Backend::Sqlite(_) => None,
            Backend::Postgres(postgres) => postgres.last_failover(),
        }
    }

    /// Begins a read that a decision waits for. It sees every write up to `position`, or fails with
    /// [`StoreError::Behind`].
    ///
    /// With `is_one_query`, SQLite opens no transaction, which would cost as much as the query.
    pub async fn look_up(&self, position: Position, is_one_query: bool) -> Result<Tx> {
        let connection = match &self.0 {
            Backend::Sqlite(sqlite) if is_one_query => {
                TxConnection::Sqlite(SqliteHandle::Autocommit(sqlite.lookups.acquire().await?))
            }
            Backend::Sqlite(sqlite) => {
                TxConnection::Sqlite(SqliteHandle::Transaction(sqlite.lookups.begin().await?))
            }
            Backend::Postgres(postgres) => {
                TxConnection::Postgres(postgres.lookups.read_after(position).await?)
            }
        };
        Ok(Tx::new(connection))
    }

    /// Begins any other read.
    pub async fn read(&self) -> Result<Tx> {
        let connection = match &self.0 {
            Backend::Sqlite(sqlite) => {
                TxConnection::Sqlite(SqliteHandle::Transaction(sqlite.readers.begin().await?))
            }
            Backend::Postgres(postgres) => TxConnection::Postgres(postgres.reads.read().await?),
        };
        Ok(Tx::new(connection))
    }

    /// Begins a write that no decision depends on, such as one of usage.
    pub async fn write(&self) -> Result<Tx> {
        self.begin_write(|postgres| &postgres.background).await
    }

    /// Begins a transaction for reading the change log or renewing a lease.
    pub async fn begin_feed(&self) -> Result<Tx> {
        self.begin_write(|postgres| &postgres.feed).await
    }

    /// Begins an admin's write, which must end with [`Tx::commit_change`]. These run one at a time,
    /// because each first takes the next revision. So a check and the write that follows it cannot
    /// be raced.
    pub async fn begin_admin_write(&self) -> Result<Tx> {
        let mut tx = self.begin_write(|postgres| &postgres.changes).await?;
        tx.execute(sql("UPDATE installation SET revision = revision + 1"))
            .await?;
        Ok(tx)
    }

    /// Begins a write that no admin's write overlaps, and that takes no revision. It is for data
    /// that is derived from theirs, and that no cache holds.
    pub async fn begin_between_admin_writes(&self) -> Result<Tx> {
        let mut tx = self.begin_write(|postgres| &postgres.changes).await?;
        tx.lock_out_admin_writes().await?;
        Ok(tx)
    }

    /// `pool` chooses among PostgreSQL's pools. SQLite has only one writer.
    async fn begin_write(&self, pool: fn(&Postgres) -> &Arc<Pool>) -> Result<Tx> {
        let connection = match &self.0 {
            Backend::Sqlite(sqlite) => {
                let transaction = sqlite.writer.begin_with("BEGIN IMMEDIATE").await?;
                TxConnection::Sqlite(SqliteHandle::Transaction(transaction))
            }
            Backend::Postgres(postgres) => TxConnection::Postgres(pool(postgres).write().await?),
        };
        Ok(Tx::new(connection))
    }

    pub async fn installation_key(&self) -> Result<InstallationKey> {
        let secret = self.read().await?.installation_secret().await?;
        InstallationKey::new(&secret).map_err(|_| StoreError::Unreadable("secret"))
    }

    /// For PostgreSQL only.
    pub async fn bypasses_row_security(&self) -> Result<bool> {
        let query = sql("SELECT NOT row_security_active('keys') AS bypassed");
        let mut tx = self.read().await?;
        tx.fetch_one(query).await?.get("bypassed")
    }

    pub async fn close(&self) {
        if let Backend::Sqlite(sqlite) = &self.0 {
            sqlite.close().await;
        }
    }
}

impl Tx {
    /// Takes the row that each admin's write takes first. On SQLite, any write is the only one.
    async fn lock_out_admin_writes(&mut self) -> Result<()> {
        if self.is_postgres() {
            self.execute_script("SELECT revision FROM installation FOR UPDATE")
                .await?;
        }
        Ok(())
    }

    /// Random, and the same for every replica.
    async fn installation_secret(&mut self) -> Result<Vec<u8>> {
        let query = sql("SELECT secret FROM installation");
        self.fetch_one(query).await?.get("secret")
    }
}
