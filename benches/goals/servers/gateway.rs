//! An Envoy together with every process that does a part of its requests' work.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::envoy::{Envoy, LOG_DELAY, Wiring};
use super::keyward::{Keyward, Setup};
use super::limitador::Limitador;
use super::noop::Noop;
use super::peers::Filters;
use super::process::Process;
use super::stores::{Database, Stores};
use crate::bench::Bench;
use crate::load::http::Client;
use crate::load::traffic::Traffic;

const WARM_UP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Bare,
    /// Envoy's `api_key_auth` and `local_ratelimit`.
    BuiltIn,
    /// `api_key_auth`, and Limitador in memory.
    Limitador,
    /// The no-op behind Keyward's Envoy config.
    Noop(Wiring),
    Keyward(Wiring, Database),
}

#[expect(clippy::large_enum_variant, reason = "a benchmark has a few")]
enum Behind {
    Nothing,
    Limitador(Limitador),
    Noop(Noop),
    Keyward(Keyward, Stores),
}

pub struct Gateway {
    kind: Kind,
    addr: SocketAddr,
    /// `None` for the module, whose process is Keyward's.
    envoy: Option<Envoy>,
    behind: Behind,
    /// For those without Keyward.
    traffic: Traffic,
}

impl Gateway {
    pub async fn start(bench: &Bench<'_>, kind: Kind) -> Result<Self> {
        let Setup { keys, routes, .. } = Setup::default();
        let traffic = Traffic::new(keys, routes);
        let with_keys = || Filters::default().with_api_key_auth(&traffic);
        let (envoy, behind) = match kind {
            Kind::Bare => {
                let envoy = Envoy::without_keyward(bench, Filters::default()).await?;
                (envoy, Behind::Nothing)
            }
            Kind::BuiltIn => {
                let filters = with_keys().with_local_ratelimit();
                (
                    Envoy::without_keyward(bench, filters).await?,
                    Behind::Nothing,
                )
            }
            Kind::Limitador => {
                let limitador = Limitador::start(bench, &["memory", "--cache=100000"]).await?;
                let filters = with_keys().with_rate_limit_service(limitador.addr());
                let envoy = Envoy::without_keyward(bench, filters).await?;
                (envoy, Behind::Limitador(limitador))
            }
            Kind::Noop(wiring) => {
                let noop = Noop::start(bench, wiring == Wiring::Service).await?;
                let envoy = Envoy::wired(bench, wiring, noop.addr()).await?;
                (envoy, Behind::Noop(noop))
            }
            Kind::Keyward(wiring, database) => {
                return Self::with_keyward(bench, wiring, database, traffic).await;
            }
        };
        Ok(Self {
            kind,
            addr: envoy.addr(),
            envoy: Some(envoy),
            behind,
            traffic,
        })
    }

    async fn with_keyward(
        bench: &Bench<'_>,
        wiring: Wiring,
        database: Database,
        traffic: Traffic,
    ) -> Result<Self> {
        let stores = Stores::start(bench, database).await?;
        let setup = Setup {
            stores: &stores,
            is_module: wiring == Wiring::Module,
            ..Setup::default()
        };
        let keyward = Keyward::warm(bench, setup).await?;
        let (addr, envoy) = match keyward.module_addr() {
            Some(addr) => (addr, None),
            None => {
                let envoy = Envoy::wired(bench, wiring, keyward.addr()).await?;
                (envoy.addr(), Some(envoy))
            }
        };
        Ok(Self {
            kind: Kind::Keyward(wiring, database),
            addr,
            envoy,
            behind: Behind::Keyward(keyward, stores),
            traffic,
        })
    }

    /// Each with its name.
    pub fn processes(&self) -> Vec<(&'static str, &Process)> {
        let mut all: Vec<_> = (self.envoy.iter())
            .map(|envoy| ("Envoy", &envoy.process))
            .collect();
        match &self.behind {
            Behind::Nothing => {}
            Behind::Limitador(limitador) => all.push(("Limitador", &limitador.process)),
            Behind::Noop(noop) => all.push(("the no-op", &noop.process)),
            Behind::Keyward(keyward, stores) => {
                let name = if all.is_empty() { "Envoy" } else { "Keyward" };
                all.push((name, &keyward.process));
                all.extend(["Redis", "PostgreSQL"].into_iter().zip(stores.processes()));
            }
        }
        all
    }

    /// Its one client, after a first burst.
    pub async fn client(&self) -> Result<Client<'_>> {
        let traffic = match &self.behind {
            Behind::Keyward(keyward, _) => &keyward.traffic,
            _ => &self.traffic,
        };
        let has_quota = !matches!(self.kind, Kind::Bare | Kind::Noop(Wiring::Inline));
        let client = Client::new(self.addr, traffic, has_quota);
        client.run_at_full_speed(WARM_UP).await?;
        self.finish(&client).await?;
        Ok(client)
    }

    /// Waits for the work that follows the answers. Keyward must have stored exactly those.
    pub async fn finish(&self, client: &Client<'_>) -> Result<()> {
        if let Kind::Noop(_) | Kind::Keyward(Wiring::Service | Wiring::Inline, _) = self.kind {
            sleep(LOG_DELAY).await;
        }
        if let Behind::Keyward(keyward, _) = &self.behind {
            keyward.wait_until_flushed().await?;
            keyward.await_recorded(client.answered()).await?;
        }
        Ok(())
    }

    pub async fn verify_quotas(&self) -> Result<()> {
        match &self.behind {
            Behind::Keyward(keyward, _) => keyward.verify_quotas().await,
            _ => Ok(()),
        }
    }
}
