//! What a balance costs: in a Check, and in a whole request with its settlement and its record.

use anyhow::{Result, ensure};
use tokio::time::sleep;

use super::direct::WARM_UP;
use super::limits::{compare_checks, where_counted};
use crate::bench::Bench;
use crate::load::http::Client;
use crate::report::{Goal, Row};
use crate::servers::envoy::{Envoy, LOG_DELAY};
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::process::cpu_per_request;
use crate::servers::rest::{WORKSPACE, number};
use crate::servers::stores::{Database, Stores};

struct Gateway {
    envoy: Envoy,
    keyward: Keyward,
    stores: Stores,
}

impl Gateway {
    async fn start(bench: &Bench<'_>, database: Database, is_prepaid: bool) -> Result<Self> {
        let stores = Stores::start(bench, database).await?;
        let setup = Setup {
            config: "quota: {mode: inline}",
            is_prepaid,
            stores: &stores,
            ..Setup::default()
        };
        let keyward = Keyward::warm(bench, setup).await?;
        Ok(Self {
            envoy: Envoy::start(bench, keyward.addr()).await?,
            keyward,
            stores,
        })
    }

    async fn client(&self) -> Result<Client<'_>> {
        let client = Client::new(self.envoy.addr(), &self.keyward.traffic, true);
        client.run_at_full_speed(WARM_UP).await?;
        self.wait_until_stored().await?;
        Ok(client)
    }

    async fn wait_until_stored(&self) -> Result<()> {
        sleep(LOG_DELAY).await;
        self.keyward.wait_until_flushed().await
    }

    /// Of Keyward and its stores, in µs.
    async fn cost(&self, bench: &Bench<'_>, client: &Client<'_>) -> Result<f64> {
        let work = async {
            let requests = client.run_at_full_speed(bench.round()).await?;
            self.wait_until_stored().await?;
            Ok(requests)
        };
        let processes = [vec![&self.keyward.process], self.stores.processes()].concat();
        Ok(cpu_per_request(&processes, work).await?.iter().sum())
    }
}

pub async fn check(bench: &Bench<'_>, database: Database) -> Result<()> {
    let prepaid = Setup {
        is_prepaid: true,
        ..Setup::default()
    };
    let pairs = compare_checks(bench, database, [prepaid, Setup::default()]).await?;
    let work = format!(
        "Prepaid Check, against an ordinary one, {}",
        where_counted(database)
    );
    bench.add(Row::ratio(work, Goal::AtMost(1.2), &pairs, "µs"));
    Ok(())
}

pub async fn request(bench: &Bench<'_>, database: Database) -> Result<()> {
    let prepaid = Gateway::start(bench, database, true).await?;
    let ordinary = Gateway::start(bench, database, false).await?;
    let clients = [prepaid.client().await?, ordinary.client().await?];
    let pairs = bench
        .interleave(
            async || prepaid.cost(bench, &clients[0]).await,
            async || ordinary.cost(bench, &clients[1]).await,
        )
        .await?;
    let mut taken = 0;
    for balance in prepaid
        .keyward
        .admin
        .items(&format!("{WORKSPACE}/credits"))
        .await?
    {
        taken += number(&balance["grants"][0], "amount")? - number(&balance, "balance")?;
    }
    let answered = clients[0].answered();
    ensure!(
        taken == answered,
        "{taken} credits were taken for {answered} requests"
    );
    let work = format!(
        "Whole prepaid request, settled and recorded, against an ordinary one, {}",
        where_counted(database)
    );
    bench.add(Row::ratio(work, Goal::None, &pairs, "µs"));
    Ok(())
}
