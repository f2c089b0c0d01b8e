//! Wires the parts together, listens, and drains. Every task that starts here is joined here.

mod admin_token;
mod components;
mod connection_limiter;
mod listener;
mod ops;
mod reload;
mod runtimes;
mod static_secrets;
mod stores;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::components::Components;
use self::listener::{Connections, Listener};
use self::ops::Readiness;
pub use self::reload::ConfigFile;
use self::reload::{FileWatcher, watch_files};
use self::runtimes::RuntimePool;
pub use self::stores::open_store;
use self::tls::Tls;
use crate::config::{Config, Service, TlsFiles};
use crate::store::StoreError;
use crate::{console, grpc, rest};

/// With the last flush, this keeps a stop inside Kubernetes' default grace period.
const DRAIN_DEADLINE: Duration = Duration::from_secs(17);
const FLUSH_DEADLINE: Duration = Duration::from_secs(5);

/// Why the server cannot start, as one sentence.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Redis(#[from] crate::redis::OpenError),
    #[error("{0}")]
    Other(String),
}

/// Runs until SIGTERM or SIGINT.
pub async fn serve(
    Config {
        policy, settings, ..
    }: Config,
    file: ConfigFile,
) -> Result<(), StartError> {
    let (mut stop, hangups) = (
        std::pin::pin!(stop_signal()?),
        listen_for(SignalKind::hangup())?,
    );
    let load = |files: &Option<TlsFiles>, protocol| {
        files
            .as_ref()
            .map(|files| Tls::load(files, protocol))
            .transpose()
            .map_err(StartError::Other)
    };
    let (grpc_tls, admin_tls) = (
        load(&settings.grpc_tls, "h2")?,
        load(&settings.admin_tls, "http/1.1")?,
    );
    let certificates =
        FileWatcher::certificates(grpc_tls.iter().chain(&admin_tls).cloned().collect());
    let (connections, probes) = (Connections::default(), Connections::default());
    let (readiness, health) = Readiness::new("the stores").await;
    Listener::bind("ops", &settings.ops_addr, None)
        .await?
        .serve_http(readiness.router(), &probes);
    let runtimes = Arc::new(
        RuntimePool::start()
            .map_err(|error| StartError::Other(format!("cannot start a thread: {error}")))?,
    );

    let components = tokio::select! {
        components = Components::open(&settings, policy) => Arc::new(components?),
        () = &mut stop => return Ok(()),
    };
    let finish = CancellationToken::new();
    let chores = tokio::spawn({
        let (components, finish) = (components.clone(), finish.clone());
        async move { components.run(finish).await }
    });
    // A sidecar that is only the REST API shares its host with a gateway, and must leave it the port.
    if settings
        .services
        .iter()
        .any(|service| *service != Service::Admin)
    {
        let mut services = grpc::Router::default();
        components.add_services(&settings, &mut services, &connections.draining);
        services.add(health);
        Listener::bind("grpc", &settings.grpc_addr, grpc_tls)
            .await?
            .serve_grpc(
                services,
                runtimes.clone(),
                settings.max_connection_age,
                &connections,
            );
    }
    if let Some(manager) = components
        .database
        .as_ref()
        .and_then(|database| database.manager.clone())
    {
        let routes = rest::admin_router(
            manager.clone(),
            console::router(manager, admin_tls.is_some()),
        );
        Listener::bind("admin", &settings.admin_addr, admin_tls)
            .await?
            .serve_http(routes, &connections);
    }

    tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
    let config = FileWatcher::config(
        file,
        &settings,
        components
            .database
            .as_ref()
            .map(|database| database.gateway.clone()),
    );
    let watch = async {
        loop {
            readiness.set_pending(components.pending()).await;
            components.measure();
            sleep(Duration::from_millis(200)).await;
        }
    };
    tokio::select! {
        () = stop => tracing::info!("stopping"),
        () = watch => {}
        () = watch_files([config, certificates], hangups) => {}
    }
    readiness.set_pending(Some("stopping")).await;
    let delay = if connections.has_callers() {
        settings.drain_delay().min(DRAIN_DEADLINE)
    } else {
        Duration::ZERO
    };
    sleep(delay).await;
    connections.drain(DRAIN_DEADLINE - delay).await;
    finish.cancel();
    if !matches!(timeout(FLUSH_DEADLINE, chores).await, Ok(Ok(()))) {
        tracing::error!("the last flush did not finish");
    }
    probes.drain(Duration::from_secs(1)).await;
    Ok(())
}

fn listen_for(kind: SignalKind) -> Result<Signal, StartError> {
    signal(kind).map_err(|error| StartError::Other(format!("cannot listen for signals: {error}")))
}

fn stop_signal() -> Result<impl Future<Output = ()>, StartError> {
    let (mut terminate, mut interrupt) = (
        listen_for(SignalKind::terminate())?,
        listen_for(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
