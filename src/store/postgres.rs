//! PostgreSQL connections.
//!
//! Everything runs in a transaction, with unnamed statements and transaction-local settings, so PgBouncer's
//! transaction mode works. The pool is our own because sqlx's hides a refused connection behind retries, and keeps a
//! connection to a vanished host until TCP gives up on it. Here both fail at once.
//!
//! In a failover the address may lead to a standby or to another server, and old connections stay open. So each
//! transaction asks whom it has reached as it begins, which costs no round trip and also works through a pooler.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgSslMode};
use sqlx::{AssertSqlSafe, ConnectOptions, Row};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::{Result, StoreError};
use crate::model::change::Position;

const TURN_DEADLINE: Duration = Duration::from_secs(20);
const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
const ROUND_TRIP_DEADLINE: Duration = Duration::from_secs(2);

/// The timeouts end a transaction whose replica has frozen, and with it the locks that other replicas wait for.
/// Every page has an index in its order, which the planner passes over while its statistics lag behind an import.
const READ: &str = "BEGIN READ ONLY; SET LOCAL keyward.scope = 'all'; SET LOCAL jit = off; SET LOCAL enable_sort = off; \
                    SET LOCAL idle_in_transaction_session_timeout = '30s'";
const WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL keyward.scope = 'all'; SET LOCAL jit = off; \
                     SET LOCAL idle_in_transaction_session_timeout = '2500ms'; SET LOCAL lock_timeout = '15s'";

/// Ends each of those. A server's start time tells it from any other.
const IDENTIFY: &str =
    "SELECT pg_is_in_recovery(), (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint";

/// The server that the newest connection reached.
#[derive(Default)]
struct Server {
    started: Option<i64>,
    /// When it took another's place.
    noticed_at: Option<Instant>,
}

/// A pool for each kind of work, so that no kind can starve another.
#[derive(Clone)]
pub struct Postgres {
    pub options: Arc<PgConnectOptions>,
    pub lookups: Arc<Pool>,
    pub reads: Arc<Pool>,
    pub changes: Arc<Pool>,
    pub background: Arc<Pool>,
    pub feed: Arc<Pool>,
    server: Arc<Mutex<Server>>,
}

impl Postgres {
    pub fn new(url: &str) -> Result<Self> {
        let bad = |reason: &str| StoreError::BadUrl(reason.into());
        let url = url::Url::parse(url).map_err(|error| {
            bad(&format!(
                "{error}; percent-encode any `@`, `/` or `#` in the password"
            ))
        })?;
        if !matches!(url.scheme(), "postgres" | "postgresql") {
            return Err(bad("it must start with postgres://"));
        }
        // sqlx would log an unknown parameter with its value, and then ignore it.
        const KNOWN: &str = "sslmode sslrootcert sslcert sslkey host hostaddr port dbname user password application_name options";
        if url
            .query_pairs()
            .any(|(name, _)| !KNOWN.split(' ').any(|known| known == name))
        {
            return Err(bad(&format!(
                "it has a parameter other than these: {KNOWN}"
            )));
        }
        let mut options =
            PgConnectOptions::from_url(&url).map_err(|error| bad(&error.to_string()))?;
        // Both would trust more than they do in libpq: sqlx ignores the CA below `verify-ca`, and there adds the system's.
        let names_ca = url.query_pairs().any(|(name, _)| name == "sslrootcert");
        let mode = options.get_ssl_mode();
        if matches!(mode, PgSslMode::VerifyCa) || names_ca && !matches!(mode, PgSslMode::VerifyFull)
        {
            return Err(bad(
                "only sslmode=verify-full checks the server's certificate, so use that",
            ));
        }
        if options.get_application_name().is_none() {
            options = options.application_name("keyward");
        }
        let options = Arc::new(
            options
                .extra_float_digits(None)
                .statement_cache_capacity(0)
                .disable_statement_logging(),
        );
        let server: Arc<Mutex<Server>> = Arc::default();
        let pool = |size| {
            let turns = Arc::new(Semaphore::new(size));
            Arc::new(Pool {
                options: options.clone(),
                server: server.clone(),
                turns,
                idle: Mutex::default(),
            })
        };
        Ok(Self {
            lookups: pool(6),
            reads: pool(4),
            changes: pool(1),
            background: pool(2),
            feed: pool(1),
            options,
            server,
        })
    }

    pub fn last_failover(&self) -> Option<Instant> {
        self.server.lock().noticed_at
    }

    /// Without the user and the password.
    pub fn address(&self) -> String {
        format!("{}:{}", self.options.get_host(), self.options.get_port())
    }
}

pub struct Pool {
    options: Arc<PgConnectOptions>,
    server: Arc<Mutex<Server>>,
    turns: Arc<Semaphore>,
    idle: Mutex<Vec<PgConnection>>,
}

impl Pool {
    pub async fn read(self: &Arc<Self>) -> Result<Transaction> {
        self.begin(READ, None).await
    }

    /// Fails unless the database has this change, so that nothing older than it is read.
    pub async fn read_after(self: &Arc<Self>, position: Position) -> Result<Transaction> {
        self.begin(READ, Some(position)).await
    }

