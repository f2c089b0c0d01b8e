//! PostgreSQL's connection pools and transactions.
//!
//! Everything runs in a transaction, with unnamed statements and transaction-local settings, so
//! PgBouncer's transaction mode works. The pool is our own because sqlx's hides a refused
//! connection behind retries, and keeps a connection to a vanished host until TCP gives up on it.
//! Here both fail at once.
//!
//! In a failover the address may lead to a standby or to another server, and old connections stay
//! open. So each transaction asks which server it has reached as it begins, which costs no round
//! trip and also works through a pooler.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use sqlx::postgres::PgConnection;
use sqlx::{AssertSqlSafe, Executor, Row};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, timeout};

use super::connect::{Connector, SearchLock};
use super::{Result, StoreError};
use crate::model::change::Position;

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(20);
/// For beginning a transaction or rolling one back.
const ROUND_TRIP_TIMEOUT: Duration = Duration::from_secs(2);
/// Deleting a very large workspace is the slowest statement.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(300);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(20);

/// Sorting is off because every paged list has an index in its order, which the planner passes over
/// while its statistics lag behind an import.
const BEGIN_READ: &str = "BEGIN READ ONLY; \
    SET LOCAL keyward.scope = 'all'; \
    SET LOCAL jit = off; \
    SET LOCAL enable_sort = off; \
    SET LOCAL idle_in_transaction_session_timeout = '30s'";
/// Here and in a read, the idle timeout ends a transaction whose replica has frozen, and with it
/// the locks that other replicas wait for.
const BEGIN_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL keyward.scope = 'all'; \
    SET LOCAL jit = off; \
    SET LOCAL idle_in_transaction_session_timeout = '2500ms'; \
    SET LOCAL lock_timeout = '15s'";

/// The server that the newest connection reached.
#[derive(Default)]
struct CurrentServer {
    /// A server's start time tells it from any other.
    started_at: Option<i64>,
    /// When it was found to have taken another's place.
    failed_over_at: watch::Sender<Option<Instant>>,
}

/// A pool for each kind of work, so that no kind can starve another.
#[derive(Clone)]
pub struct Postgres {
    pub connector: Arc<Connector>,
    /// For the cache's misses.
    pub lookups: Arc<Pool>,
    pub reads: Arc<Pool>,
    /// For admins' writes.
    pub changes: Arc<Pool>,
    /// For migrations, erasure and pruning.
    pub background: Arc<Pool>,
    /// For the change log and the lease.
    pub feed: Arc<Pool>,
    server: Arc<Mutex<CurrentServer>>,
}

impl Postgres {
    pub fn new(connector: Connector) -> Self {
        let connector = Arc::new(connector);
        let server: Arc<Mutex<CurrentServer>> = Arc::default();
        let pool = |size| Pool::new(&connector, &server, size);
        Self {
            lookups: pool(6),
            reads: pool(4),
            changes: pool(1),
            background: pool(1),
            feed: pool(1),
            connector,
            server,
        }
    }

    /// Of one connection.
    pub fn with_own_pool(&self) -> Self {
        let pool = Pool::new(&self.connector, &self.server, 1);
        Self {
            reads: pool.clone(),
            background: pool,
            ..self.clone()
        }
    }

    pub fn last_failover(&self) -> Option<Instant> {
        *self.server.lock().failed_over_at.borrow()
    }

    /// Changes at each later failover.
    pub fn watch_failovers(&self) -> watch::Receiver<Option<Instant>> {
        self.server.lock().failed_over_at.subscribe()
    }
}

pub struct Pool {
    connector: Arc<Connector>,
    server: Arc<Mutex<CurrentServer>>,
    /// One for each connection that may be in use.
    permits: Arc<Semaphore>,
    idle: Mutex<Vec<PgConnection>>,
    search_lock: SearchLock,
}

