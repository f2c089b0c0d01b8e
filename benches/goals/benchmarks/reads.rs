//! Whether lists and reports stay as quick when there is much more behind them.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::bench::Bench;
use crate::load::logs::LogSender;
use crate::report::{Goal, Row, format_count, median};
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::rest::{RestClient, WORKSPACE, list, number, text};
use crate::servers::stores::{Database, Stores};

const PAGE: usize = 100;
const DAYS: usize = 25;

/// One read of one server, and the figure that its answer must give.
pub struct Read<'a> {
    pub client: &'a RestClient,
    pub path: String,
    pub count_in: fn(&Value) -> Result<usize>,
    pub expected: usize,
}

impl Read<'_> {
    /// The median over a fraction of a round, in ms. Checking an answer is not timed.
    async fn time(&self, bench: &Bench<'_>) -> Result<f64> {
        let began = Instant::now();
        let mut times = Vec::new();
        while times.is_empty() || began.elapsed() < bench.round() / 10 {
            let asked = Instant::now();
            let answer = self.client.call("GET", &self.path, String::new()).await?;
            times.push(asked.elapsed().as_secs_f64() * 1e3);
            // A page of the console is not JSON, and is passed on as one string.
            let answer = serde_json::from_slice(&answer)
                .unwrap_or_else(|_| String::from_utf8_lossy(&answer).into());
            let found = (self.count_in)(&answer)?;
            ensure!(
                found == self.expected,
                "{} gave {found}, and not {}",
                self.path,
                self.expected
            );
        }
        Ok(median(times))
    }
}

