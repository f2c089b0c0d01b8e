//! What storing usage costs PostgreSQL, and whether replicas wait for each other.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::sleep;

use crate::bench::Bench;
use crate::load::logs::LogSender;
use crate::report::{Goal, Row, format_value, median};
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::process::{HANG_TIMEOUT, cpu_per_request};
use crate::servers::stores::{Database, Stores};

const KEYS: usize = 10_000;
/// Entries a second. Release 0.1.0 can just keep up with it.
const RATE: f64 = 20_000.0;

/// Has the work that the entries left behind done now: folding their deltas, and vacuuming.
async fn settle(keyward: &Keyward, has_deltas: bool) -> Result<()> {
    let mut postgres = keyward.connect_to_postgres().await?;
    sqlx::raw_sql("SET keyward.scope = 'all'")
        .execute(&mut postgres)
        .await?;
    let began = Instant::now();
    let any_deltas = "SELECT EXISTS (SELECT FROM usage_deltas)";
    while has_deltas
        && sqlx::query_scalar(any_deltas)
            .fetch_one(&mut postgres)
            .await?
    {
        ensure!(began.elapsed() < HANG_TIMEOUT, "the deltas are not folded");
        let start_sweep = "UPDATE delta_sweeps SET due_at = least(due_at, now())";
        sqlx::raw_sql(start_sweep).execute(&mut postgres).await?;
        sleep(Duration::from_millis(500)).await;
    }
    sqlx::raw_sql("VACUUM").execute(&mut postgres).await?;
    Ok(())
}

/// With its indexes.
async fn bytes_per_raw_row(keyward: &Keyward) -> Result<f64> {
    let size = "SELECT sum(pg_total_relation_size(inhrelid))::float8 FROM pg_inherits \
        WHERE inhparent = 'usage_requests'::regclass";
    let mut postgres = keyward.connect_to_postgres().await?;
    let bytes: f64 = sqlx::query_scalar(size).fetch_one(&mut postgres).await?;
    Ok(bytes / keyward.recorded().await? as f64)
}

/// Both goals are against the earlier binary with raw rows.
pub async fn postgres_cpu(bench: &Bench<'_>) -> Result<()> {
    let without_raw_rows = "usage: {raw_sample_percent: 0}";
    let earlier = bench.options.earlier.as_deref();
    let variants = [
        (None, ""),
        (earlier, ""),
        (None, without_raw_rows),
        (earlier, without_raw_rows),
    ];
    let mut servers = Vec::new();
    for (binary, config) in variants {
        let stores = Stores::start(bench, Database::Postgres).await?;
        let setup = Setup {
            keys: KEYS,
            config,
            binary,
            stores: &stores,
            ..Setup::default()
        };
        let keyward = Keyward::seeded(bench, setup).await?;
        servers.push((keyward, stores, binary.is_none()));
    }
    let mut senders = Vec::new();
    for (keyward, _, has_deltas) in &servers {
        let sender = LogSender::new(keyward).await?;
        sender.send_at_rate(RATE, bench.round()).await?;
        settle(keyward, *has_deltas).await?;
        senders.push(sender);
    }
    // As long as the pause between two sweeps.
    let length = bench.round() * 10;
    let mut costs: [Vec<Vec<f64>>; 4] = Default::default();
    for _ in 0..bench.options.rounds() {
        for (index, (keyward, stores, has_deltas)) in servers.iter().enumerate() {
            if *has_deltas {
                // So that the round has one sweep, at its end.
                let mut postgres = keyward.connect_to_postgres().await?;
                let hold = sqlx::raw_sql("UPDATE delta_sweeps SET due_at = 'infinity'");
                hold.execute(&mut postgres).await?;
            }
            let work = async {
                let entries = senders[index].send_at_rate(RATE, length).await?;
                settle(keyward, *has_deltas).await?;
                Ok(entries)
            };
            let processes = [stores.processes()[1], &keyward.process];
            costs[index].push(cpu_per_request(&processes, work).await?);
        }
    }
    let [with_rows, earlier_with_rows, without, earlier_without] = &costs;
    let typical = |rounds: &[Vec<f64>], process: usize| {
        format_value(median(rounds.iter().map(|round| round[process])))
    };
    let row_bytes = format_value(bytes_per_raw_row(&servers[0].0).await?);
    let with_a_row = format!("with a raw row of {row_bytes} bytes");
    for (what, goal, ours, like_ours) in [
        (&*with_a_row, 0.5, with_rows, earlier_with_rows),
        ("without a raw row", 0.2, without, earlier_without),
    ] {
        let pairs: Vec<_> = ours
            .iter()
            .zip(earlier_with_rows)
            .map(|(ours, earlier)| (ours[0], earlier[0]))
            .collect();
        let work =
            format!("PostgreSQL's CPU for an entry {what}, against the earlier binary's with");
        bench.add(Row::ratio(work, Goal::AtMost(goal), &pairs, "µs").note(format!(
            "{} in Keyward; set up alike, the earlier binary takes {} in PostgreSQL and {} itself",
            typical(ours, 1),
            typical(like_ours, 0),
            typical(like_ours, 1),
        )));
    }
    Ok(())
}

/// Three replicas store flat out, so all of their time is ingest. Any wait for a lock counts.
pub async fn waiting(bench: &Bench<'_>) -> Result<()> {
    let stores = Stores::start(bench, Database::Postgres).await?;
    let setup = Setup {
        keys: KEYS,
        stores: &stores,
        ..Setup::default()
    };
    let first = Keyward::seeded(bench, setup).await?;
    let others = [
        first.replica(bench, setup).await?,
        first.replica(bench, setup).await?,
    ];
    let mut sender = LogSender::new(&first).await?;
    sender.sinks.extend(others.iter().map(Keyward::addr));
    let mut postgres = first.connect_to_postgres().await?;
    let count_waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'";

    let mut pairs = Vec::new();
    let mut rates = Vec::new();
    for _ in 0..bench.options.rounds() {
        let busy = Cell::new(false);
        let sampling = async {
            let mut waiting = 0;
            let mut samples = 0;
            while samples == 0 || busy.get() {
                if busy.get() {
                    let query = sqlx::query_scalar::<_, i64>(count_waiting);
                    waiting += query.fetch_one(&mut postgres).await?;
                    samples += sender.sinks.len();
                }
                sleep(Duration::from_millis(10)).await;
            }
            Ok((waiting as f64, samples as f64))
        };
        let (rate, pair) = tokio::try_join!(sender.saturate(bench.round() * 5, &busy), sampling)?;
        rates.push(rate);
        pairs.push(pair);
    }
    let work = "Time spent waiting for a lock, of three replicas that store flat out";
    let rate = format_value(median(rates));
    bench.add(
        Row::percentage(work, Goal::AtMost(5.0), &pairs, "samples")
            .note(format!("{rate} entries a second")),
    );
    Ok(())
}
