//! Starts the components and the listeners, and drains them at the end. Every task that starts here
//! is joined here.

mod admin_token;
mod components;
mod connection;
mod connection_limiter;
mod cork;
mod error;
mod key_index;
mod listener;
mod ops;
mod plan_check;
mod ports;
mod reload;
mod runtimes;
mod static_secrets;
mod stores;
mod tls;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::components::Components;
pub use self::error::StartError;
use self::listener::{Connections, Listener};
use self::ops::Readiness;
use self::ports::PortSharing;
pub use self::reload::WatchedConfig;
use self::reload::{FileWatcher, watch_files};
use self::runtimes::RuntimePool;
pub use self::stores::open_store;
use self::tls::Tls;
use crate::config::{Config, Service, Settings};
use crate::gateway::Gateway;
use crate::{console, rest};

/// With the last flush, this keeps a stop inside Kubernetes' default grace period.
const DRAIN_DEADLINE: Duration = Duration::from_secs(17);
const FLUSH_DEADLINE: Duration = Duration::from_secs(5);
const OPS_DRAIN_DEADLINE: Duration = Duration::from_secs(1);
/// How often readiness and the gauges are brought up to date.
const STATUS_INTERVAL: Duration = Duration::from_millis(200);

/// The process that a server runs in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Host {
    Keyward,
    /// After a hot restart, the Envoy before it runs on for a while, with its own Keyward.
    Envoy {
        is_hot_restart: bool,
    },
}

/// Runs until SIGTERM or SIGINT.
pub async fn serve(config: Config, file: WatchedConfig) -> Result<(), StartError> {
    let mut stop = pin!(stop_signal()?);
    let hangups = listen_for(SignalKind::hangup())?;
    let mut server = tokio::select! {
        server = Server::start(config, file, Host::Keyward) => server?,
        () = &mut stop => return Ok(()),
    };
    server.hangups = Some(hangups);
    server.run_until(stop).await;
    Ok(())
}

/// Components whose listeners are open. The ops listener opens first and closes last, so probes are
/// answered throughout.
pub struct Server {
    components: Arc<Components>,
    readiness: Readiness,
    connections: Connections,
    ops_connections: Connections,
    drain_delay: Duration,
    watchers: [FileWatcher; 2],
    hangups: Option<Signal>,
    background: JoinHandle<()>,
    stop_background: CancellationToken,
    _runtimes: Arc<RuntimePool>,
}

impl Server {
    pub async fn start(
        config: Config,
        file: WatchedConfig,
        host: Host,
    ) -> Result<Self, StartError> {
        let Config {
            policy, settings, ..
        } = config;
        let grpc_tls = Tls::load(settings.grpc_tls.as_ref(), "h2")?;
        let admin_tls = Tls::load(settings.admin_tls.as_ref(), "http/1.1")?;
        let all_tls = grpc_tls.iter().chain(&admin_tls).cloned().collect();
        let certificate_watcher = FileWatcher::for_certificates(all_tls);
        let sharing = port_sharing(host, &settings);

        let connections = Connections::default();
        let ops_connections = Connections::default();
        let (readiness, health_service) = Readiness::new("the stores").await;
        let ops_listener = Listener::bind("ops", &settings.ops_addr, None, sharing).await?;
        ops_listener.serve_http(readiness.router(), &ops_connections);
        let runtimes = Arc::new(RuntimePool::for_grpc().map_err(StartError::Thread)?);

        let components = Arc::new(Components::open(&settings, policy, host).await?);
        let stop_background = CancellationToken::new();
        let background = tokio::spawn(components.clone().run_background(stop_background.clone()));

        if needs_grpc_listener(&settings) {
            let mut services = components.grpc_services(&settings, &connections.draining);
            services.add(health_service);
            let listener = Listener::bind("grpc", &settings.grpc_addr, grpc_tls, sharing).await?;
            let max_age = settings.max_connection_age;
            listener.serve_grpc(services, runtimes.clone(), max_age, &connections);
        }
        if let Some(manager) = components.manager() {
            let console = console::router(manager.clone(), admin_tls.is_some());
            let router = rest::admin_router(manager.clone(), console);
            let listener =
                Listener::bind("admin", &settings.admin_addr, admin_tls, sharing).await?;
            listener.serve_http(router, &connections);
        }

        tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
        let config_watcher = FileWatcher::for_config(file, &settings, components.clone());
        Ok(Self {
            components,
            readiness,
            connections,
            ops_connections,
            drain_delay: match host {
                Host::Keyward => settings.drain_delay(),
                // Envoy has drained by then.
                Host::Envoy { .. } => Duration::ZERO,
            },
            watchers: [config_watcher, certificate_watcher],
            hangups: None,
            background,
            stop_background,
            _runtimes: runtimes,
        })
    }

    /// `None` in a process that is only the rate limit service.
    pub fn gateway(&self) -> Option<&Arc<Gateway>> {
        self.components.gateway()
    }

    /// At `stop` it reports "not ready", drains the connections, and then flushes what is held in
    /// memory.
    pub async fn run_until(self, stop: impl Future<Output = ()>) {
        tokio::select! {
            () = stop => tracing::info!("stopping"),
            () = report_status(&self.components, &self.readiness) => {}
            () = watch_files(self.watchers, self.hangups) => {}
        }

        self.readiness.set_unready_reason(Some("stopping")).await;
        drain(&self.connections, self.drain_delay).await;
        self.stop_background.cancel();
        if !matches!(timeout(FLUSH_DEADLINE, self.background).await, Ok(Ok(()))) {
            tracing::error!("the last flush did not finish");
        }
        self.ops_connections.drain(OPS_DRAIN_DEADLINE).await;
    }
}

/// Only a fleet's Envoy can be hot restarted.
fn port_sharing(host: Host, settings: &Settings) -> PortSharing {
    match host {
        Host::Envoy { is_hot_restart } if is_hot_restart => PortSharing::WithPredecessor,
        Host::Envoy { .. } if settings.database_url.is_some() => PortSharing::WithSuccessor,
        Host::Envoy { .. } | Host::Keyward => PortSharing::None,
    }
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
async fn drain(connections: &Connections, drain_delay: Duration) {
    let delay = if connections.is_empty() {
        Duration::ZERO
    } else {
        drain_delay.min(DRAIN_DEADLINE)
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
