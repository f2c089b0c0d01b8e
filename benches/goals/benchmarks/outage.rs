//! Whether memory stays flat while usage cannot be stored.

use std::time::Duration;

use anyhow::{Result, ensure};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use super::direct::WARM_UP;
use crate::bench::Bench;
use crate::load::http::Client;
use crate::report::{Goal, Row, format_count, format_value};
use crate::servers::envoy::Envoy;
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::stores::{Database, Stores};

/// The load runs through Envoy. Every request must pass, and be in the reports once the database is
/// back.
pub async fn memory(bench: &Bench<'_>, database: Database) -> Result<()> {
    let mut stores = Stores::start(bench, database).await?;
    let setup = Setup {
        stores: &stores,
        ..Setup::default()
    };
    let keyward = Keyward::warm(bench, setup).await?;
    let envoy = Envoy::start(bench, keyward.addr()).await?;
    let client = Client::new(envoy.addr(), &keyward.traffic, true);
    client.run_at_full_speed(WARM_UP).await?;
    keyward.await_recorded(client.answered()).await?;

    // In a full run, the first third outlasts the sink's wait for the database.
    let third = bench.round() * 4;
    let outage = async {
        let early = highest_resident(&keyward, &client, third).await?;
        client.run_at_full_speed(third).await?;
        let late = highest_resident(&keyward, &client, third).await?;
        ensure!(
            keyward.data_dir.join("spool").read_dir()?.next().is_some(),
            "nothing reached the spool"
        );
        Ok((late, early))
    };
    let late_and_early = match &mut stores {
        Stores::Fleet { postgres, .. } => {
            postgres.stop().await?;
            let late_and_early = outage.await?;
            postgres.start_again(bench).await?;
            late_and_early
        }
        // SQLite cannot go away, but another process can keep it from writing.
        Stores::Embedded => {
            let mut lock_holder = SqliteConnectOptions::new()
                .filename(keyward.data_dir.join("keyward.db"))
                .connect()
                .await?;
            sqlx::raw_sql("BEGIN IMMEDIATE")
                .execute(&mut lock_holder)
                .await?;
            let late_and_early = outage.await?;
            lock_holder.close().await?;
            late_and_early
        }
    };
    keyward.await_database().await?;
    keyward.await_recorded(client.answered()).await?;
    keyward.verify_quotas().await?;

    let work = format!(
        "Resident memory, {database} away for {} s, last third against first",
        3 * third.as_secs()
    );
    let peak = format_value(keyward.process.peak_mib()?);
    let note = format!(
        "{peak} at the peak, with the replay; all {} requests were stored",
        format_count(client.answered())
    );
    bench.add(Row::ratio(work, Goal::None, &[late_and_early], "MiB").note(note));
    Ok(())
}

/// The highest of many readings under load, since memory rises and falls with each flush.
async fn highest_resident(keyward: &Keyward, client: &Client<'_>, length: Duration) -> Result<f64> {
    let mut load = std::pin::pin!(client.run_at_full_speed(length));
    let mut highest = 0.0_f64;
    loop {
        highest = highest.max(keyward.process.resident_mib()?);
        if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(100), &mut load).await {
            return outcome.map(|_| highest);
        }
    }
}
