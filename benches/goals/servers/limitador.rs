//! Limitador 2, with the same two windows for each key as Keyward has.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};

use super::keyward::LIMIT;
use super::port::Port;
use super::process::Process;
use crate::bench::Bench;

pub struct Limitador {
    pub process: Process,
    grpc: Port,
    _http: Port,
}

impl Limitador {
    /// `storage` is its sub-command, such as `memory`, with any arguments.
    pub async fn start(bench: &Bench<'_>, storage: &[&str]) -> Result<Self> {
        let binary = bench
            .options
            .limitador
            .as_ref()
            .context("give --limitador PATH")?;
        let limit = |seconds| {
            format!(
                "- {{namespace: keyward, max_value: {LIMIT}, seconds: {seconds}, conditions: [], \
                 variables: ['descriptors[0].quota']}}\n"
            )
        };
        // It watches the file's folder, so the logs must not be there.
        let folder = bench.path("limitador");
        fs::create_dir(&folder)?;
        fs::write(folder.join("limits.yaml"), [60, 86_400].map(limit).concat())?;

        let grpc = Port::reserve()?;
        let http = Port::reserve()?;
        let mut command = Command::new(binary);
        command.args([
            "--rls-ip",
            "127.0.0.1",
            "--rls-port",
            &grpc.addr.port().to_string(),
        ]);
        command.args([
            "--http-ip",
            "127.0.0.1",
            "--http-port",
            &http.addr.port().to_string(),
        ]);
        // It sends these headers only if a limit applied, so they also show that the call was
        // counted.
        command
            .args(["--rate-limit-headers", "DRAFT_VERSION_03"])
            .arg(folder.join("limits.yaml"))
            .args(storage);
        let process = Process::spawn(bench, "limitador", &mut command)?
            .listening(grpc.addr)
            .await?;
        Ok(Self {
            process,
            grpc,
            _http: http,
        })
    }

    pub fn addr(&self) -> SocketAddr {
        self.grpc.addr
    }
}
