//! A running `keyward serve`, or an Envoy with the module, with one workspace, and the checks that it counted and recorded what
//! it was sent.

use std::fs;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use sqlx::{Connection, PgConnection};
use tokio::time::sleep;

use super::envoy::{self, Wiring};
use super::port::Port;
use super::process::{HANG_TIMEOUT, Process};
use super::rest::{RestClient, WORKSPACE, list, number, text};
use super::stores::Stores;
use super::upstream::Upstream;
use crate::bench::Bench;
use crate::load::calls;
use crate::load::traffic::{self, Traffic};

/// High enough never to refuse.
pub const LIMIT: u64 = 1_000_000_000;
/// Keyward writes what it has gathered at least this often.
pub const FLUSH_EVERY: Duration = Duration::from_millis(2_600);
const IMPORT_BATCH: usize = 1_000;

/// What differs between benchmarks. Every other setting is the shipped default.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub keys: usize,
    pub routes: usize,
    /// Further lines for `keyward.yaml`.
    pub config: &'a str,
    /// Further fields for each route.
    pub route_fields: &'a str,
    /// With these, there is also a public route.
    pub public_route_fields: Option<&'a str>,
    /// Each key has a balance of its own.
    pub is_prepaid: bool,
    /// It runs in an Envoy of its own.
    pub is_module: bool,
    /// In place of the one that is being measured.
    pub binary: Option<&'a Path>,
    pub stores: &'a Stores,
}

impl Default for Setup<'_> {
    fn default() -> Self {
        Self {
            keys: 1_000,
            routes: 10,
            config: "",
            route_fields: "",
            public_route_fields: None,
            is_prepaid: false,
            is_module: false,
            binary: None,
            stores: &Stores::Embedded,
        }
    }
}

pub struct Keyward {
    pub process: Process,
    pub admin: RestClient,
    pub traffic: Traffic,
    pub data_dir: PathBuf,
    command: Command,
    store_variables: Vec<(&'static str, String)>,
    grpc: Port,
    ops: Port,
    _admin_port: Port,
    /// Where a module's Envoy listens, and what is behind it.
    module: Option<(Port, Upstream)>,
}

impl Keyward {
    /// With its keys stored and cached. It has been sent one Check for each, without a rate limit
    /// call or a log entry.
    pub async fn warm(bench: &Bench<'_>, setup: Setup<'_>) -> Result<Self> {
        let keyward = Self::seeded(bench, setup).await?;
        keyward.warm_up().await?;
        Ok(keyward)
    }

    pub async fn seeded(bench: &Bench<'_>, setup: Setup<'_>) -> Result<Self> {
        let keyward = Self::empty(bench, setup).await?;
        keyward.import(0..setup.keys).await?;
        if setup.is_prepaid {
            // Equal amounts would let Redis share work that real balances cannot.
            for (amount, key) in (LIMIT..).zip(keyward.newest_keys().await?) {
                let grant =
                    json!({"amount": amount, "key_id": key["id"], "idempotency_key": key["id"]});
                keyward
                    .admin
                    .send("POST", &format!("{WORKSPACE}/credits"), grant)
                    .await?;
            }
        }
        Ok(keyward)
    }

    /// With its workspace, and no keys yet.
    pub async fn empty(bench: &Bench<'_>, setup: Setup<'_>) -> Result<Self> {
        let keyward = Self::start(bench, setup, setup.stores.new_database().await?).await?;
        keyward
            .admin
            .send(
                "PUT",
                "/v1/plans/bench",
                json!({"limits": {"minute": LIMIT, "day": LIMIT}}),
            )
            .await?;
        keyward
            .admin
            .send(
                "POST",
                "/v1/workspaces",
                json!({"slug": "acme", "name": "Acme", "plan": "bench"}),
            )
            .await?;
        Ok(keyward)
    }

    /// Another, on the same stores.
    pub async fn replica(&self, bench: &Bench<'_>, setup: Setup<'_>) -> Result<Self> {
        Self::start(bench, setup, self.store_variables.clone()).await
    }

