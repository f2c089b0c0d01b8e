//! What the config's limits cost: in CPU beside a plan's, and in memory under a flood of addresses.

use anyhow::{Context, Result};

use super::direct::WARM_UP;
use crate::bench::Bench;
use crate::load::calls;
use crate::report::{Goal, Row, format_count, format_value};
use crate::servers::keyward::{FLUSH_EVERY, Keyward, LIMIT, Setup};
use crate::servers::process::{Process, cpu_per_request};

use crate::servers::stores::{Database, Stores};

/// The processes that count: Keyward, and its Redis if it has one.
fn counting<'a>(keyward: &'a Keyward, stores: &'a Stores) -> Vec<&'a Process> {
    let redis = stores.processes().into_iter().take(1);
    [&keyward.process].into_iter().chain(redis).collect()
}

pub fn where_counted(database: Database) -> &'static str {
    match database {
        Database::Sqlite => "in process",
        Database::Postgres => "with Redis",
    }
}

/// Compares the CPU of a check on two servers, each with stores of its own.
pub async fn compare_checks(
    bench: &Bench<'_>,
    database: Database,
    [subject, baseline]: [Setup<'_>; 2],
) -> Result<Vec<(f64, f64)>> {
    let stores = [
        Stores::start(bench, database).await?,
        Stores::start(bench, database).await?,
    ];
    let subject = Keyward::warm(
        bench,
        Setup {
            stores: &stores[0],
            ..subject
        },
    )
    .await?;
    let baseline = Keyward::warm(
        bench,
        Setup {
            stores: &stores[1],
            ..baseline
        },
    )
    .await?;
    let round = async |keyward: &Keyward, stores: &Stores, length| {
        let work = async {
            let calls = calls::check(keyward.addr(), &keyward.traffic, length).await?;
            keyward.wait_until_flushed().await?;
            Ok(calls)
        };
        let costs = cpu_per_request(&counting(keyward, stores), work).await?;
        Ok(costs.iter().sum())
    };
    round(&subject, &stores[0], WARM_UP).await?;
    round(&baseline, &stores[1], WARM_UP).await?;
    let pairs = bench
        .interleave(
            async || round(&subject, &stores[0], bench.round()).await,
            async || round(&baseline, &stores[1], bench.round()).await,
        )
        .await?;
    subject.verify_quotas().await?;
    baseline.verify_quotas().await?;
    Ok(pairs)
}

pub async fn named(bench: &Bench<'_>, database: Database) -> Result<()> {
    let config = format!(
        "limits: {{search: {{limits: {{day: {LIMIT}}}}}, \
         exports: {{per: workspace, limits: {{minute: {LIMIT}}}}}}}"
    );
    let with_named = Setup {
        config: &config,
        route_fields: "limit: [search, exports]",
        ..Setup::default()
    };
    let pairs = compare_checks(bench, database, [with_named, Setup::default()]).await?;
    let work = format!(
        "Check with two named limits, against a plan's alone, {}",
        where_counted(database)
    );
    bench.add(Row::ratio(work, Goal::AtMost(1.15), &pairs, "µs"));
    Ok(())
}

pub async fn against_earlier(bench: &Bench<'_>, database: Database) -> Result<()> {
    let earlier = Setup {
        binary: Some(bench.options.earlier.as_deref().context("no --earlier")?),
        ..Setup::default()
    };
    let pairs = compare_checks(bench, database, [Setup::default(), earlier]).await?;
    let work = format!(
        "Check with a plan's limits, against the earlier binary's, {}",
        where_counted(database)
    );
    bench.add(Row::ratio(work, Goal::AtMost(1.0), &pairs, "µs"));
    Ok(())
}

/// Every address is admitted once. The keys' counters must come through unchanged.
pub async fn addresses(bench: &Bench<'_>, database: Database) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let config = format!("limits: {{visitors: {{per: ip, limits: {{day: {LIMIT}}}}}}}");
    let setup = Setup {
        config: &config,
        public_route_fields: Some("limit: visitors"),
        stores: &stores,
        ..Setup::default()
    };
    let keyward = Keyward::warm(bench, setup).await?;
    let processes = counting(&keyward, &stores);
    let total = |read: fn(&Process) -> Result<f64>| -> Result<f64> {
        processes.iter().map(|process| read(process)).sum()
    };
    let before = total(Process::resident_mib)?;
    let count = bench.size(1_000_000);
    calls::check_from_addresses(keyward.addr(), count).await?;
    tokio::time::sleep(FLUSH_EVERY).await;
    keyward.process.wait_until_idle().await?;

    let peak = total(Process::peak_mib)?;
    keyward.verify_quotas().await?;
    let work = format!(
        "Memory added at the peak by {} addresses, {}",
        format_count(count),
        where_counted(database)
    );
    let row = Row::memory(work, Goal::AtMost(128.0), peak - before, peak);
    bench.add(row.note(format!("{} MiB before", format_value(before))));
    Ok(())
}
