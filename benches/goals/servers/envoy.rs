//! One Envoy worker, running the config that `keyward init` writes, and an upstream behind it.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use super::port::Port;
use super::process::Process;
use super::upstream::Upstream;
use crate::bench::Bench;

/// Envoy holds log entries back for up to a second.
pub const LOG_DELAY: Duration = Duration::from_millis(1_100);

pub struct Envoy {
    pub process: Process,
    port: Port,
    _upstream: Option<Upstream>,
}

impl Envoy {
    /// `services` is where Keyward, or its stand-in, listens.
    pub async fn start(bench: &Bench<'_>, services: SocketAddr) -> Result<Self> {
        let upstream = Upstream::start().await?;
        let envoy = Self::in_front_of(bench, services, upstream.addr).await?;
        Ok(Self {
            _upstream: Some(upstream),
            ..envoy
        })
    }

    /// For a benchmark that plays the upstream itself.
    pub async fn in_front_of(
        bench: &Bench<'_>,
        services: SocketAddr,
        upstream: SocketAddr,
    ) -> Result<Self> {
        let port = Port::reserve()?;
        let folder = bench.path("envoy");
        let mut init = Command::new(&bench.options.keyward);
        init.arg("init").arg(&folder);
        for (flag, addr) in [
            ("--listen", port.addr),
            ("--upstream", upstream),
            ("--grpc-addr", services),
        ] {
            init.args([flag, &addr.to_string()]);
        }
        Process::spawn(bench, "init", &mut init)?.finish().await?;

        let mut command = Command::new(&bench.options.envoy);
        command.args([
            "--concurrency",
            "1",
            "--disable-hot-restart",
            "--log-level",
            "warn",
            "--config-path",
        ]);
        let process = Process::spawn(bench, "envoy", command.arg(folder.join("envoy.yaml")))?;
        Ok(Self {
            process: process.listening(port.addr).await?,
            port,
            _upstream: None,
        })
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr
    }
}
