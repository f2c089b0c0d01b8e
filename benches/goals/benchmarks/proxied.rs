//! Whole requests through Envoy: checked, counted against a quota, and stored as usage.

use anyhow::Result;
use tokio::time::sleep;

use super::direct::WARM_UP;
use crate::bench::Bench;
use crate::load::http::Client;
use crate::report::{Goal, Row, format_value, median, percentile};
use crate::servers::envoy::{Envoy, LOG_DELAY};
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::noop::Noop;
use crate::servers::process::cpu_per_request;
use crate::servers::stores::{Database, Stores};

#[derive(Clone, Copy, PartialEq)]
pub enum Quota {
    Inline,
    /// The default.
    Service,
}

impl Quota {
    fn config(self) -> &'static str {
        match self {
            Self::Inline => "quota: {mode: inline}",
            Self::Service => "",
        }
    }

    fn calls(self) -> &'static str {
        match self {
            Self::Inline => "one call",
            Self::Service => "two calls",
        }
    }
}

// Where each process's cost stands in a round's result. Only a fleet has the last two.
const ENVOY: usize = 0;
/// Keyward, or the no-op.
const SERVER: usize = 1;
const REDIS: usize = 2;
const POSTGRES: usize = 3;

/// Keyward and the no-op, each behind an Envoy of its own.
struct Comparison {
    envoy: Envoy,
    keyward: Keyward,
    noop_envoy: Envoy,
    noop: Noop,
    quota: Quota,
}

impl Comparison {
    async fn start(bench: &Bench<'_>, stores: &Stores, quota: Quota) -> Result<Self> {
        let setup = Setup {
            config: quota.config(),
            stores,
            ..Setup::default()
        };
        let keyward = Keyward::warm(bench, setup).await?;
        let noop = Noop::start(bench, quota == Quota::Service).await?;
        let envoy = Envoy::start(bench, keyward.addr()).await?;
        let noop_envoy = Envoy::start(bench, noop.addr()).await?;
        Ok(Self {
            envoy,
            keyward,
            noop_envoy,
            noop,
            quota,
        })
    }

    /// Keyward's client and the no-op's, each after a first burst.
    async fn clients(&self) -> Result<[Client<'_>; 2]> {
        let ours = Client::new(self.envoy.addr(), &self.keyward.traffic, true);
        let theirs = Client::new(
            self.noop_envoy.addr(),
            &self.noop.traffic,
            self.quota == Quota::Service,
        );
        theirs.run_at_full_speed(WARM_UP).await?;
        ours.run_at_full_speed(WARM_UP).await?;
        self.wait_until_stored(&ours).await?;
        Ok([ours, theirs])
    }

    /// Waits until usage has exactly the requests that were answered.
    async fn wait_until_stored(&self, client: &Client<'_>) -> Result<()> {
        sleep(LOG_DELAY).await;
        self.keyward.wait_until_flushed().await?;
        self.keyward.await_recorded(client.answered()).await
    }
}

/// The services' CPU as a share of that of the Envoy in front of them.
pub async fn cpu(bench: &Bench<'_>, database: Database, quota: Quota, goal: f64) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let comparison = Comparison::start(bench, &stores, quota).await?;
    let [ours, theirs] = comparison.clients().await?;
    let processes = [
        vec![&comparison.envoy.process, &comparison.keyward.process],
        stores.processes(),
    ]
    .concat();
    let round = async || {
        let requests = ours.run_at_full_speed(bench.round()).await?;
        comparison.wait_until_stored(&ours).await?;
        Ok(requests)
    };
    let noop_round = async || {
        let requests = theirs.run_at_full_speed(bench.round()).await?;
        sleep(LOG_DELAY).await;
        Ok(requests)
    };
    let baseline = async || {
        cpu_per_request(
            &[&comparison.noop_envoy.process, &comparison.noop.process],
            noop_round(),
        )
        .await
    };
    let rounds = bench
        .interleave(
            async || cpu_per_request(&processes, round()).await,
            baseline,
        )
        .await?;
    comparison.keyward.verify_quotas().await?;

    let pairs: Vec<_> = rounds
        .iter()
        .map(|(costs, _)| {
            (
                costs[SERVER] + costs.get(REDIS).unwrap_or(&0.0),
                costs[ENVOY],
            )
        })
        .collect();
    let cost = |index: usize| format_value(median(rounds.iter().map(|(costs, _)| costs[index])));
    let row = |kind| {
        let work = format!(
            "Whole request, {kind}, {}, against Envoy's CPU",
            quota.calls()
        );
        Row::ratio(work, Goal::AtMost(goal), &pairs, "µs")
    };
    let row = match database {
        Database::Sqlite => row("embedded"),
        Database::Postgres => row("fleet with Redis's CPU").note(format!(
            "{} of it in Redis, and {} more in PostgreSQL",
            cost(REDIS),
            cost(POSTGRES)
        )),
    };
    let noop =
        |pick: fn(&[f64]) -> f64| format_value(median(rounds.iter().map(|(_, costs)| pick(costs))));
    let share = noop(|costs| costs[SERVER] / costs[ENVOY]);
    let own = noop(|costs| costs[SERVER]);
    let envoy = noop(|costs| costs[ENVOY]);
    bench.add(row.note(format!("the no-op has {share}×, {own} against {envoy} µs")));
    Ok(())
}

pub async fn latency(bench: &Bench<'_>, quota: Quota) -> Result<()> {
    let comparison = Comparison::start(bench, &Stores::Embedded, quota).await?;
    let [ours, theirs] = comparison.clients().await?;
    // Longer than other rounds, so that each holds several of the sink's flushes and enough
    // requests for a p99.
    let rate = theirs.max_rate(bench.round()).await? / 2.0;
    let length = bench.round() * 3;
    let round = async || {
        let latencies = ours.run_at_rate(rate, length).await?;
        comparison.wait_until_stored(&ours).await?;
        Ok(latencies)
    };
    let rounds = bench
        .interleave(round, async || theirs.run_at_rate(rate, length).await)
        .await?;
    comparison.keyward.verify_quotas().await?;

    for (percent, goal) in [(99, Goal::AtMost(1.2)), (50, Goal::None)] {
        let of = |latencies: &[f64]| percentile(latencies.iter().copied(), percent);
        let pairs: Vec<_> = rounds
            .iter()
            .map(|(ours, theirs)| (of(ours), of(theirs)))
            .collect();
        let work = format!(
            "p{percent} through Envoy, {}, against the no-op",
            quota.calls()
        );
        bench.add(
            Row::ratio(work, goal, &pairs, "µs")
                .note(format!("{} requests a second", format_value(rate))),
        );
    }
    Ok(())
}
