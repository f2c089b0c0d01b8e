//! Binds the ports, accepts connections, and drains them.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connection::AcceptedConnection;
use super::connection_limiter::ConnectionLimiter;
use super::ports::{self, PortSharing};
use super::runtimes::RuntimePool;
use super::tls::Tls;
use crate::config::ListenAddr;
use crate::grpc;
use crate::telemetry::Throttle;

const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
#[error(
    "cannot listen on {addr}: {}; choose another with --{listener}-addr or KEYWARD_{}_ADDR",
    describe(.source),
    .listener.to_uppercase()
)]
pub struct BindError {
    listener: &'static str,
    addr: ListenAddr,
    source: io::Error,
}

fn describe(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::AddrInUse => "the address is in use".into(),
        _ => error.to_string(),
    }
}

/// Listeners and connections that drain together.
#[derive(Default)]
pub struct Connections {
    pub draining: CancellationToken,
    connection_tasks: TaskTracker,
    accept_tasks: TaskTracker,
}

impl Connections {
    pub fn is_empty(&self) -> bool {
        self.connection_tasks.is_empty()
    }

    /// Stops accepting, and waits for the requests in flight until the deadline.
    pub async fn drain(&self, deadline: Duration) {
        self.draining.cancel();
        self.accept_tasks.close();
        self.accept_tasks.wait().await;
        let tasks = &self.connection_tasks;
        tasks.close();
        if timeout(deadline, tasks.wait()).await.is_err() {
            tracing::warn!(
                connections = tasks.len(),
                "cutting connections that did not finish in time"
            );
        }
    }
}

pub struct Listener {
    name: &'static str,
    socket: TcpListener,
    tls: Option<Arc<Tls>>,
}

impl Listener {
    /// `name` is as in the flag `--{name}-addr`.
    pub async fn bind(
        name: &'static str,
        addr: &ListenAddr,
        tls: Option<Arc<Tls>>,
        sharing: PortSharing,
    ) -> Result<Self, BindError> {
        let failed = |source| BindError {
            listener: name,
            addr: addr.clone(),
            source,
        };
        let socket = ports::bind(addr, sharing).await.map_err(failed)?;
        let addr = socket.local_addr().map_err(failed)?;
        tracing::info!(listener = %name, %addr, "listening");
        Ok(Self { name, socket, tls })
    }

    /// Serves each connection on one of `runtimes`. Envoy keeps a connection for ever, so a new
    /// replica gets load only because connections end at about `max_age`.
    pub fn serve_grpc(
        self,
        services: grpc::Router,
        runtimes: Arc<RuntimePool>,
        max_age: Duration,
        connections: &Connections,
    ) {
        let services = Arc::new(services);
        let tasks = connections.connection_tasks.clone();
        self.spawn_accept_loop(connections, move |connection| {
            let runtime = runtimes.least_loaded();
            let counted_as_load = runtime.clone();
            let services = services.clone();
            let task = async move {
                connection.serve_grpc(services, max_age).await;
                drop(counted_as_load);
            };
            tasks.spawn_on(task, &runtime);
        });
    }

    pub fn serve_http(self, router: axum::Router, connections: &Connections) {
        let limiter = ConnectionLimiter::default();
        let tasks = connections.connection_tasks.clone();
        self.spawn_accept_loop(connections, move |connection| {
            let listener = connection.listener;
            let slot = limiter.acquire();
            let evicted = slot.evicted.clone();
            let serving = connection.serve_http(router.clone(), slot);
            tasks.spawn(async move {
                if evicted.run_until_cancelled(serving).await.is_none() {
                    tracing::debug!(%listener, "evicted an idle connection, to make room");
                }
            });
        });
    }

    /// Hands each connection to `spawn_connection`, until the drain begins.
    fn spawn_accept_loop(
        self,
        connections: &Connections,
        spawn_connection: impl Fn(AcceptedConnection) + Send + 'static,
    ) {
        let draining = connections.draining.clone();
        connections.accept_tasks.spawn(async move {
            while let Some((stream, peer)) = draining.run_until_cancelled(self.accept()).await {
                tracing::debug!(listener = %self.name, "accepted a connection");
                spawn_connection(AcceptedConnection {
                    listener: self.name,
                    stream,
                    peer,
                    tls: self.tls.clone(),
                    draining: draining.clone(),
                });
                // Lets an evicted connection close before the next one is accepted.
                tokio::task::yield_now().await;
            }
            tracing::debug!(listener = %self.name, "stopped accepting connections");
        });
    }

    /// Retries until it has a connection.
    async fn accept(&self) -> (TcpStream, IpAddr) {
        static FAILURES: Throttle = Throttle::per_second(1);
        loop {
            match self.try_accept().await {
                Ok(accepted) => return accepted,
                Err(error) => {
                    if FAILURES.allows() {
                        tracing::warn!(%error, "a connection could not be accepted");
                    }
                    // Most likely no file descriptor is left, and trying again at once would spin.
                    sleep(ACCEPT_RETRY_INTERVAL).await;
                }
            }
        }
    }

    async fn try_accept(&self) -> io::Result<(TcpStream, IpAddr)> {
        let (stream, peer) = self.socket.accept().await?;
        stream.set_nodelay(true)?;
        Ok((stream, peer.ip()))
    }
}