    pub async fn write(self: &Arc<Self>) -> Result<Transaction> {
        self.begin(WRITE, None).await
    }

    async fn begin(self: &Arc<Self>, begin: &str, after: Option<Position>) -> Result<Transaction> {
        let has_change = match after {
            Some(Position {
                revision: revision @ 0..,
                stamp,
            }) => {
                format!(
                    "EXISTS (SELECT FROM changes WHERE revision = {revision} AND stamp = {stamp})"
                )
            }
            _ => "true".into(),
        };
        let script: Arc<str> = format!("{begin}; {IDENTIFY}, {has_change}").into();
        let turn = timeout(TURN_DEADLINE, self.turns.clone().acquire_owned())
            .await
            .ok()
            .and_then(|turn| turn.ok());
        let turn = turn.ok_or(StoreError::TimedOut)?;
        // If one idle connection is dead or hangs, the others most likely do too.
        let reused = self.idle.lock().pop();
        let mut begun = None;
        if let Some(mut connection) = reused {
            let guard = ClearPoolGuard(Some(self));
            if let Ok(reply) = begin_on(&mut connection, script.clone()).await
                && self.server.lock().started == Some(reply.started)
            {
                guard.disarm();
                begun = Some((connection, reply));
            }
        }
        let (connection, reply) = match begun {
            Some(begun) => begun,
            None => {
                let mut connection = timeout(CONNECT_DEADLINE, self.options.connect())
                    .await
                    .map_err(|_| StoreError::TimedOut)??;
                let reply = begin_on(&mut connection, script).await?;
                let mut server = self.server.lock();
                if server
                    .started
                    .replace(reply.started)
                    .is_some_and(|before| before != reply.started)
                {
                    server.noticed_at = Some(Instant::now());
                }
                (connection, reply)
            }
        };
        let transaction = Transaction {
            pool: self.clone(),
            held: Some((Box::new(connection), turn)),
            interrupted: false,
        };
        if reply.has_change {
            Ok(transaction)
        } else {
            Err(StoreError::Behind)
        }
    }
}

struct BeginReply {
    started: i64,
    has_change: bool,
}

/// Begins a transaction, unless the server is a standby.
async fn begin_on(connection: &mut PgConnection, script: Arc<str>) -> Result<BeginReply> {
    let rows = timeout(
        ROUND_TRIP_DEADLINE,
        sqlx::Executor::fetch_all(connection, sqlx::raw_sql(AssertSqlSafe(script))),
    );
    let row = rows
        .await
        .map_err(|_| StoreError::TimedOut)??
        .pop()
        .ok_or(sqlx::Error::RowNotFound)?;
    if row.try_get(0)? {
        return Err(StoreError::Standby);
    }
    Ok(BeginReply {
        started: row.try_get(1)?,
        has_change: row.try_get(2)?,
    })
}

/// Empties a pool unless it is lifted, also when the caller gives up waiting.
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

async fn command(connection: &mut PgConnection, text: &'static str) -> Result<()> {
    let done = timeout(
        ROUND_TRIP_DEADLINE,
        sqlx::Executor::execute(connection, sqlx::raw_sql(AssertSqlSafe(text))),
    )
    .await;
    Ok(done.map_err(|_| StoreError::TimedOut)?.map(drop)?)
}

pub struct Transaction {
    pool: Arc<Pool>,
    held: Option<(Box<PgConnection>, OwnedSemaphorePermit)>,
    /// A statement was begun and did not succeed, so the connection is not used again.
    interrupted: bool,
}

impl Transaction {
    pub async fn run<T>(
        &mut self,
        deadline: Duration,
        statement: impl for<'c> FnOnce(&'c mut PgConnection) -> BoxFuture<'c, sqlx::Result<T>>,
    ) -> Result<T> {
        let (connection, _) = self
            .held
            .as_mut()
            .filter(|_| !self.interrupted)
            .ok_or(sqlx::Error::PoolClosed)?;
        self.interrupted = true;
        let result = timeout(deadline, statement(connection))
            .await
            .map_err(|_| StoreError::TimedOut)??;
        self.interrupted = false;
        Ok(result)
    }

    pub async fn commit(mut self) -> Result<()> {
        let (mut connection, _turn) = self
            .held
            .take()
            .filter(|_| !self.interrupted)
            .ok_or(sqlx::Error::PoolClosed)?;
        timeout(
            TURN_DEADLINE,
            sqlx::Executor::execute(&mut *connection, "COMMIT"),
        )
        .await
        .map_err(|_| StoreError::TimedOut)??;
        self.pool.idle.lock().push(*connection);
        Ok(())
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let Some((mut connection, turn)) = self.held.take().filter(|_| !self.interrupted) else {
            return;
        };
        let (pool, Ok(runtime)) = (self.pool.clone(), Handle::try_current()) else {
            return;
        };
        runtime.spawn(async move {
            if command(&mut connection, "ROLLBACK").await.is_ok() {
                pool.idle.lock().push(*connection);
            }
            drop(turn);
        });
    }
}
