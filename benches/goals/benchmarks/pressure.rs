//! More work than it can do: ten times the requests, and a flood of unknown keys.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{interval, sleep};

use crate::bench::Bench;
use crate::load::calls;
use crate::load::http::Client;
use crate::report::{Goal, Row, format_count, format_value, percentile};
use crate::servers::envoy::Envoy;
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::process::cpu_per_request;
use crate::servers::rest::{RestClient, WORKSPACE};
use crate::servers::stores::{Database, Stores};

const PATH: &str = "/r000000/orders/1";
/// Requests a second, whatever becomes of them.
const RATE: usize = 1_500;

/// What became of a request in overload.
#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Decided,
    /// Keyward's own 503.
    Shed,
    /// Envoy's 503, for want of an answer in time.
    TimedOut,
}

fn classify(expected: u16, status: u16, body: &[u8]) -> Result<Outcome> {
    let body = String::from_utf8_lossy(body);
    match status {
        _ if status == expected => Ok(Outcome::Decided),
        503 if body.contains("Keyward is overloaded") => Ok(Outcome::Shed),
        503 if body.contains("The gateway could not reach") => Ok(Outcome::TimedOut),
        _ => bail!("a request that was due {expected} got {status}: {body}"),
    }
}

/// Envoy needs more CPU than Keyward, so on one machine Keyward is overloaded by pausing it for
/// most of the time.
pub async fn overload(bench: &Bench<'_>) -> Result<()> {
    let keyward = Keyward::warm(bench, Setup::default()).await?;
    let envoy = Envoy::start(bench, keyward.addr()).await?;
    let steady = Client::new(envoy.addr(), &keyward.traffic, true);
    let work = async {
        steady
            .run_at_rate(RATE as f64 / 2.0, bench.round())
            .await
            .map(|answers| answers.len())
    };
    let cost = cpu_per_request(&[&keyward.process], work).await?[0];

    let gateway = RestClient::new(envoy.addr(), "");
    // One key for each answer, with the status that it must get.
    let mut keys = Vec::new();
    for (expected, limits) in [(200, json!({})), (401, json!({})), (403, json!({"day": 0}))] {
        let (id, key) = keyward
            .admin
            .create_key(json!({"name": "k", "permissions": ["shop:*"], "limits": limits}))
            .await?;
        if expected == 401 {
            keyward
                .admin
                .send("POST", &format!("{WORKSPACE}/keys/{id}/revoke"), "")
                .await?;
        }
        ensure!(gateway.status(PATH, &key).await? == expected);
        keys.push((expected, key));
    }

    let length = bench.round() * 10;
    let before = keyward.process.resident_mib()?;
    let cpu = keyward.process.cpu()?;
    let (_, allowed_key) = &keys[0];
    let mut throttling = keyward.process.throttle(bench, length)?;
    let began = Instant::now();
    let mut calls = JoinSet::new();
    let mut ticks = interval(Duration::from_millis(10));
    let mut callers = keys.iter().cycle();
    while began.elapsed() < length {
        ticks.tick().await;
        for (expected, key) in callers.by_ref().take(RATE / 100).cloned() {
            let gateway = gateway.clone();
            calls.spawn(async move {
                let (status, body) = gateway.answer(PATH, &key).await?;
                classify(expected, status, &body)
            });
        }
    }
    let capacity = (keyward.process.cpu()? - cpu).as_secs_f64() * 1e6 / cost / length.as_secs_f64();
    throttling.finish().await?;
    let released = Instant::now();
    while gateway.status(PATH, allowed_key).await? != 200 {
        ensure!(released.elapsed() < length, "it did not recover");
    }
    let recovery = released.elapsed();

    let outcomes = calls
        .join_all()
        .await
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    let [decided, shed, timed_out] = [Outcome::Decided, Outcome::Shed, Outcome::TimedOut]
        .map(|kind| outcomes.iter().filter(|outcome| **outcome == kind).count());
    let all = outcomes.len();
    ensure!(decided > 0, "it decided none of {all} requests");
    let note = format!(
        "of {}, {} were decided, Keyward shed {}, Envoy gave up on {}, and none got a wrong \
         answer; served again {} ms after",
        format_count(all),
        format_count(decided),
        format_count(shed),
        format_count(timed_out),
        recovery.as_millis()
    );
    let offered = all as f64 / length.as_secs_f64();
    bench.add(
        Row::ratio(
            "Requests offered while it is mostly paused, against what the CPU left to it can serve",
            Goal::AtLeast(10.0),
            &[(offered, capacity)],
            "a second",
        )
        .note(note),
    );
    bench.add(Row::ratio(
        "Peak memory in overload, against before it",
        Goal::None,
        &[(keyward.process.peak_mib()?, before)],
        "MiB",
    ));
    Ok(())
}

/// Meanwhile a cached key, a key that was never used and an admin's write must each succeed, over
/// and over.
pub async fn flood(bench: &Bench<'_>, database: Database) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let size = bench.size(1_000_000);
    let setup = Setup {
        stores: &stores,
        ..Setup::default()
    };
    let keyward = Keyward::empty(bench, setup).await?;
    let envoy = Envoy::start(bench, keyward.addr()).await?;
    let gateway = RestClient::new(envoy.addr(), "");
    let fields = json!({"name": "k", "permissions": ["shop:*"]});
    let (_, cached) = keyward.admin.create_key(fields.clone()).await?;
    ensure!(gateway.status(PATH, &cached).await? == 200);

    let done = Cell::new(false);
    let legitimate = async {
        let mut times = Vec::new();
        let mut memory = Vec::new();
        while !done.get() {
            let (_, fresh) = keyward.admin.create_key(fields.clone()).await?;
            let began = Instant::now();
            ensure!(
                gateway.status(PATH, &fresh).await? == 200,
                "a new key was refused"
            );
            times.push(began.elapsed().as_secs_f64() * 1e3);
            ensure!(
                gateway.status(PATH, &cached).await? == 200,
                "a cached key was refused"
            );
            memory.push(keyward.process.resident_mib()?);
            sleep(Duration::from_millis(50)).await;
        }
        anyhow::Ok((times, memory))
    };
    let flooding = async {
        let unknown = calls::check_unknown_keys(keyward.addr(), size).await?;
        done.set(true);
        Ok(unknown)
    };
    let (unknown, (times, memory)) = tokio::try_join!(flooding, legitimate)?;

    let [early, late] = [
        &memory[..memory.len().div_ceil(2)],
        &memory[memory.len() / 2..],
    ]
    .map(|half| percentile(half.iter().copied(), 100));
    let note = format!(
        "{} were looked up; {} new keys all worked, in {} ms at p99; {} metric series",
        format_count(unknown),
        format_count(times.len()),
        format_value(percentile(times, 99)),
        keyward.metric_series().await?
    );
    let work = format!(
        "Memory under {} unknown keys, {database}, second half against first",
        format_count(size)
    );
    bench.add(Row::ratio(work, Goal::None, &[(late, early)], "MiB").note(note));
    Ok(())
}
