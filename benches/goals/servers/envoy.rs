//! One Envoy worker, running the config that `keyward init` writes or a peer's, and an upstream
//! behind it.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use super::peers::Filters;
use super::port::Port;
use super::process::Process;
use super::upstream::Upstream;
use crate::bench::Bench;

/// Envoy holds log entries back for up to a second.
pub const LOG_DELAY: Duration = Duration::from_millis(1_100);

#[derive(Clone, Copy, PartialEq)]
pub enum Wiring {
    /// The default.
    Service,
    Inline,
    Module,
}

impl Wiring {
    pub fn name(self) -> &'static str {
        match self {
            Self::Service => "service",
            Self::Inline => "inline",
            Self::Module => "module",
        }
    }
}

pub struct Envoy {
    pub process: Process,
    port: Port,
    _upstream: Option<Upstream>,
}

impl Envoy {
    /// `services` is where Keyward, or its stand-in, listens.
    pub async fn start(bench: &Bench<'_>, services: SocketAddr) -> Result<Self> {
        Self::wired(bench, Wiring::Service, services).await
    }

    /// Not for the module, whose Envoy is a [`Keyward`](super::keyward::Keyward).
    pub async fn wired(bench: &Bench<'_>, wiring: Wiring, services: SocketAddr) -> Result<Self> {
        let upstream = Upstream::start().await?;
        let port = Port::reserve()?;
        let config = init(bench, wiring, port.addr, upstream.addr, services).await?;
        Self::run(bench, &config, port, Some(upstream)).await
    }

    /// For a benchmark that plays the upstream itself.
    pub async fn in_front_of(
        bench: &Bench<'_>,
        services: SocketAddr,
        upstream: SocketAddr,
    ) -> Result<Self> {
        let port = Port::reserve()?;
        let config = init(bench, Wiring::Service, port.addr, upstream, services).await?;
        Self::run(bench, &config, port, None).await
    }

    pub async fn without_keyward(bench: &Bench<'_>, filters: Filters) -> Result<Self> {
        let upstream = if filters.is_empty() {
            Upstream::for_anybody().await?
        } else {
            Upstream::start().await?
        };
        let port = Port::reserve()?;
        let config = bench.path("envoy.yaml");
        fs::write(&config, filters.into_config(port.addr, upstream.addr))?;
        Self::run(bench, &config, port, Some(upstream)).await
    }

    async fn run(
        bench: &Bench<'_>,
        config: &Path,
        port: Port,
        upstream: Option<Upstream>,
    ) -> Result<Self> {
        let process = Process::spawn(bench, "envoy", &mut command(bench, config))?;
        Ok(Self {
            process: process.listening(port.addr).await?,
            port,
            _upstream: upstream,
        })
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr
    }
}

/// Returns the path of the Envoy config.
pub async fn init(
    bench: &Bench<'_>,
    wiring: Wiring,
    listen: SocketAddr,
    upstream: SocketAddr,
    services: SocketAddr,
) -> Result<PathBuf> {
    let folder = bench.path("envoy");
    let mut init = Command::new(&bench.options.keyward);
    init.arg("init").arg(&folder);
    // An earlier release lacks the flag.
    if wiring != Wiring::Service {
        init.args(["--wiring", wiring.name()]);
    }
    for (flag, addr) in [
        ("--listen", listen),
        ("--upstream", upstream),
        ("--grpc-addr", services),
    ] {
        init.args([flag, &addr.to_string()]);
    }
    Process::spawn(bench, "init", &mut init)?.finish().await?;
    Ok(folder.join("envoy.yaml"))
}

/// The module is looked for beside the binary that is measured.
pub fn command(bench: &Bench<'_>, config: &Path) -> Command {
    let beside_keyward = bench.options.keyward.parent().unwrap_or(Path::new("."));
    let mut command = Command::new(&bench.options.envoy);
    command
        .env("ENVOY_DYNAMIC_MODULES_SEARCH_PATH", beside_keyward)
        .args(["--concurrency", "1", "--disable-hot-restart"])
        .args(["--log-level", "warn", "--config-path"])
        .arg(config);
    command
}
