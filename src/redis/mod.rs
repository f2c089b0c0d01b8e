//! The link to Redis. While it is down, calls fail at once, and one task works on bringing it back.

mod deployment;
mod tls_names;
mod url;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, ServerErrorKind};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use self::deployment::{Deployment, RedisConnection};
use self::url::UrlError;
use crate::telemetry::{METRICS, with_causes};

const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);
const MIN_CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// Setting the link up takes this many waits: for Sentinel or a seed, the primary, and the probe.
const SET_UP_STEPS: u32 = 3;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The commands that spending needs. One is a write, so that a demoted or full server does not
/// count as being back.
const PROBE: &str = "redis.call('TIME') redis.call('MGET', unpack(KEYS)) \
                     return redis.call('PSETEX', KEYS[1], 1000, 1)";
/// Parts of error messages, in lower case, that point to a wrong setting and not to an outage.
const PERMANENT_ERRORS: [&str; 11] = [
    "certificate",
    "authentication",
    "noauth",
    "noperm",
    "no permissions",
    "can't run this command",
    "wrongpass",
    "cluster support disabled",
    "moved",
    "crossslot",
    "out of range",
];

/// Parts of error messages that only a node of a cluster sends.
const CLUSTER_ERRORS: [&str; 5] = [
    "crossslot",
    "same slot",
    "moved",
    "clusterdown",
    "cluster mode",
];

/// Why Redis cannot be used, however long one waits.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the Redis URL is not valid: {0}")]
    Url(#[from] UrlError),
    #[error("cannot use Redis at {hosts}: {}", with_causes(source))]
    Rejected { hosts: String, source: RedisError },
    #[error(
        "cannot use Redis at {hosts}: {}; it is a cluster, so begin its URL with \
         redis+cluster:// or rediss+cluster://, and name no database",
        with_causes(source)
    )]
    UnexpectedCluster { hosts: String, source: RedisError },
}

/// The link logs the cause itself, once for each outage.
#[derive(Debug, thiserror::Error)]
pub enum CallFailure {
    #[error("the call to Redis was not sent, or its fate is unknown")]
    Down,
    #[error("Redis has not loaded the script, so nothing ran")]
    NoScript,
}

#[derive(Clone)]
pub struct Redis(Arc<Link>);

struct Link {
    deployment: Deployment,
    timeout: Duration,
    connection: ArcSwapOption<RedisConnection>,
    connections_made: AtomicU64,
    lost: Notify,
}

impl Redis {
    /// Fails only on what waiting would not fix: a bad URL, password or certificate. If Redis is
    /// merely down, the link starts disconnected.
    pub async fn open(url: &str, timeout: Duration) -> Result<Self, OpenError> {
        let redis = Self(Arc::new(Link {
            deployment: self::url::parse(url, timeout.max(MIN_CONNECT_TIMEOUT))?,
            timeout,
            connection: ArcSwapOption::empty(),
            connections_made: AtomicU64::new(0),
            lost: Notify::new(),
        }));
        let Err(mut source) = redis.connect().await else {
            return Ok(redis);
        };
        let deployment = &redis.0.deployment;
        if deployment.is_cluster()
            && let Ok(Err(cause)) =
                tokio::time::timeout(redis.set_up_timeout(), deployment.check_primaries()).await
        {
            source = cause;
        }
        let hosts = deployment.describe();
        let cause = with_causes(&source);
        let mentions =
            |signs: &[&str]| signs.iter().any(|sign| cause.to_lowercase().contains(sign));
        if !deployment.is_cluster() && mentions(&CLUSTER_ERRORS) {
            return Err(OpenError::UnexpectedCluster { hosts, source });
        }
        let is_misconfigured = matches!(
            source.kind(),
            ErrorKind::InvalidClientConfig | ErrorKind::MasterNameNotFoundBySentinel
        );
        if is_misconfigured || mentions(&PERMANENT_ERRORS) {
            return Err(OpenError::Rejected { hosts, source });
        }
        tracing::error!(
            "cannot use Redis at {hosts}: {cause}; until it answers, quotas are counted by each replica alone"
        );
        Ok(redis)
    }

    pub fn is_cluster(&self) -> bool {
        self.0.deployment.is_cluster()
    }

    pub fn is_up(&self) -> bool {
        self.0.connection.load().is_some()
    }

    /// It changes whenever the server may have restarted or failed over.
    pub fn connection_number(&self) -> u64 {
        self.0.connections_made.load(Relaxed)
    }

    pub fn timeout(&self) -> Duration {
        self.0.timeout
    }

