//! How fast keys and usage are written, and what usage costs an admin's write.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use tokio::time::sleep;

use super::direct::WARM_UP;
use crate::bench::Bench;
use crate::load::http::Client;
use crate::load::logs::LogSender;
use crate::report::{Goal, Row, format_count, percentile};
use crate::servers::envoy::Envoy;
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::rest::{WORKSPACE, text};
use crate::servers::stores::{Database, Stores};

const KEYS: usize = 10_000;

pub async fn import(bench: &Bench<'_>, database: Database) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    // Whole batches at either size, so that the ratio means the same under `--quick`.
    let small = bench.size(10_000).max(1_000);
    let seconds = async |keys| {
        let setup = Setup {
            keys,
            stores: &stores,
            ..Setup::default()
        };
        let keyward = Keyward::empty(bench, setup).await?;
        let began = Instant::now();
        keyward.import(0..keys).await?;
        Ok(began.elapsed().as_secs_f64())
    };
    let pairs = bench
        .interleave(
            async || seconds(10 * small).await,
            async || seconds(small).await,
        )
        .await?;
    let work = format!(
        "Import, {database}, {} keys against {}",
        format_count(10 * small),
        format_count(small)
    );
    bench.add(Row::ratio(work, Goal::AtMost(12.0), &pairs, "s"));
    Ok(())
}

pub async fn ingest(bench: &Bench<'_>, database: Database) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let setup = Setup {
        keys: KEYS,
        stores: &stores,
        ..Setup::default()
    };
    let keyward = Keyward::seeded(bench, setup).await?;
    let sender = LogSender::new(&keyward).await?;
    let envoy = Envoy::start(bench, keyward.addr()).await?;
    let client = Client::new(envoy.addr(), &keyward.traffic, true);
    let serve = async |length| {
        let before = keyward.recorded().await?;
        let answered = client.answered();
        let rate = client.max_rate(length).await?;
        keyward
            .await_recorded(before + client.answered() - answered)
            .await?;
        Ok(rate)
    };
    keyward.wait_until_flushed().await?;
    serve(WARM_UP).await?;
    let store = async || sender.saturate(bench.round(), &Cell::default()).await;
    let pairs = bench
        .interleave(store, async || serve(bench.round()).await)
        .await?;
    keyward.verify_quotas().await?;
    let work = format!("Entries stored, {database}, against the requests of one Envoy worker");
    bench.add(Row::ratio(work, Goal::AtLeast(2.0), &pairs, "a second"));
    Ok(())
}

pub async fn during_ingest(bench: &Bench<'_>, database: Database) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let setup = Setup {
        keys: KEYS,
        stores: &stores,
        ..Setup::default()
    };
    let keyward = Keyward::seeded(bench, setup).await?;
    let sender = LogSender::new(&keyward).await?;
    keyward.wait_until_flushed().await?;
    let loaded = async || {
        let busy = Cell::new(false);
        let writes = async {
            while !busy.get() {
                sleep(Duration::from_millis(5)).await;
            }
            create_keys(&keyward, || busy.get()).await
        };
        Ok(tokio::try_join!(sender.saturate(bench.round(), &busy), writes)?.1)
    };
    let idle = async || {
        let began = Instant::now();
        create_keys(&keyward, || began.elapsed() < bench.round()).await
    };
    let rounds = bench.interleave(loaded, idle).await?;
    for (percent, what) in [(50, "Median"), (100, "Slowest")] {
        let of = |times: &[f64]| percentile(times.iter().copied(), percent);
        let pairs: Vec<_> = rounds
            .iter()
            .map(|(loaded, idle)| (of(loaded), of(idle)))
            .collect();
        let work = format!("{what} admin write, {database}, during flat-out ingest against idle");
        bench.add(Row::ratio(work, Goal::None, &pairs, "ms"));
    }
    Ok(())
}

/// The ms that each took. The pauses vary, so that the writes do not fall into step with the sink's
/// transactions.
async fn create_keys(keyward: &Keyward, more: impl Fn() -> bool) -> Result<Vec<f64>> {
    let mut times = Vec::new();
    while more() {
        let began = Instant::now();
        let created = keyward
            .admin
            .send(
                "POST",
                &format!("{WORKSPACE}/keys"),
                json!({"name": "another"}),
            )
            .await?;
        times.push(began.elapsed().as_secs_f64() * 1e3);
        text(&created, "key")?;
        sleep(Duration::from_millis(rand::random_range(10..50))).await;
    }
    Ok(times)
}
