//! Starts the components and the listeners, and drains them at the end. Every task that starts here
//! is joined here.

mod admin_token;
mod components;
mod connection;
mod connection_limiter;
mod error;
mod key_index;
mod listener;
mod ops;
mod plan_check;
mod reload;
mod runtimes;
mod static_secrets;
mod stores;
mod tls;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::components::Components;
pub use self::error::StartError;
use self::listener::{Connections, Listener};
use self::ops::Readiness;
pub use self::reload::WatchedConfig;
use self::reload::{FileWatcher, watch_files};
use self::runtimes::RuntimePool;
pub use self::stores::open_store;
use self::tls::Tls;
use crate::config::{Config, Service, Settings};
use crate::{console, rest};

/// With the last flush, this keeps a stop inside Kubernetes' default grace period.
const DRAIN_DEADLINE: Duration = Duration::from_secs(17);
const FLUSH_DEADLINE: Duration = Duration::from_secs(5);
const OPS_DRAIN_DEADLINE: Duration = Duration::from_secs(1);
/// How often readiness and the gauges are brought up to date.
const STATUS_INTERVAL: Duration = Duration::from_millis(200);

/// Runs until SIGTERM or SIGINT.
///
/// The ops listener opens first and closes last, so probes are answered throughout. A stop reports
/// "not ready", drains the other listeners' connections, and then flushes what is held in memory.
pub async fn serve(config: Config, file: WatchedConfig) -> Result<(), StartError> {
    let Config {
        policy, settings, ..
    } = config;
    let mut stop = pin!(stop_signal()?);
    let hangups = listen_for(SignalKind::hangup())?;
    let grpc_tls = Tls::load(settings.grpc_tls.as_ref(), "h2")?;
    let admin_tls = Tls::load(settings.admin_tls.as_ref(), "http/1.1")?;
    let all_tls = grpc_tls.iter().chain(&admin_tls).cloned().collect();
    let certificate_watcher = FileWatcher::for_certificates(all_tls);

    let connections = Connections::default();
    let ops_connections = Connections::default();
    let (readiness, health_service) = Readiness::new("the stores").await;
    let ops_listener = Listener::bind("ops", &settings.ops_addr, None).await?;
    ops_listener.serve_http(readiness.router(), &ops_connections);
    let runtimes = Arc::new(RuntimePool::for_grpc().map_err(StartError::Thread)?);

    let components = tokio::select! {
        components = Components::open(&settings, policy) => Arc::new(components?),
        () = &mut stop => return Ok(()),
    };
    let stop_background = CancellationToken::new();
    let background = tokio::spawn(components.clone().run_background(stop_background.clone()));

    if needs_grpc_listener(&settings) {
        let mut services = components.grpc_services(&settings, &connections.draining);
        services.add(health_service);
        let listener = Listener::bind("grpc", &settings.grpc_addr, grpc_tls).await?;
        let max_age = settings.max_connection_age;
        listener.serve_grpc(services, runtimes.clone(), max_age, &connections);
    }
    if let Some(manager) = components.manager() {
        let console = console::router(manager.clone(), admin_tls.is_some());
        let router = rest::admin_router(manager.clone(), console);
        let listener = Listener::bind("admin", &settings.admin_addr, admin_tls).await?;
        listener.serve_http(router, &connections);
    }

    tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
    let config_watcher = FileWatcher::for_config(file, &settings, components.clone());
    tokio::select! {
        () = stop => tracing::info!("stopping"),
        () = report_status(&components, &readiness) => {}
        () = watch_files([config_watcher, certificate_watcher], hangups) => {}
    }

    readiness.set_unready_reason(Some("stopping")).await;
    drain(&connections, &settings).await;
    stop_background.cancel();
    if !matches!(timeout(FLUSH_DEADLINE, background).await, Ok(Ok(()))) {
        tracing::error!("the last flush did not finish");
    }
    ops_connections.drain(OPS_DRAIN_DEADLINE).await;
    Ok(())
}

/// A sidecar that is only the REST API shares its host with a gateway, and must leave it the port.
fn needs_grpc_listener(settings: &Settings) -> bool {
    let mut services = settings.services.iter();
    services.any(|service| *service != Service::Admin)
}

/// Runs for as long as it is polled.
async fn report_status(components: &Components, readiness: &Readiness) {
    loop {
        readiness
            .set_unready_reason(components.unready_reason())
            .await;
        components.update_gauges();
        sleep(STATUS_INTERVAL).await;
    }
}

/// If any client is connected, it first serves on for `drain_delay`, while load balancers find out
/// that this replica is not ready.
async fn drain(connections: &Connections, settings: &Settings) {
    let delay = if connections.is_empty() {
        Duration::ZERO
    } else {
        settings.drain_delay().min(DRAIN_DEADLINE)
    };
    tracing::debug!(?delay, "draining the connections");
    sleep(delay).await;
    connections.drain(DRAIN_DEADLINE - delay).await;
}

fn listen_for(kind: SignalKind) -> Result<Signal, StartError> {
    signal(kind).map_err(StartError::Signals)
}

fn stop_signal() -> Result<impl Future<Output = ()>, StartError> {
    let mut terminate = listen_for(SignalKind::terminate())?;
    let mut interrupt = listen_for(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
