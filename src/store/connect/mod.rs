//! From a PostgreSQL URL to a connection to the primary. A URL means what it does to libpq, and one
//! that would check less than it asks for is refused.

mod channel_binding;
mod host;
mod parameters;
mod tls;
mod tunnel;
mod url;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rand::seq::SliceRandom;
use sqlx::ConnectOptions;
use sqlx::postgres::PgConnection;
use tokio::sync::Mutex;
use tokio::time::timeout;

pub use self::host::Host;
pub use self::tunnel::TunnelError;
use self::url::{Parameters, bad_url};
use super::{Result, StoreError};

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Also in place of libpq's "no limit", with which one silent host would prevent a failover.
const MAX_CONNECT_TIMEOUT: Duration = Duration::from_secs(120);

/// Held while the hosts are tried, so that searches which nobody awaits cannot pile up. Each pool
/// has its own, so that none waits for a task on another's runtime.
#[derive(Default)]
pub struct SearchLock(Arc<Mutex<()>>);

pub struct Connector {
    hosts: Vec<Host>,
    /// The index of the host that was last found to be the primary.
    primary: AtomicUsize,
    /// For each host.
    connect_timeout: Duration,
    /// Whether a primary whose transactions are read-only by default is passed over.
    pub needs_read_write: bool,
}

impl Connector {
    pub fn from_url(url: &str) -> Result<Self> {
        let parameters = Parameters::parse(url)?;
        parameters.check_supported()?;
        let mut hosts = Host::read_all(&parameters)?;
        if parameters.choice("load_balance_hosts", &["disable", "random"])? == Some("random") {
            hosts.shuffle(&mut rand::rng());
        }
        // libpq's other values ask for a standby.
        let target =
            parameters.choice("target_session_attrs", &["read-write", "primary", "any"])?;
        Ok(Self {
            hosts,
            primary: AtomicUsize::new(0),
            connect_timeout: read_connect_timeout(&parameters)?,
            needs_read_write: target == Some("read-write"),
        })
    }

    /// The hosts and their ports, without the user and the password.
    pub fn addresses(&self) -> String {
        let addresses: Vec<&str> = self.hosts.iter().map(|host| &*host.address).collect();
        addresses.join(",")
    }

    pub fn last_primary(&self) -> &Host {
        &self.hosts[self.primary.load(Relaxed)]
    }

    /// Connects to the first host that `accept` takes for the primary.
    ///
    /// The last primary is tried first, so a former one that comes back is not returned to. Callers
    /// may give up sooner than a silent host times out. So among several hosts, the search runs to
    /// its end in a task of its own, and the next caller starts from what it found.
    pub async fn connect<T, Accepting>(
        self: &Arc<Self>,
        lock: &SearchLock,
        accept: impl Fn(PgConnection) -> Accepting + Send + Sync + 'static,
    ) -> Result<T>
    where
        T: Send + 'static,
        Accepting: Future<Output = Result<T>> + Send,
    {
        if let [host] = &self.hosts[..] {
            return accept(self.open(host).await?).await;
        }
        let longest_search = self.connect_timeout * self.hosts.len() as u32;
        let turn = timeout(longest_search, lock.0.clone().lock_owned()).await?;
        let connector = self.clone();
        let search = tokio::spawn(async move {
            let _turn = turn;
            connector.search(accept).await
        });
        search.await.map_err(|_| StoreError::Interrupted)?
    }

    async fn search<T, Accepting: Future<Output = Result<T>>>(
        &self,
        accept: impl Fn(PgConnection) -> Accepting,
    ) -> Result<T> {
        let first = self.primary.load(Relaxed);
        let mut failures = Vec::new();
        for index in (first..self.hosts.len()).chain(0..first) {
            let host = &self.hosts[index];
            let outcome = match self.open(host).await {
                Ok(connection) => accept(connection).await,
                Err(error) => Err(error),
            };
            match outcome {
                Ok(accepted) => {
                    if index != first && self.primary.swap(index, Relaxed) != index {
                        tracing::info!("PostgreSQL's primary is at {}", host.address);
                    }
                    return Ok(accepted);
                }
                Err(error) => failures.push((host.address.clone(), error)),
            }
        }
        Err(StoreError::NoPrimary(failures))
    }

    async fn open(&self, host: &Host) -> Result<PgConnection> {
        let opening = host.connect(|options| async move { options.connect().await });
        timeout(self.connect_timeout, opening).await?
    }
}

fn read_connect_timeout(parameters: &Parameters) -> Result<Duration> {
    let Some(seconds) = parameters.setting("connect_timeout") else {
        return Ok(DEFAULT_CONNECT_TIMEOUT);
    };
    match seconds.trim().parse::<i64>() {
        Ok(..=0) => Ok(MAX_CONNECT_TIMEOUT),
        Ok(seconds) => Ok(Duration::from_secs(seconds.unsigned_abs()).min(MAX_CONNECT_TIMEOUT)),
        Err(_) => Err(bad_url(
            "its connect_timeout must be a whole number of seconds",
        )),
    }
}
