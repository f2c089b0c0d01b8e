//! Accepts connections, and ends them politely.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::{Layer, ServiceExt};

use super::StartError;
use super::connection_limiter::ConnectionLimiter;
use super::runtimes::RuntimePool;
use super::tls::{Tls, secure};
use crate::config::ListenAddr;
use crate::grpc;
use crate::rest::Peer;
use crate::telemetry::Throttle;

/// For a request's headers to arrive. It ends idle HTTP connections too.
const HEADER_DEADLINE: Duration = Duration::from_secs(15);
const MAX_HEAD_BYTES: usize = 64 << 10;

/// Listeners and connections that drain together.
#[derive(Clone, Default)]
pub struct Connections {
    pub draining: CancellationToken,
    tasks: TaskTracker,
    /// The accepting tasks, apart from the connections.
    listeners: TaskTracker,
}

impl Connections {
    pub fn has_callers(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Stops accepting, and waits for the requests in flight.
    pub async fn drain(&self, deadline: Duration) {
        self.draining.cancel();
        self.listeners.close();
        self.listeners.wait().await;
        self.tasks.close();
        if tokio::time::timeout(deadline, self.tasks.wait())
            .await
            .is_err()
        {
            tracing::warn!(
                connections = self.tasks.len(),
                "cutting connections that did not finish in time"
            );
        }
    }
}

pub struct Listener(TcpListener, Option<Arc<Tls>>);

impl Listener {
    pub async fn bind(
        name: &str,
        addr: &ListenAddr,
        tls: Option<Arc<Tls>>,
    ) -> Result<Self, StartError> {
        let failed = |error: std::io::Error| {
            let cause = if error.kind() == ErrorKind::AddrInUse {
                "the address is in use".into()
            } else {
                error.to_string()
            };
            StartError::Other(format!(
                "cannot listen on {addr}: {cause}; choose another with --{name}-addr"
            ))
        };
        let listener = TcpListener::bind(&**addr).await.map_err(failed)?;
        let addr = listener.local_addr().map_err(failed)?;
        tracing::info!(listener = %name, %addr, "listening");
        Ok(Self(listener, tls))
    }

    /// Envoy keeps a connection for ever, so a new replica gets load only if connections end at some `max_age`.
    pub fn serve_grpc(
        self,
        services: grpc::Router,
        runtimes: Arc<RuntimePool>,
        max_age: Duration,
        connections: &Connections,
    ) {
        let (
            services,
            Connections {
                draining, tasks, ..
            },
        ) = (Arc::new(services), connections.clone());
        self.accept_all(connections, move |stream, _, tls| {
            let (runtime, services, draining) =
                (runtimes.pick(), services.clone(), draining.clone());
            let ending = async move {
                // Spread out, so that connections made together do not end together.
                let age = max_age.mul_f64(rand::random_range(0.9..1.1));
                if tokio::time::timeout(age, draining.cancelled())
                    .await
                    .is_err()
                {
                    tracing::debug!("a gRPC connection reached its maximum age");
                }
            };
            let (stream, held) = (stream.into_std(), runtime.clone());
            let serving = async move {
                let (Ok(stream), _runtime) = (stream.and_then(TcpStream::from_std), held) else {
                    return;
                };
                // Keep-alive pings begin only after the client's first word.
                let Ok(Ok(())) = tokio::time::timeout(HEADER_DEADLINE, stream.readable()).await
                else {
                    return;
                };
                let Some(stream) = secure(tls, stream).await else {
                    return;
                };
                let connection = grpc_settings().serve_connection(TokioIo::new(stream), services);
                run(connection, ending, http2::Connection::graceful_shutdown).await;
            };
            tasks.spawn_on(serving, &runtime);
        });
    }

    pub fn serve_http(self, router: axum::Router, connections: &Connections) {
        let (
            Connections {
                draining, tasks, ..
            },
            slots,
        ) = (connections.clone(), ConnectionLimiter::default());
        self.accept_all(connections, move |stream, peer, tls| {
            let (slot, draining) = (slots.take(), draining.clone());
            let (routes, evicted) = (
                axum::Extension(Peer(peer)).layer(router.clone()),
                slot.evicted.clone(),
            );
            let service = service_fn(move |request| {
                slot.clone().keep_during(routes.clone().oneshot(request))
            });
            let mut settings = http1::Builder::new();
            settings
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_DEADLINE)
                .max_buf_size(MAX_HEAD_BYTES);
            tasks.spawn(evicted.run_until_cancelled_owned(async move {
                let Some(Some(stream)) = draining.run_until_cancelled(secure(tls, stream)).await
                else {
                    return;
                };
                let connection = settings.serve_connection(TokioIo::new(stream), service);
                run(
                    connection,
                    draining.cancelled(),
                    http1::Connection::graceful_shutdown,
                )
                .await;
            }));
        });
    }

    fn accept_all(
        self,
        connections: &Connections,
        serve: impl Fn(TcpStream, IpAddr, Option<Arc<Tls>>) + Send + 'static,
    ) {
        let draining = connections.draining.clone();
        connections.listeners.spawn(async move {
            while let Some((stream, peer)) = draining.run_until_cancelled(self.accept()).await {
                serve(stream, peer, self.1.clone());
                // Lets a connection that has lost its seat close before the next is taken.
                tokio::task::yield_now().await;
            }
        });
    }

    async fn accept(&self) -> (TcpStream, IpAddr) {
        static FAILURES: Throttle = Throttle::per_second(1);
        loop {
            match self
                .0
                .accept()
                .await
                .and_then(|(stream, peer)| stream.set_nodelay(true).map(|()| (stream, peer.ip())))
            {
                Ok(accepted) => return accepted,
                Err(error) => {
                    if FAILURES.allows() {
                        tracing::warn!(%error, "a connection could not be accepted");
                    }
                    // Most likely there are no file descriptors left, and trying again at once would spin.
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }
}

fn grpc_settings() -> http2::Builder<TokioExecutor> {
    let mut settings = http2::Builder::new(TokioExecutor::new());
    settings
        .timer(TokioTimer::new())
        .keep_alive_interval(Duration::from_secs(60))
        .keep_alive_timeout(Duration::from_secs(20));
    // Envoy resets a stream whenever its client hangs up, so many resets are no sign of an attack.
    settings
        .max_concurrent_streams(None)
        .max_pending_accept_reset_streams(100_000)
        .max_local_error_reset_streams(None);
    settings
}

/// Drives a connection, and from `ending` on lets it finish only what it has begun.
async fn run<C: Future<Output = hyper::Result<()>>>(
    connection: C,
    ending: impl Future<Output = ()>,
    wind_down: fn(Pin<&mut C>),
) {
    let mut connection = pin!(connection);
    let outcome = tokio::select! {
        biased;
        outcome = &mut connection => outcome,
        () = ending => {
            wind_down(connection.as_mut());
            connection.await
        }
    };
    if let Err(error) = outcome {
        tracing::debug!(%error, "a connection ended badly");
    }
}
