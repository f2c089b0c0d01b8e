//! Twenty minutes of requests and writes on three replicas, while replicas, Redis and PostgreSQL
//! are killed. The last replica is a module.

mod credits;
mod oracle;
mod outages;
mod tally;

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use self::credits::Credits;
use self::oracle::Oracle;
use self::tally::Tally;
use crate::bench::Bench;
use crate::report::{Goal, Row, format_count, percentile};
use crate::servers::envoy::Envoy;
use crate::servers::keyward::{FLUSH_EVERY, Keyward, Setup};
use crate::servers::rest::RestClient;
use crate::servers::stores::{Database, Stores};

pub const LENGTH: Duration = Duration::from_secs(20 * 60);
const CALLERS: usize = 8;
/// Rotated secrets are unknown keys, and all come from one address.
const CONFIG: &str = "auth: {guessing: {max_unknown_keys: 100000}}";

pub async fn run(bench: &Bench<'_>) -> Result<()> {
    let mut stores = Stores::start(bench, Database::Postgres).await?;
    let setup = Setup {
        config: CONFIG,
        stores: &stores,
        ..Setup::default()
    };
    // This one is never restarted, so that a leak has time to show.
    let survivor = Keyward::empty(bench, setup).await?;
    let in_envoy = Setup {
        is_module: true,
        ..setup
    };
    let mut others = [
        survivor.replica(bench, setup).await?,
        survivor.replica(bench, in_envoy).await?,
    ];
    let replicas = [&survivor, &others[0], &others[1]];
    let mut envoys = Vec::new();
    let mut gateways = Vec::new();
    for replica in replicas {
        if let Some(addr) = replica.module_addr() {
            gateways.push(RestClient::of_module(addr));
        } else {
            let envoy = Envoy::start(bench, replica.addr()).await?;
            gateways.push(RestClient::new(envoy.addr(), ""));
            envoys.push(envoy);
        }
    }
    let oracle = Oracle::new(
        replicas.map(|replica| replica.admin.clone()).into(),
        gateways,
    )
    .await?;

    let tally = Tally::new(survivor.admin.clone()).await?;
    let credits = Credits::new(survivor.admin.clone(), &oracle).await?;

    let length = if bench.options.quick {
        LENGTH / 15
    } else {
        LENGTH
    };
    let end = Instant::now() + length;
    let done = Cell::new(false);
    let faults = async {
        let faults = inject_faults(
            bench,
            &mut stores,
            &mut others,
            &oracle,
            &tally,
            &credits,
            end,
        )
        .await?;
        done.set(true);
        Ok(faults)
    };
    let callers = try_join_all((0..CALLERS).map(|_| oracle.call_until(&done)));
    let watching = async {
        let mut readings = Vec::new();
        while !done.get() {
            readings.push(survivor.process.resident_mib()?);
            sleep(Duration::from_millis(500)).await;
        }
        anyhow::Ok(readings)
    };
    let (faults, _, (), (), (), writes, memory) = tokio::try_join!(
        faults,
        callers,
        tally.call_until(&oracle, &done),
        credits.call_until(&oracle, &done),
        credits.grant_until(&oracle, &done),
        oracle.write_until(&done),
        watching
    )?;

    survivor.await_database().await?;
    oracle.check_stored().await?;
    // Long enough for the spools to be replayed, and for Envoy's last retries.
    sleep(FLUSH_EVERY * 5).await;
    let recorded = survivor.recorded().await?;
    let accounted = survivor.total(&["read_count", "unreported"]).await?;
    let counts = oracle.counts();
    ensure!(
        counts.unaffected_unavailable == 0,
        "{} requests got 503 from a replica that no fault touched",
        counts.unaffected_unavailable
    );
    ensure!(
        counts.unaffected * 2 > counts.requests,
        "only {} of {} requests had to be decided, which proves little",
        counts.unaffected,
        counts.requests
    );
    let least = counts.recordable - counts.at_risk;
    let most = counts.recordable + counts.maybe_recordable;
    ensure!(
        (least..=most).contains(&accounted),
        "usage accounts for {accounted} requests, and not {least} to {most}"
    );

    let peak_of_quarter = |index: usize| {
        let quarter = memory.chunks(memory.len().div_ceil(4)).nth(index);
        percentile(quarter.unwrap_or_default().iter().copied(), 100)
    };
    let note = format!(
        "{faults} faults, {} writes, {} requests, none wrong; {} got 503, and none of the {} \
         that no fault touched; of {} to be recorded, {} were, {} show as unreported, and {} came \
         just before a kill",
        format_count(writes),
        format_count(counts.requests),
        format_count(counts.unavailable),
        format_count(counts.unaffected),
        format_count(counts.recordable),
        format_count(recorded),
        format_count(accounted - recorded),
        format_count(counts.at_risk),
    );
    bench.add(
        Row::ratio(
            "Memory in the soak, last quarter against second",
            Goal::AtMost(1.1),
            &[(peak_of_quarter(3), peak_of_quarter(1))],
            "MiB",
        )
        .note(note),
    );
    bench.add(tally.into_row().await?);
    bench.add(credits.into_row().await?);
    Ok(())
}

#[derive(Clone, Copy)]
enum Fault {
    KillReplica,
    KillPostgres,
    RestartReplica,
    KillRedis,
    PauseReplica,
}

/// They are injected in this order, over and over.
const FAULTS: [Fault; 5] = [
    Fault::KillReplica,
    Fault::KillPostgres,
    Fault::RestartReplica,
    Fault::KillRedis,
    Fault::PauseReplica,
];

/// One fault after another, each for a few seconds. Returns how many.
async fn inject_faults(
    bench: &Bench<'_>,
    stores: &mut Stores,
    replicas: &mut [Keyward; 2],
    oracle: &Oracle,
    tally: &Tally,
    credits: &Credits,
    end: Instant,
) -> Result<usize> {
    let Stores::Fleet { postgres, redis } = stores else {
        bail!("a soak needs a fleet")
    };
    let pause = || sleep(Duration::from_millis(rand::random_range(2_000..9_000)));
    for round in 0.. {
        pause().await;
        if Instant::now() >= end {
            return Ok(round);
        }
        let which = rand::random_range(0..replicas.len());
        let replica = &mut replicas[which];
        let fault = FAULTS[round % FAULTS.len()];
        // The survivor is replica 0. Without Redis, every replica counts by itself and refuses
        // nothing.
        let touched: &[usize] = match fault {
            Fault::KillPostgres => &[0, 1, 2],
            Fault::KillRedis => &[],
            _ => &[which + 1],
        };
        oracle.outages.begin(touched);
        let began = Instant::now();
        match fault {
            Fault::KillReplica => {
                replica.process.crash().await?;
                oracle.note_kill(which + 1, began);
                tally.note_kill(which + 1, began);
                credits.note_kill(began);
                pause().await;
                replica.start_again(bench).await?;
            }
            Fault::KillPostgres => {
                postgres.process.crash().await?;
                pause().await;
                postgres.start_again(bench).await?;
            }
            Fault::RestartReplica => {
                replica.restart(bench).await?;
            }
            Fault::KillRedis => {
                redis.process.crash().await?;
                credits.note_kill(began);
                pause().await;
                redis.start_again(bench).await?;
            }
            Fault::PauseReplica => {
                replica.process.signal("STOP")?;
                pause().await;
                replica.process.signal("CONT")?;
            }
        }
        oracle.outages.end(touched);
    }
    bail!("the rounds ran out")
}