    fn set_up_timeout(&self) -> Duration {
        (self.0.deployment.connect_timeout).saturating_mul(SET_UP_STEPS)
    }

    async fn connect(&self) -> Result<(), RedisError> {
        let connecting = async {
            let connection = self.0.deployment.connect().await?;
            if self.is_cluster() {
                // This goes to every primary, so a frozen shard keeps the link down and costs no
                // request a wait.
                connection
                    .query::<redis::Value>(&redis::cmd("PING"))
                    .await?;
            }
            connection
                .query::<()>(&self.probe())
                .await
                .map(|()| connection)
        };
        let Ok(connection) = timeout(self.set_up_timeout(), connecting).await else {
            return Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into());
        };
        let connection = connection?;
        self.0.connections_made.fetch_add(1, Relaxed);
        self.0.connection.store(Some(Arc::new(connection)));
        tracing::debug!(hosts = %self.0.deployment.describe(), "connected to Redis");
        Ok(())
    }

    /// Sends a command once. Any failure takes the link down.
    pub async fn call<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, CallFailure> {
        let connection = self.0.connection.load_full().ok_or(CallFailure::Down)?;
        let cause = match self.with_timeout(connection.query(command)).await {
            Some(Ok(reply)) => return Ok(reply),
            Some(Err(error)) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                return Err(CallFailure::NoScript);
            }
            // Something else has put a value under one of our names, which is no fault of the link.
            Some(Err(error)) if error.code() == Some("WRONGTYPE") => {
                tracing::debug!(%error, "Redis holds a foreign value under a `keyward:` key");
                return Err(CallFailure::Down);
            }
            Some(Err(error)) => error.to_string(),
            None => format!("no answer within {:?}", self.0.timeout),
        };
        self.drop_connection(&connection, &cause);
        Err(CallFailure::Down)
    }

    /// A timeout that does not count the time in which this process was not running. Blaming Redis
    /// for a busy replica would make quotas inexact just when they matter.
    async fn with_timeout<T>(&self, reply: impl Future<Output = T>) -> Option<T> {
        const SLICES: u32 = 4;
        let mut reply = pin!(reply);
        let began = Instant::now();
        // A pause of this process uses up only the slice in which it falls.
        for _ in 0..SLICES {
            if let Ok(reply) = timeout(self.0.timeout / SLICES, &mut reply).await {
                return Some(reply);
            }
        }
        let overslept = began.elapsed().saturating_sub(self.0.timeout);
        timeout(overslept.min(self.0.timeout), reply).await.ok()
    }

    fn drop_connection(&self, failed: &Arc<RedisConnection>, cause: &str) {
        METRICS.redis_errors.inc();
        let was = self.0.connection.compare_and_swap(failed, None);
        if was.as_ref().is_some_and(|was| Arc::ptr_eq(was, failed)) {
            tracing::error!(
                %cause,
                "Redis is out of reach; until it is back, quotas are counted by each replica alone"
            );
            self.0.lost.notify_one();
        }
    }

    /// Probes the link, and reconnects when it is lost, for as long as it is polled.
    pub async fn supervise(&self) {
        loop {
            let Some(connection) = self.0.connection.load_full() else {
                match self.connect().await {
                    Ok(()) => tracing::info!("Redis is back"),
                    Err(error) => {
                        tracing::debug!(error = %with_causes(&error), "Redis is still out of reach");
                        sleep(RECONNECT_INTERVAL).await;
                    }
                }
                continue;
            };
            if timeout(PROBE_INTERVAL, self.0.lost.notified())
                .await
                .is_ok()
            {
                continue;
            }
            match timeout(self.set_up_timeout(), connection.query::<()>(&self.probe())).await {
                Ok(Ok(())) if self.0.deployment.has_moved_from(&connection).await => {
                    self.drop_connection(&connection, "a failover")
                }
                Ok(Ok(())) => {}
                Ok(Err(error)) => self.drop_connection(&connection, &error.to_string()),
                Err(_) => self.drop_connection(&connection, "no answer"),
            }
        }
    }

    /// Its keys are in two slots unless the URL says `+cluster`, so that a cluster under another
    /// URL is found out.
    fn probe(&self) -> Cmd {
        let keys: &[&str] = if self.is_cluster() {
            &["keyward:probe"]
        } else {
            &["keyward:probe", "keyward:probe:other"]
        };
        redis::cmd("EVAL")
            .arg(PROBE)
            .arg(keys.len())
            .arg(keys)
            .clone()
    }
}