    async fn start(
        bench: &Bench<'_>,
        setup: Setup<'_>,
        store_variables: Vec<(&'static str, String)>,
    ) -> Result<Self> {
        let config = bench.path("keyward.yaml");
        let data_dir = bench.path("keyward-data");
        let mut routes = traffic::routes_section(setup.routes, setup.route_fields);
        if let Some(fields) = setup.public_route_fields {
            routes += &traffic::public_route(fields);
        }
        fs::write(&config, format!("{}\n{routes}", setup.config))?;
        let grpc = Port::reserve()?;
        let ops = Port::reserve()?;
        let admin_port = Port::reserve()?;
        let token = hex::encode(rand::random::<[u8; 24]>());
        let mut module = None;
        let mut command = Command::new(setup.binary.unwrap_or(&bench.options.keyward));
        command.arg("serve");
        if setup.is_module {
            let listen = Port::reserve()?;
            let upstream = Upstream::start().await?;
            let file = envoy::init(bench, Wiring::Module, listen.addr, upstream.addr, grpc.addr);
            command = envoy::command(bench, &file.await?);
            module = Some((listen, upstream));
        }
        command
            .env("KEYWARD_CONFIG", config)
            .env("KEYWARD_DATA_DIR", &data_dir)
            .env("KEYWARD_GRPC_ADDR", grpc.addr.to_string())
            .env("KEYWARD_OPS_ADDR", ops.addr.to_string())
            .env("KEYWARD_ADMIN_ADDR", admin_port.addr.to_string())
            .env("KEYWARD_ADMIN_TOKEN", &token)
            .envs(store_variables.clone());

        let listen = module.as_ref().map(|(listen, _)| listen.addr);
        let process = launch(bench, &mut command, &ops, listen).await?;
        let admin = RestClient::new(admin_port.addr, &token);
        let traffic = Traffic::new(setup.keys, setup.routes);
        Ok(Self {
            process,
            admin,
            traffic,
            data_dir,
            command,
            store_variables,
            grpc,
            ops,
            _admin_port: admin_port,
            module,
        })
    }

    pub async fn start_again(&mut self, bench: &Bench<'_>) -> Result<()> {
        let listen = self.module_addr();
        self.process = launch(bench, &mut self.command, &self.ops, listen).await?;
        Ok(())
    }

    pub async fn metric_series(&self) -> Result<usize> {
        let text = RestClient::new(self.ops.addr, "")
            .call("GET", "/metrics", String::new())
            .await?;
        Ok(text
            .split(|byte| *byte == b'\n')
            .filter(|line| line.starts_with(b"keyward_"))
            .count())
    }

    /// A connection as Keyward's own role.
    pub async fn connect_to_postgres(&self) -> Result<PgConnection> {
        let (_, url) = self.store_variables.first().context("it runs on SQLite")?;
        Ok(PgConnection::connect(url).await?)
    }

    pub fn addr(&self) -> SocketAddr {
        self.grpc.addr
    }

    /// Where clients reach the Envoy that it is in.
    pub fn module_addr(&self) -> Option<SocketAddr> {
        self.module.as_ref().map(|(listen, _)| listen.addr)
    }

    pub async fn import(&self, keys: Range<usize>) -> Result<()> {
        for first in keys.clone().step_by(IMPORT_BATCH) {
            let batch = first..keys.end.min(first + IMPORT_BATCH);
            let answer = self
                .admin
                .send(
                    "POST",
                    &format!("{WORKSPACE}/keys/import"),
                    self.traffic.import_body(batch.clone()),
                )
                .await?;
            ensure!(
                number(&answer, "imported")? == batch.len(),
                "an import of {} keys gave {answer}",
                batch.len()
            );
        }
        Ok(())
    }

    pub async fn warm_up(&self) -> Result<()> {
        calls::check_each_key(self.addr(), &self.traffic).await?;
        self.wait_until_flushed().await
    }

    /// Stops it cleanly and starts it again. Returns the time from the start until it was ready.
    pub async fn restart(&mut self, bench: &Bench<'_>) -> Result<Duration> {
        self.process.signal("TERM")?;
        self.process.finish().await?;
        let began = Instant::now();
        self.start_again(bench).await?;
        Ok(began.elapsed())
    }

    /// Waits until every Check so far is in the database, and the writing is over.
    pub async fn wait_until_flushed(&self) -> Result<()> {
        // Asking costs it CPU, so the first question waits until the answer is likely to be yes.
        sleep(FLUSH_EVERY).await;
        self.process.wait_until_idle().await?;
        self.await_total(&["read_count", "unreported"], self.traffic.checks())
            .await?;
        self.process.wait_until_idle().await
    }

    /// After an outage.
    pub async fn await_database(&self) -> Result<()> {
        let began = Instant::now();
        while let Err(error) = self.recorded().await {
            ensure!(
                began.elapsed() < HANG_TIMEOUT,
                "the database did not come back: {error:#}"
            );
            sleep(Duration::from_millis(250)).await;
        }
        Ok(())
    }

    /// The requests whose log entries are stored.
    pub async fn recorded(&self) -> Result<usize> {
        self.total(&["read_count"]).await
    }

    pub async fn await_recorded(&self, expected: usize) -> Result<()> {
        self.await_total(&["read_count"], expected).await
    }

    pub async fn total(&self, columns: &[&str]) -> Result<usize> {
        let days = self.admin.get(&format!("{WORKSPACE}/usage/daily")).await?;
        list(&days, "items")?
            .iter()
            .flat_map(|day| columns.iter().map(|column| number(day, column)))
            .sum()
    }

    pub async fn await_total(&self, columns: &[&str], expected: usize) -> Result<()> {
        let mut last = 0;
        let mut progressed = Instant::now();
        loop {
            let total = self.total(columns).await?;
            if total == expected {
                return Ok(());
            }
            if total != last {
                last = total;
                progressed = Instant::now();
            }
            ensure!(
                total < expected && progressed.elapsed() < HANG_TIMEOUT / 3,
                "usage has {total} of {expected} requests"
            );
            sleep(Duration::from_millis(250)).await;
        }
    }

    /// Up to 1,000.
    async fn newest_keys(&self) -> Result<Vec<Value>> {
        let mut page = self
            .admin
            .get(&format!("{WORKSPACE}/keys?limit=500"))
            .await?;
        let mut keys = list(&page, "items")?.to_vec();
        if let Ok(cursor) = text(&page, "next_cursor") {
            page = self
                .admin
                .get(&format!("{WORKSPACE}/keys?limit=500&cursor={cursor}"))
                .await?;
            keys.extend_from_slice(list(&page, "items")?);
        }
        ensure!(
            keys.len() == self.traffic.keys().min(1_000),
            "only {} keys are listed",
            keys.len()
        );
        Ok(keys)
    }

    /// Holds the day's quota of the newest 1,000 keys against what each was sent.
    pub async fn verify_quotas(&self) -> Result<()> {
        for key in &self.newest_keys().await? {
            let name = text(key, "name")?;
            let quota = self
                .admin
                .get(&format!("{WORKSPACE}/keys/{}/quota", text(key, "id")?))
                .await?;
            let days: Vec<_> = list(&quota, "windows")?
                .iter()
                .filter(|state| state["window"] == "day")
                .collect();
            let day = days.first().context("no day window")?;
            ensure!(
                days.iter().all(|other| other["used"] == day["used"]),
                "the limits of {name} disagree"
            );
            let used = number(day, "used")?;
            let sent = self.traffic.charged_to(name)?;
            let hint = if number(day, "reset_seconds")? > 85_500 {
                ", but a new UTC day began; run it again"
            } else {
                ""
            };
            ensure!(
                used == sent,
                "the quota of {name} counted {used} of {sent} requests{hint}"
            );
        }
        Ok(())
    }
}

async fn launch(
    bench: &Bench<'_>,
    command: &mut Command,
    ops: &Port,
    listen: Option<SocketAddr>,
) -> Result<Process> {
    let mut process = Process::spawn(bench, "keyward", command)?;
    let ops = RestClient::new(ops.addr, "");
    // The timer rounds this up to the next millisecond.
    process
        .wait_until(Duration::from_micros(1), async || {
            ops.call("GET", "/readyz", String::new()).await.is_ok()
        })
        .await?;
    match listen {
        Some(addr) => process.listening(addr).await,
        None => Ok(process),
    }
}