pub async fn compare(
    bench: &Bench<'_>,
    work: String,
    goal: Goal,
    [large, small]: [Read<'_>; 2],
) -> Result<()> {
    let pairs = bench
        .interleave(
            async || large.time(bench).await,
            async || small.time(bench).await,
        )
        .await?;
    bench.add(Row::ratio(work, goal, &pairs, "ms"));
    Ok(())
}

pub async fn lists(bench: &Bench<'_>, database: Database) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let size = bench.size(1_000_000);
    let servers = [
        start_with_keys(bench, &stores, size).await?,
        start_with_keys(bench, &stores, 1_000).await?,
    ];
    let pages = [
        ("First page of keys", "", Goal::AtMost(2.0), PAGE),
        (
            "Middle page of keys",
            "cursor=MIDDLE",
            Goal::AtMost(2.0),
            PAGE,
        ),
        (
            "Page of revoked keys",
            "status=revoked",
            Goal::AtMost(2.0),
            PAGE,
        ),
        ("Search that matches no key", "q=nothing", Goal::None, 0),
        ("Search for one old key by name", "q=needle", Goal::None, 1),
        (
            "Search for one old key by prefix",
            "q=old_sk",
            Goal::None,
            1,
        ),
    ];
    for (what, query, goal, expected) in pages {
        let reads = servers.each_ref().map(|(keyward, middle)| {
            let path = format!("{WORKSPACE}/keys?{}", query.replace("MIDDLE", middle));
            Read {
                client: &keyward.admin,
                path,
                count_in: |page| Ok(list(page, "items")?.len()),
                expected,
            }
        });
        compare(
            bench,
            format!("{what}, {database}, {} against 1,000", format_count(size)),
            goal,
            reads,
        )
        .await?;
    }
    let [(large, _), (small, _)] = &servers;
    let visitors = [
        large.admin.signed_in().await?,
        small.admin.signed_in().await?,
    ];
    for (what, page, expected) in [("keys", "keys", 50), ("overview", "usage", 10)] {
        let rows: fn(&Value) -> _ = |page| {
            Ok(page
                .as_str()
                .unwrap_or_default()
                .matches("data-label=\"Status\"")
                .count())
        };
        let reads = visitors.each_ref().map(|client| Read {
            client,
            path: format!("/console/w/acme/{page}"),
            count_in: rows,
            expected,
        });
        compare(
            bench,
            format!(
                "The console's {what}, {database}, {} against 1,000",
                format_count(size)
            ),
            Goal::AtMost(2.0),
            reads,
        )
        .await?;
    }
    Ok(())
}

/// Returns the cursor of the middle page too. The revoked keys and the one that is searched for are
/// the oldest, so a scan would find them last.
async fn start_with_keys(
    bench: &Bench<'_>,
    stores: &Stores,
    keys: usize,
) -> Result<(Keyward, String)> {
    let setup = Setup {
        keys,
        stores,
        ..Setup::default()
    };
    let keyward = Keyward::empty(bench, setup).await?;
    keyward.import(0..PAGE).await?;
    for key in list(
        &keyward.admin.get(&format!("{WORKSPACE}/keys")).await?,
        "items",
    )? {
        keyward
            .admin
            .send(
                "POST",
                &format!("{WORKSPACE}/keys/{}/revoke", text(key, "id")?),
                "",
            )
            .await?;
    }
    let needle = json!({"name": "The needle", "prefix": "old_sk_1234", "sha256": "ab".repeat(32)});
    let import = json!({"keys": [needle]}).to_string();
    keyward
        .admin
        .send("POST", &format!("{WORKSPACE}/keys/import"), import)
        .await?;
    // The needle takes one key's place.
    keyward.import(PAGE + 1..keys / 2).await?;
    let middle = text(
        &keyward
            .admin
            .get(&format!("{WORKSPACE}/keys?limit=1"))
            .await?,
        "next_cursor",
    )?
    .to_owned();
    keyward.import(keys / 2..keys).await?;
    Ok((keyward, middle))
}

pub async fn reports(bench: &Bench<'_>, database: Database) -> Result<()> {
    let stores = Stores::start(bench, database).await?;
    let sizes = [10_000_000, 1_000_000].map(|full| bench.size(full));
    let servers = [
        start_with_usage(bench, &stores, sizes[0]).await?,
        start_with_usage(bench, &stores, sizes[1]).await?,
    ];
    let total: fn(&Value) -> _ = |report| number(&report["statistics"], "total_requests");
    let reports = [
        ("A key's usage", "keys/KEY/usage", total),
        ("A workspace's usage", "usage", total),
        ("Daily usage", "usage/daily", |report| {
            sum(report, "read_count")
        }),
        ("A bill", "usage/billing", |report| sum(report, "requests")),
    ];
    for (what, path, count_in) in reports {
        let reads = servers.each_ref().map(|history| Read {
            client: &history.keyward.admin,
            path: format!("{WORKSPACE}/{}", path.replace("KEY", &history.key)),
            count_in,
            expected: match path {
                "keys/KEY/usage" => history.of_key,
                "usage/billing" => history.this_month,
                _ => history.all,
            },
        });
        let work = format!(
            "{what}, {database}, {} requests against {}",
            format_count(sizes[0]),
            format_count(sizes[1])
        );
        compare(bench, work, Goal::AtMost(2.0), reads).await?;
    }
    Ok(())
}

pub async fn request_log(bench: &Bench<'_>, database: Database) -> Result<()> {
    const LOG_DAYS: usize = 5;
    let stores = Stores::start(bench, database).await?;
    let sizes = [2_000_000, 200_000].map(|full| bench.size(full));
    let mut servers = Vec::new();
    for size in sizes {
        let setup = Setup {
            stores: &stores,
            ..Setup::default()
        };
        let keyward = Keyward::seeded(bench, setup).await?;
        let sender = LogSender::new(&keyward).await?;
        sender
            .send_history(LOG_DAYS as i64, size / LOG_DAYS)
            .await?;
        let days_ago = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(3 * 24);
        let old = keyward
            .admin
            .get(&format!("{WORKSPACE}/requests?to={days_ago}"))
            .await?;
        servers.push((keyward, old));
    }
    // With `--quick`, a key has only a few requests.
    let of_key = if bench.options.quick { 1 } else { PAGE };
    let pages = [
        ("The newest requests", "", PAGE),
        ("Older requests", "cursor=CURSOR", PAGE),
        (
            "A key's requests",
            &*format!("key_id=KEY&limit={of_key}"),
            of_key,
        ),
        ("A status that no request has", "status=500", 0),
        ("A refusal that no request has", "refusal=key_revoked", 0),
        ("An instance", "instance=INSTANCE", 1),
        (
            "An unknown instance",
            "instance=0123456789abcdef0123456789abcdef",
            0,
        ),
    ];
    for (what, query, expected) in pages {
        let read = |index: usize| {
            let (keyward, old) = &servers[index];
            let query = query
                .replace("CURSOR", text(old, "next_cursor")?)
                .replace("KEY", text(&old["items"][0], "key_id")?)
                .replace("INSTANCE", text(&old["items"][0], "instance")?);
            anyhow::Ok(Read {
                client: &keyward.admin,
                path: format!("{WORKSPACE}/requests?{query}"),
                count_in: |page| Ok(list(page, "items")?.len()),
                expected,
            })
        };
        let [large, small] = sizes.map(format_count);
        let work = format!("{what}, {database}, {large} rows against {small}");
        compare(bench, work, Goal::AtMost(2.0), [read(0)?, read(1)?]).await?;
    }
    Ok(())
}

fn sum(report: &Value, column: &str) -> Result<usize> {
    list(report, "items")?
        .iter()
        .map(|item| number(item, column))
        .sum()
}

/// A server with a history, one of its keys, and the requests in that history.
struct UsageHistory {
    keyward: Keyward,
    key: String,
    of_key: usize,
    this_month: usize,
    all: usize,
}

async fn start_with_usage(bench: &Bench<'_>, stores: &Stores, all: usize) -> Result<UsageHistory> {
    // Reports do not read raw rows, and writing them would take most of the time.
    let setup = Setup {
        config: "usage: {raw_sample_percent: 0}",
        stores,
        ..Setup::default()
    };
    let keyward = Keyward::seeded(bench, setup).await?;
    LogSender::new(&keyward)
        .await?
        .send_history(DAYS as i64, all / DAYS)
        .await?;

    let newest = keyward
        .admin
        .get(&format!("{WORKSPACE}/usage?limit=1"))
        .await?;
    let key = text(&newest["keys"][0], "id")?.to_owned();
    let of_key = number(&newest["keys"][0], "total_requests")?;
    ensure!(of_key > 0, "the newest key has no usage");
    let today = jiff::tz::Offset::UTC
        .to_datetime(jiff::Timestamp::now())
        .day() as usize;
    Ok(UsageHistory {
        keyward,
        key,
        of_key,
        this_month: all / DAYS * today.min(DAYS),
        all,
    })
}
