//! How long the console's pages about all workspaces take, when there are very many.

use std::time::Instant;

use anyhow::Result;
use serde_json::{Map, Value, json};
use sqlx::{AssertSqlSafe, Connection, SqliteConnection};

use super::reads::{Read, compare};
use crate::bench::Bench;
use crate::report::{Goal, Row, format_count};
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::rest::RestClient;
use crate::servers::stores::{Database, Stores};

const FEW: usize = 100;
const DAY_MILLIS: i64 = 86_400_000;

pub async fn pages(bench: &Bench<'_>, database: Database) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let size = bench.size(10_000);
    let servers = [
        start_with_workspaces(bench, &stores, size).await?,
        start_with_workspaces(bench, &stores, FEW).await?,
    ];
    let visitors = [
        servers[0].admin.signed_in().await?,
        servers[1].admin.signed_in().await?,
    ];
    let work = |what| {
        format!(
            "{what}, {database}, {} workspaces against {FEW}",
            format_count(size)
        )
    };

    let first = (
        time_home(&visitors[0]).await?,
        time_home(&visitors[1]).await?,
    );
    bench.add(Row::ratio(
        work("The first home page"),
        Goal::None,
        &[first],
        "ms",
    ));
    let pages = [
        ("The home page", "", 10),
        ("The list of workspaces", "/workspaces", 50),
        ("A search of it", "/workspaces?q=w-42-", 1),
        ("The list by requests", "/workspaces?sort=requests", 50),
        ("The list by quota", "/workspaces?sort=quota", 50),
        ("The list by amount due", "/workspaces?sort=amount_due", 50),
        ("The bill of all workspaces", "/billing", 100),
    ];
    for (what, page, expected) in pages {
        let reads = visitors.each_ref().map(|client| Read {
            client,
            path: format!("/console{page}"),
            count_in: count_rows,
            expected,
        });
        compare(bench, work(what), Goal::None, reads).await?;
    }
    Ok(())
}

fn count_rows(page: &Value) -> Result<usize> {
    let html = page.as_str().unwrap_or_default();
    Ok(html.matches("data-label=\"Plan\"").count())
}

/// In ms.
async fn time_home(visitor: &RestClient) -> Result<f64> {
    let asked = Instant::now();
    visitor.call("GET", "/console", String::new()).await?;
    Ok(asked.elapsed().as_secs_f64() * 1e3)
}

/// Each is on a plan with a price and a shared limit, and has had traffic on each of 30 days.
async fn start_with_workspaces(
    bench: &Bench<'_>,
    stores: &Stores,
    count: usize,
) -> Result<Keyward> {
    let setup = Setup {
        stores,
        ..Setup::default()
    };
    let keyward = Keyward::empty(bench, setup).await?;
    let plan = json!({
        "shared_limits": {"month": 1_000_000},
        "currency": "USD",
        "prices": {"requests": {"price": "0.01"}},
    });
    let workspaces: Map<String, Value> = (0..count)
        .map(|number| (format!("w-{number}-x"), json!({"plan": "paid"})))
        .collect();
    let manifest = json!({"plans": {"paid": plan}, "workspaces": workspaces});
    keyward.admin.send("PUT", "/v1/manifest", manifest).await?;

    let history = history_sql();
    if let Stores::Embedded = stores {
        let file = keyward.data_dir.join("keyward.db");
        let mut connection =
            SqliteConnection::connect(&format!("sqlite://{}", file.display())).await?;
        sqlx::raw_sql(AssertSqlSafe(history))
            .execute(&mut connection)
            .await?;
    } else {
        let script = AssertSqlSafe(format!("SET keyward.scope = 'all'; {history} ANALYZE"));
        sqlx::raw_sql(script)
            .execute(&mut keyward.connect_to_postgres().await?)
            .await?;
    }
    Ok(keyward)
}

/// The totals that such traffic leaves, for each workspace and one key of it. Sending the requests
/// themselves would take far longer than the pages.
fn history_sql() -> String {
    let now = jiff::Timestamp::now();
    let today = now.as_millisecond() / DAY_MILLIS * DAY_MILLIS;
    let day_of_month = i64::from(jiff::tz::Offset::UTC.to_datetime(now).day());
    let month = today - (day_of_month - 1) * DAY_MILLIS;
    let hours: Map<String, Value> = (0..24)
        .map(|hour| (hour.to_string(), json!([10, 9, 400])))
        .collect();
    let hours = Value::Object(hours);

    let mut script = String::new();
    for day in (0..30).rev().map(|ago| today - ago * DAY_MILLIS) {
        for credential in ["", "a-key"] {
            script += &format!(
                r#"INSERT INTO usage_totals (day, workspace_id, key_id, subscriber, requests,
                successes, writes, response_ms, read_bytes, write_bytes, read_request_bytes,
                expected, hours, endpoints, statuses, addresses)
                SELECT {day}, id, '{credential}', '', 240, 216, 0, 9600, 0, 0, 0, 240, '{hours}',
                '{{"/x":{{"GET":[240,216,9600]}}}}', '{{"200":216,"429":24}}', '[]'
                FROM workspaces;"#
            );
        }
    }
    for (outcome, units) in [("accepted", "abs(id % 6480)"), ("denied", "0")] {
        script += &format!(
            "INSERT INTO billing (month, workspace_id, subscriber, quota_bucket, billing_outcome,
            workspace, requests, billable_units)
            SELECT {month}, id, '', 'tenant_read_requests', '{outcome}', slug, abs(id % 6480),
            {units} FROM workspaces;"
        );
    }
    script
}
