//! The CPU of one gRPC call, without Envoy, against the stock no-op's.

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use tokio::time::sleep;

use crate::bench::Bench;
use crate::load::calls;
use crate::load::traffic::Traffic;
use crate::report::{Goal, Row, format_value, median};
use crate::servers::keyward::{FLUSH_EVERY, Keyward, Setup};
use crate::servers::limitador::Limitador;
use crate::servers::noop::Noop;
use crate::servers::process::{Process, cpu_per_request};
use crate::servers::stores::{Database, Redis, Stores};

pub const WARM_UP: Duration = Duration::from_millis(300);

/// One round of Checks: the µs of CPU for each, with its share of saving the counters and the
/// counts.
pub async fn check_cost(keyward: &Keyward, length: Duration) -> Result<f64> {
    let work = async {
        let calls = calls::check(keyward.addr(), &keyward.traffic, length).await?;
        keyward.wait_until_flushed().await?;
        Ok(calls)
    };
    Ok(cpu_per_request(&[&keyward.process], work).await?[0])
}

pub async fn check(bench: &Bench<'_>) -> Result<()> {
    let keyward = Keyward::warm(bench, Setup::default()).await?;
    check_against_noop(
        bench,
        &keyward,
        "Check with an inline quota, against the no-op",
    )
    .await
}

pub async fn hot_key(bench: &Bench<'_>) -> Result<()> {
    let mut keyward = Keyward::warm(bench, Setup::default()).await?;
    keyward.traffic.hot = true;
    check_against_noop(bench, &keyward, "Check with one hot key, against the no-op").await
}

async fn check_against_noop(bench: &Bench<'_>, keyward: &Keyward, work: &str) -> Result<()> {
    let cost = async || check_cost(keyward, bench.round()).await;
    let row = check_row(bench, work, Goal::AtMost(0.7), cost).await?;
    keyward.verify_quotas().await?;
    bench.add(row);
    Ok(())
}

async fn check_row(
    bench: &Bench<'_>,
    work: &str,
    goal: Goal,
    cost: impl AsyncFn() -> Result<f64>,
) -> Result<Row> {
    let noop = Noop::start(bench, false).await?;
    let load = |length| calls::check(noop.addr(), &noop.traffic, length);
    load(WARM_UP).await?;
    let baseline = async || Ok(cpu_per_request(&[&noop.process], load(bench.round())).await?[0]);
    let pairs = bench.interleave(cost, baseline).await?;
    Ok(Row::ratio(work, goal, &pairs, "µs"))
}

/// What a call costs before Keyward decides or counts anything, which bounds the goals beside it.
pub async fn transport(bench: &Bench<'_>) -> Result<()> {
    let setup = Setup {
        config: "auth: {mode: off}",
        ..Setup::default()
    };
    let keyward = Keyward::empty(bench, setup).await?;
    let processes = [&keyward.process];
    let load = |length| calls::check_undecided(keyward.addr(), &keyward.traffic, length);
    load(WARM_UP).await?;
    let cost = async || Ok(cpu_per_request(&processes, load(bench.round())).await?[0]);
    let work = "Check with `auth.mode: off`, against the no-op";
    bench.add(check_row(bench, work, Goal::None, cost).await?);

    let frames: Vec<_> = (0..keyward.traffic.keys())
        .map(|key| calls::rate_limit_frame(format!("key-{key}")))
        .collect();
    let load = |length| calls::health(keyward.addr(), length);
    let work = "Health check, against the no-op's rate limit call";
    bench.add(rate_limit_row(bench, work, Goal::None, &processes, &frames, load).await?);
    Ok(())
}

pub async fn rate_limit(bench: &Bench<'_>, database: Database, goal: f64) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let setup = Setup {
        stores: &stores,
        ..Setup::default()
    };
    let keyward = Keyward::seeded(bench, setup).await?;
    let descriptors =
        calls::metadata_of_each_key(keyward.addr(), &keyward.traffic, "quota").await?;
    let frames: Vec<_> = descriptors
        .into_iter()
        .map(calls::rate_limit_frame)
        .collect();
    let load = |length| calls::rate_limit(keyward.addr(), &keyward.traffic, &frames, length);
    load(WARM_UP).await?;
    keyward.wait_until_flushed().await?;

    let processes: Vec<_> = [&keyward.process]
        .into_iter()
        .chain(stores.processes().into_iter().take(1))
        .collect();
    let work = match database {
        Database::Sqlite => "Rate limit call, in process, against the no-op",
        Database::Postgres => "Rate limit call, with Redis's CPU, against the no-op",
    };
    let row = rate_limit_row(bench, work, Goal::AtMost(goal), &processes, &frames, load).await?;
    keyward.verify_quotas().await?;
    bench.add(row);
    Ok(())
}

pub async fn limitador(bench: &Bench<'_>) -> Result<()> {
    let traffic = Traffic::new(1_000, 1);
    let frames: Vec<_> = (0..traffic.keys())
        .map(|key| calls::rate_limit_frame(format!("key-{key}")))
        .collect();
    for storage in ["memory", "redis_cached", "redis"] {
        let redis = if storage == "memory" {
            None
        } else {
            Some(Redis::start(bench).await?)
        };
        let argument = redis
            .as_ref()
            .map_or_else(|| "--cache=100000".into(), Redis::url);
        let limitador = Limitador::start(bench, &[storage, &argument]).await?;
        let load = |length| calls::rate_limit(limitador.addr(), &traffic, &frames, length);
        load(WARM_UP).await?;
        let processes: Vec<_> = [&limitador.process]
            .into_iter()
            .chain(redis.iter().map(|redis| &redis.process))
            .collect();
        let work = format!("Limitador's rate limit call, `{storage}`, against the no-op");
        bench.add(rate_limit_row(bench, &work, Goal::None, &processes, &frames, load).await?);
    }
    Ok(())
}

/// `processes` is the server that `load` calls, and its Redis if it has one. The no-op gets the
/// same frames.
async fn rate_limit_row(
    bench: &Bench<'_>,
    work: &str,
    goal: Goal,
    processes: &[&Process],
    frames: &[Bytes],
    load: impl AsyncFn(Duration) -> Result<usize>,
) -> Result<Row> {
    let noop = Noop::start(bench, true).await?;
    let load_noop = |length| calls::rate_limit(noop.addr(), &noop.traffic, frames, length);
    load_noop(WARM_UP).await?;
    let round = async || {
        let calls = load(bench.round()).await?;
        sleep(FLUSH_EVERY).await;
        processes[0].wait_until_idle().await?;
        Ok(calls)
    };
    let baseline = async || cpu_per_request(&[&noop.process], load_noop(bench.round())).await;
    let rounds = bench
        .interleave(async || cpu_per_request(processes, round()).await, baseline)
        .await?;
    let pairs: Vec<_> = rounds
        .iter()
        .map(|(costs, noop)| (costs.iter().sum(), noop[0]))
        .collect();
    let row = Row::ratio(work, goal, &pairs, "µs");
    if processes.len() == 1 {
        return Ok(row);
    }
    let in_redis = median(rounds.iter().map(|(costs, _)| costs[1]));
    Ok(row.note(format!("{} of it in Redis", format_value(in_redis))))
}