impl Pool {
    fn new(
        connector: &Arc<Connector>,
        server: &Arc<Mutex<CurrentServer>>,
        size: usize,
    ) -> Arc<Self> {
        Arc::new(Self {
            connector: connector.clone(),
            server: server.clone(),
            permits: Arc::new(Semaphore::new(size)),
            idle: Mutex::default(),
            search_lock: SearchLock::default(),
        })
    }

    pub async fn read(self: &Arc<Self>) -> Result<Transaction> {
        self.begin(BEGIN_READ, None).await
    }

    /// Fails unless the database has this change, so that nothing older than it is read.
    pub async fn read_after(self: &Arc<Self>, position: Position) -> Result<Transaction> {
        self.begin(BEGIN_READ, Some(position)).await
    }

    pub async fn write(self: &Arc<Self>) -> Result<Transaction> {
        self.begin(BEGIN_WRITE, None).await
    }

    async fn begin(
        self: &Arc<Self>,
        begin: &str,
        required: Option<Position>,
    ) -> Result<Transaction> {
        let script = begin_script(begin, required);
        let Ok(Ok(permit)) = timeout(ACQUIRE_TIMEOUT, self.permits.clone().acquire_owned()).await
        else {
            return Err(StoreError::TimedOut);
        };
        let (connection, reply) = match self.begin_on_idle(script.clone()).await {
            Some(begun) => begun,
            None => self.begin_on_new(script).await?,
        };
        // Made before the check, so that a refusal rolls back and keeps the connection.
        let transaction = Transaction {
            pool: self.clone(),
            connection: Some((Box::new(connection), permit)),
            is_interrupted: false,
        };
        if !reply.has_required_change {
            return Err(StoreError::Behind);
        }
        Ok(transaction)
    }

    /// Tries one idle connection. If it is dead, hangs or leads to a former server, the others most
    /// likely do too, and all are closed.
    async fn begin_on_idle(&self, script: Arc<str>) -> Option<(PgConnection, BeginReply)> {
        let mut connection = self.idle.lock().pop()?;
        let guard = ClearPoolGuard(Some(self));
        let reply = match send_begin(&mut connection, script, self.connector.needs_read_write).await
        {
            Ok(reply) => reply,
            Err(error) => {
                tracing::debug!(%error, "closing a pool's idle connections, since one failed");
                return None;
            }
        };
        if self.server.lock().started_at != Some(reply.server_started_at) {
            tracing::debug!("closing a pool's idle connections, since the server has changed");
            return None;
        }
        guard.disarm();
        Some((connection, reply))
    }

    /// Connects, and notes a failover if the server is not the one that was reached last.
    async fn begin_on_new(&self, script: Arc<str>) -> Result<(PgConnection, BeginReply)> {
        let needs_read_write = self.connector.needs_read_write;
        let begin = move |mut connection| {
            let script = script.clone();
            async move {
                let reply = send_begin(&mut connection, script, needs_read_write).await?;
                Ok((connection, reply))
            }
        };
        let (connection, reply) = self.connector.connect(&self.search_lock, begin).await?;
        tracing::debug!("connected to PostgreSQL");
        let mut server = self.server.lock();
        let previous = server.started_at.replace(reply.server_started_at);
        if previous.is_some_and(|previous| previous != reply.server_started_at) {
            tracing::debug!("PostgreSQL has restarted or failed over");
            server.failed_over_at.send_replace(Some(Instant::now()));
        }
        Ok((connection, reply))
    }
}

/// What the server says of itself as a transaction begins.
struct BeginReply {
    server_started_at: i64,
    has_required_change: bool,
}

/// Follows `begin` with the query whose answer is a [`BeginReply`].
fn begin_script(begin: &str, required: Option<Position>) -> Arc<str> {
    let has_change = match required {
        Some(Position { revision, stamp }) if revision >= 0 => {
            format!("EXISTS (SELECT FROM changes WHERE revision = {revision} AND stamp = {stamp})")
        }
        _ => "true".into(),
    };
    let script = format!(
        "{begin}; SELECT pg_is_in_recovery() AS is_standby, \
         current_setting('default_transaction_read_only')::boolean AS is_read_only, \
         (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint AS started_at, \
         {has_change} AS has_change"
    );
    script.into()
}

