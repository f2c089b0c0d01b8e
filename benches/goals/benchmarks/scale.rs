//! What many keys or many routes cost: CPU, memory, and the time to start.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use tokio::time::sleep;

use super::direct::check_cost;
use crate::bench::Bench;
use crate::report::{Goal, Row, format_count};
use crate::servers::keyward::{FLUSH_EVERY, Keyward, Setup};
use crate::servers::rest::WORKSPACE;

pub async fn routes(bench: &Bench<'_>) -> Result<()> {
    let setup = Setup {
        routes: 10_000,
        ..Setup::default()
    };
    let many = Keyward::warm(bench, setup).await?;
    check_against_default(
        bench,
        &many,
        bench.round(),
        "Check with 10,000 routes, against 10".into(),
        1.1,
    )
    .await
}

/// Ten times the input, up to its limit, should take no more than ten times the time and the
/// memory.
pub async fn growth(bench: &Bench<'_>) -> Result<()> {
    let start = async |routes| {
        let setup = Setup {
            routes,
            ..Setup::default()
        };
        let mut keyward = Keyward::empty(bench, setup).await?;
        Ok([
            keyward.restart(bench).await?.as_secs_f64() * 1e3,
            keyward.process.peak_mib()?,
        ])
    };
    add_growth(
        bench,
        "a start with 10,000 routes, against 1,000",
        bench
            .interleave(async || start(10_000).await, async || start(1_000).await)
            .await?,
    );

    let create = async |entries: usize| {
        let keyward = Keyward::empty(bench, Setup::default()).await?;
        let names: Vec<_> = (0..entries).map(|n| format!("shop.example.n{n}")).collect();
        let key = |n: usize| {
            json!({
                "name": "k",
                "sha256": format!("{n:064x}"),
                "permissions": names,
                "allowed_origins": names,
            })
        };
        let body = json!({"keys": (0..350).map(key).collect::<Vec<_>>()}).to_string();
        let began = Instant::now();
        keyward
            .admin
            .call("POST", &format!("{WORKSPACE}/keys/import"), body)
            .await?;
        Ok([
            began.elapsed().as_secs_f64() * 1e3,
            keyward.process.peak_mib()?,
        ])
    };
    let rounds = bench
        .interleave(async || create(256).await, async || create(25).await)
        .await?;
    add_growth(
        bench,
        "a 3.6 MiB body of keys with 256 permissions and origins, against 25",
        rounds,
    );
    Ok(())
}

/// Each measurement is `[milliseconds, peak MiB]`, and each round is `(large, small)`.
fn add_growth(bench: &Bench<'_>, work: &str, rounds: Vec<([f64; 2], [f64; 2])>) {
    for (index, (what, unit)) in [("Time", "ms"), ("Peak memory", "MiB")]
        .into_iter()
        .enumerate()
    {
        let pairs: Vec<_> = rounds
            .iter()
            .map(|(large, small)| (large[index], small[index]))
            .collect();
        bench.add(Row::ratio(
            format!("{what} of {work}"),
            Goal::AtMost(10.0),
            &pairs,
            unit,
        ));
    }
}

pub async fn idle(bench: &Bench<'_>) -> Result<()> {
    let keyward = Keyward::empty(bench, Setup::default()).await?;
    sleep(FLUSH_EVERY).await;
    add_memory(bench, &keyward, "Resident memory, idle".into(), 32.0)
}

/// These rows share one server, since it is slow to seed.
pub async fn million(bench: &Bench<'_>) -> Result<()> {
    let size = bench.size(1_000_000);
    let setup = Setup {
        keys: size,
        ..Setup::default()
    };
    let mut many = Keyward::seeded(bench, setup).await?;
    let keys = format_count(size);
    // The restarts also leave behind the memory that the import used.
    start_against_empty(
        bench,
        &mut many,
        format!("{keys} stored keys"),
        Goal::AtMost(2.0),
    )
    .await?;
    many.warm_up().await?;
    // Every key now has a deferred count, so their turns cost what they would under endless load.
    // They go on during the wait that ends a round, and a long round keeps that share small.
    check_against_default(
        bench,
        &many,
        bench.round() * 5,
        format!("Check with {keys} active keys, against 1,000"),
        1.25,
    )
    .await?;
    add_memory(
        bench,
        &many,
        format!("Resident memory, {keys} keys cached and counted"),
        768.0,
    )?;
    start_against_empty(
        bench,
        &mut many,
        format!("{keys} keys and their saved counters"),
        Goal::None,
    )
    .await
}

async fn check_against_default(
    bench: &Bench<'_>,
    keyward: &Keyward,
    length: Duration,
    work: String,
    goal: f64,
) -> Result<()> {
    let default = Keyward::warm(bench, Setup::default()).await?;
    let baseline = async || check_cost(&default, length).await;
    let pairs = bench
        .interleave(async || check_cost(keyward, length).await, baseline)
        .await?;
    keyward.verify_quotas().await?;
    default.verify_quotas().await?;
    bench.add(Row::ratio(work, Goal::AtMost(goal), &pairs, "µs"));
    Ok(())
}

/// Both are restarts, so neither has migrations to run.
async fn start_against_empty(
    bench: &Bench<'_>,
    keyward: &mut Keyward,
    with: String,
    goal: Goal,
) -> Result<()> {
    let mut empty = Keyward::empty(bench, Setup::default()).await?;
    let start = async |keyward: &mut Keyward| Ok(keyward.restart(bench).await?.as_secs_f64() * 1e3);
    let pairs = bench
        .interleave(
            async || start(keyward).await,
            async || start(&mut empty).await,
        )
        .await?;
    bench.add(Row::ratio(
        format!("Ready with {with}, against an empty start"),
        goal,
        &pairs,
        "ms",
    ));
    Ok(())
}

fn add_memory(
    bench: &Bench<'_>,
    Keyward { process, .. }: &Keyward,
    work: String,
    goal_mib: f64,
) -> Result<()> {
    bench.add(Row::memory(
        work,
        Goal::AtMost(goal_mib),
        process.resident_mib()?,
        process.peak_mib()?,
    ));
    Ok(())
}
