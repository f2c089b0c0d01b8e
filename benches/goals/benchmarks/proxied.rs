//! Whole requests through Envoy: checked, counted against a quota, and stored as usage. What counts
//! is the CPU of every process, against a bare Envoy that proxies the same requests.

use std::time::Instant;

use anyhow::Result;

use crate::bench::Bench;
use crate::load::http::Client;
use crate::report::{Goal, Row, format_value, median, percentile};
use crate::servers::envoy::Wiring::{Inline, Module, Service};
use crate::servers::gateway::{Gateway, Kind};
use crate::servers::process::cpu_per_request;
use crate::servers::stores::Database::{Postgres, Sqlite};

/// Single rounds differ by a quarter, so the headline has more than other rows.
const COST_ROUNDS: usize = 7;

pub struct Contender {
    name: &'static str,
    kind: Kind,
    goal: Goal,
}

const fn contender(name: &'static str, kind: Kind, goal: Goal) -> Contender {
    Contender { name, kind, goal }
}

pub const EMBEDDED: &[Contender] = &[
    contender(
        "the module",
        Kind::Keyward(Module, Sqlite),
        Goal::AtMost(1.35),
    ),
    contender("`inline`", Kind::Keyward(Inline, Sqlite), Goal::AtMost(2.8)),
    contender(
        "`service`",
        Kind::Keyward(Service, Sqlite),
        Goal::AtMost(3.4),
    ),
    contender(
        "`api_key_auth` with `local_ratelimit`",
        Kind::BuiltIn,
        Goal::None,
    ),
    contender("`api_key_auth` with Limitador", Kind::Limitador, Goal::None),
    contender("the no-op behind `inline`", Kind::Noop(Inline), Goal::None),
];

pub const FLEET: &[Contender] = &[
    contender(
        "the module in a fleet",
        Kind::Keyward(Module, Postgres),
        Goal::AtMost(2.0),
    ),
    contender(
        "`inline` in a fleet",
        Kind::Keyward(Inline, Postgres),
        Goal::None,
    ),
    contender(
        "`service` in a fleet",
        Kind::Keyward(Service, Postgres),
        Goal::None,
    ),
];

/// One gateway's share of a round.
struct Round {
    /// For each process, the µs of a request.
    costs: Vec<f64>,
    requests_a_second: f64,
}

impl Round {
    async fn run(bench: &Bench<'_>, gateway: &Gateway, client: &Client<'_>) -> Result<Self> {
        let mut requests_a_second = 0.0;
        let work = async {
            let began = Instant::now();
            let requests = client.run_at_full_speed(bench.round()).await?;
            requests_a_second = requests as f64 / began.elapsed().as_secs_f64();
            gateway.finish(client).await?;
            Ok(requests)
        };
        let (_, processes): (Vec<_>, Vec<_>) = gateway.processes().into_iter().unzip();
        let costs = cpu_per_request(&processes, work).await?;
        Ok(Self {
            costs,
            requests_a_second,
        })
    }

    fn total_cost(&self) -> f64 {
        self.costs.iter().sum()
    }
}

pub async fn cost(bench: &Bench<'_>, contenders: &[Contender]) -> Result<()> {
    let can_run =
        |one: &&Contender| one.kind != Kind::Limitador || bench.options.limitador.is_some();
    let contenders: Vec<_> = contenders.iter().filter(can_run).collect();
    let mut gateways = vec![Gateway::start(bench, Kind::Bare).await?];
    for contender in &contenders {
        gateways.push(Gateway::start(bench, contender.kind).await?);
    }
    let rounds = run_in_turn(bench, &gateways).await?;
    for (index, contender) in (1..).zip(contenders) {
        gateways[index].verify_quotas().await?;
        add_rows(
            bench,
            contender,
            &gateways[index],
            &rounds[index],
            &rounds[0],
        );
    }
    Ok(())
}

/// Returns each gateway's rounds. Every other round goes backwards, so that drift favours none.
async fn run_in_turn(bench: &Bench<'_>, gateways: &[Gateway]) -> Result<Vec<Vec<Round>>> {
    let mut clients = Vec::new();
    for gateway in gateways {
        clients.push(gateway.client().await?);
    }
    let mut rounds: Vec<Vec<Round>> = gateways.iter().map(|_| Vec::new()).collect();
    let mut order: Vec<usize> = (0..gateways.len()).collect();
    for _ in 0..if bench.options.quick { 1 } else { COST_ROUNDS } {
        for &index in &order {
            rounds[index].push(Round::run(bench, &gateways[index], &clients[index]).await?);
        }
        order.reverse();
    }
    Ok(rounds)
}

fn add_rows(
    bench: &Bench<'_>,
    Contender { name, goal, .. }: &Contender,
    gateway: &Gateway,
    rounds: &[Round],
    bare: &[Round],
) {
    let pairs = |of: fn(&Round) -> f64| -> Vec<(f64, f64)> {
        rounds.iter().map(of).zip(bare.iter().map(of)).collect()
    };
    let shares: Vec<String> = (gateway.processes().iter().enumerate())
        .map(|(index, (process, _))| {
            let cost = median(rounds.iter().map(|round| round.costs[index]));
            format!("{} in {process}", format_value(cost))
        })
        .collect();
    let work = format!("CPU of a request with {name}, against bare Envoy");
    let row = Row::ratio(work, *goal, &pairs(Round::total_cost), "µs");
    bench.add(row.note(shares.join(", ")));
    let work = format!("Throughput with {name}, against bare Envoy");
    let rates = pairs(|round| round.requests_a_second);
    bench.add(Row::ratio(work, Goal::None, &rates, "a second"));
}

pub async fn module_latency(bench: &Bench<'_>) -> Result<()> {
    let kinds = [Kind::Keyward(Module, Sqlite), Kind::Bare];
    latency(bench, kinds, "with the module, against bare Envoy", 1.3).await
}

pub async fn grpc_latency(bench: &Bench<'_>) -> Result<()> {
    let kinds = [Kind::Keyward(Service, Sqlite), Kind::Noop(Service)];
    latency(bench, kinds, "with `service`, against the no-op", 1.2).await
}

/// At half of the baseline's top rate.
async fn latency(
    bench: &Bench<'_>,
    [subject, baseline]: [Kind; 2],
    work: &str,
    p99_goal: f64,
) -> Result<()> {
    let subject = Gateway::start(bench, subject).await?;
    let baseline = Gateway::start(bench, baseline).await?;
    let ours = subject.client().await?;
    let theirs = baseline.client().await?;
    let rate = theirs.max_rate(bench.round()).await? / 2.0;
    // Longer than other rounds, so that each holds several of the sink's flushes and enough
    // requests for a p99.
    let length = bench.round() * 3;
    let round = async || {
        let latencies = ours.run_at_rate(rate, length).await?;
        subject.finish(&ours).await?;
        Ok(latencies)
    };
    let rounds = bench
        .interleave(round, async || theirs.run_at_rate(rate, length).await)
        .await?;
    subject.verify_quotas().await?;

    for (percent, goal) in [(99, Goal::AtMost(p99_goal)), (50, Goal::None)] {
        let of = |latencies: &[f64]| percentile(latencies.iter().copied(), percent);
        let pairs: Vec<_> = rounds
            .iter()
            .map(|(ours, theirs)| (of(ours), of(theirs)))
            .collect();
        bench.add(
            Row::ratio(format!("p{percent} {work}"), goal, &pairs, "µs")
                .note(format!("{} requests a second", format_value(rate))),
        );
    }
    Ok(())
}
