//! Serves one gRPC or HTTP connection, from its TLS handshake to its graceful shutdown.
//!
//! The debug lines name the listener and not the client, whose address is personal data.

use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic_health::pb::health_server::SERVICE_NAME as HEALTH_SERVICE;
use tower::{Layer, ServiceExt};

use super::connection_limiter::ConnectionSlot;
use super::cork::cork;
use super::tls::{Tls, handshake};
use crate::grpc;

use crate::rest::Peer;

/// For a request's headers to arrive. It ends idle HTTP connections too.
const HEADER_DEADLINE: Duration = Duration::from_secs(15);
const MAX_HEAD_BYTES: usize = 64 << 10;

pub struct AcceptedConnection {
    pub listener: &'static str,
    pub stream: TcpStream,
    pub peer: IpAddr,
    pub tls: Option<Arc<Tls>>,
    pub draining: CancellationToken,
}

impl AcceptedConnection {
    /// Moves the socket to the runtime that polls this future, and serves it there.
    pub async fn serve_grpc(self, services: Arc<grpc::Router>, max_age: Duration) {
        let listener = self.listener;
        // A socket stays registered with the runtime that made it, unless it is made anew.
        let stream = match self.stream.into_std().and_then(TcpStream::from_std) {
            Ok(stream) => stream,
            Err(error) => {
                tracing::debug!(%listener, %error, "a connection could not be moved to its thread");
                return;
            }
        };
        if let Err(error) = wait_for_first_bytes(&stream).await {
            tracing::debug!(%listener, %error, "refused a connection that sent nothing");
            return;
        }
        let Some(stream) = handshake(listener, self.tls, stream).await else {
            return;
        };
        let link = services.links.open();
        let carries_load = AtomicBool::new(false);
        let service = service_fn(|request: Request<Incoming>| {
            if request.uri().path().split('/').nth(1) != Some(HEALTH_SERVICE) {
                carries_load.store(true, Relaxed);
            }
            services.call(request, &link)
        });
        let (stream, cork) = cork(stream);
        let connection = http2_settings().serve_connection(TokioIo::new(stream), service);
        let shutdown = aged_out_or_draining(max_age, &carries_load, &self.draining);
        let serving = drive(
            listener,
            connection,
            shutdown,
            http2::Connection::graceful_shutdown,
        );
        match cork.flushing(serving).await {
            Ok(Ending::Graceful) => link.mark_retired(),
            Ok(Ending::ByThePeer) => link.mark_lost(),
            Err(error) => {
                tracing::debug!(%listener, %error, "a connection ended badly");
                link.mark_lost();
            }
        }
    }

    pub async fn serve_http(self, router: axum::Router, slot: Arc<ConnectionSlot>) {
        let listener = self.listener;
        let handshake = handshake(listener, self.tls, self.stream);
        let Some(stream) = self.draining.run_until_cancelled(handshake).await.flatten() else {
            return;
        };
        let router = axum::Extension(Peer(self.peer)).layer(router);
        let service =
            service_fn(move |request| slot.clone().busy_during(router.clone().oneshot(request)));
        let connection = http1_settings().serve_connection(TokioIo::new(stream), service);
        let shutdown = self.draining.cancelled();
        drive(
            listener,
            connection,
            shutdown,
            http1::Connection::graceful_shutdown,
        )
        .await;
    }
}

/// Keep-alive pings begin only once the client has sent something, so a silent one needs a
/// deadline.
async fn wait_for_first_bytes(stream: &TcpStream) -> io::Result<()> {
    timeout(HEADER_DEADLINE, stream.readable()).await?
}

/// A connection that carries only health checks has no load to spread, and does not age. Closing it
/// could leave a proxy with no connection whose loss would show that it has died.
async fn aged_out_or_draining(
    max_age: Duration,
    carries_load: &AtomicBool,
    draining: &CancellationToken,
) {
    // The jitter keeps connections that were made together from ending together.
    let age = max_age.mul_f64(rand::random_range(0.9..1.1));
    while timeout(age, draining.cancelled()).await.is_err() {
        if carries_load.load(Relaxed) {
            tracing::debug!("a gRPC connection reached its maximum age");
            return;
        }
    }
}

fn http1_settings() -> http1::Builder {
    let mut settings = http1::Builder::new();
    settings
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_DEADLINE)
        .max_buf_size(MAX_HEAD_BYTES);
    settings
}

fn http2_settings() -> http2::Builder<TokioExecutor> {
    let mut settings = http2::Builder::new(TokioExecutor::new());
    settings
        .timer(TokioTimer::new())
        .auto_date_header(false)
        .keep_alive_interval(Duration::from_secs(60))
        .keep_alive_timeout(Duration::from_secs(20));
    // Envoy resets a stream whenever its client hangs up, so many resets are no sign of an attack.
    settings
        .max_concurrent_streams(None)
        .max_pending_accept_reset_streams(100_000)
        .max_local_error_reset_streams(None);
    settings
}

enum Ending {
    /// It was asked to shut down, and did so in good order.
    Graceful,
    ByThePeer,
}

/// Runs a connection to its end. Once `shutdown` completes, it only finishes what it has begun.
async fn drive<C: Future<Output = hyper::Result<()>>>(
    listener: &str,
    connection: C,
    shutdown: impl Future<Output = ()>,
    begin_graceful_shutdown: fn(Pin<&mut C>),
) -> Ending {
    let mut ending = Ending::ByThePeer;
    let mut connection = pin!(connection);
    let outcome = tokio::select! {
        biased;
        outcome = &mut connection => outcome,
        () = shutdown => {
            begin_graceful_shutdown(connection.as_mut());
            let outcome = connection.await;
            if outcome.is_ok() {
                ending = Ending::Graceful;
            }
            outcome
        }
    };
    match outcome {
        Ok(()) => tracing::debug!(%listener, "a connection ended"),
        Err(error) if error.is_timeout() => {
            tracing::debug!(%listener, %error, "a connection timed out");
        }
        Err(error) => tracing::debug!(%listener, %error, "a connection ended badly"),
    }
    ending
}