/// Begins a transaction, unless the server is a standby, or is read-only and must not be.
async fn send_begin(
    connection: &mut PgConnection,
    script: Arc<str>,
    needs_read_write: bool,
) -> Result<BeginReply> {
    let begin = connection.fetch_all(sqlx::raw_sql(AssertSqlSafe(script)));
    let mut rows = timeout(ROUND_TRIP_TIMEOUT, begin).await??;
    let row = rows.pop().ok_or(sqlx::Error::RowNotFound)?;
    if row.try_get("is_standby")? {
        return Err(StoreError::Standby);
    }
    if needs_read_write && row.try_get("is_read_only")? {
        return Err(StoreError::ReadOnly);
    }
    Ok(BeginReply {
        server_started_at: row.try_get("started_at")?,
        has_required_change: row.try_get("has_change")?,
    })
}

/// Closes a pool's idle connections unless it is disarmed. It is a guard so that it also acts when
/// the caller stops waiting, and drops the future.
struct ClearPoolGuard<'a>(Option<&'a Pool>);

impl ClearPoolGuard<'_> {
    fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for ClearPoolGuard<'_> {
    fn drop(&mut self) {
        if let Some(pool) = self.0 {
            pool.idle.lock().clear();
        }
    }
}

/// Its connection goes back to the pool only after a commit or a rollback that succeeded.
pub struct Transaction {
    pool: Arc<Pool>,
    /// `None` once the transaction is ending.
    connection: Option<(Box<PgConnection>, OwnedSemaphorePermit)>,
    /// A statement was begun and did not succeed, so the connection is not used again.
    is_interrupted: bool,
}

impl Transaction {
    /// If the statement fails, times out or is cancelled, all later ones fail, as does the commit.
    pub async fn run<T>(
        &mut self,
        statement: impl for<'c> FnOnce(&'c mut PgConnection) -> BoxFuture<'c, sqlx::Result<T>>,
    ) -> Result<T> {
        if self.is_interrupted {
            return Err(StoreError::Interrupted);
        }
        let (connection, _permit) = self.connection.as_mut().ok_or(StoreError::Interrupted)?;
        self.is_interrupted = true;
        let result = timeout(STATEMENT_TIMEOUT, statement(connection)).await??;
        self.is_interrupted = false;
        Ok(result)
    }

    pub async fn commit(mut self) -> Result<()> {
        if self.is_interrupted {
            return Err(StoreError::Interrupted);
        }
        let (mut connection, _permit) = self.connection.take().ok_or(StoreError::Interrupted)?;
        timeout(COMMIT_TIMEOUT, connection.execute("COMMIT")).await??;
        self.pool.idle.lock().push(*connection);
        Ok(())
    }
}

impl Drop for Transaction {
    /// Rolls back in the background. Where it cannot, closing the connection has the same effect.
    fn drop(&mut self) {
        if self.is_interrupted {
            return;
        }
        let Some((mut connection, permit)) = self.connection.take() else {
            return;
        };
        let Ok(runtime) = Handle::try_current() else {
            return;
        };
        let pool = self.pool.clone();
        runtime.spawn(async move {
            match roll_back(&mut connection).await {
                Ok(()) => pool.idle.lock().push(*connection),
                Err(error) => tracing::debug!(%error, "closing a connection whose rollback failed"),
            }
            drop(permit);
        });
    }
}

async fn roll_back(connection: &mut PgConnection) -> Result<()> {
    let rollback = connection.execute(sqlx::raw_sql("ROLLBACK"));
    timeout(ROUND_TRIP_TIMEOUT, rollback).await??;
    Ok(())
}
