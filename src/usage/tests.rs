//! The rollups, under a clock that the tests control.

use super::{Ingest, reports, spool};
use crate::config::Config;
use crate::model::entry::{DedupId, RequestCount, UsageBatch, UsageContext, UsageEntry};
use crate::model::names::{Checked, Name, PlanName, Slug, WorkspaceId};
use crate::model::tenant::Workspace;
use crate::model::time::{DAY, SECOND, Timestamp};
use crate::model::usage::Days;
use crate::store::Store;

const ACME: WorkspaceId = WorkspaceId(1);

fn at(time: &str) -> Timestamp {
    time.parse().unwrap()
}

async fn ingest() -> (Ingest, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::embedded(folder.path()).await.unwrap();
    store.migrate().await.unwrap();
    let mut tx = store.write().await.unwrap();
    let (slug, name, org, effective_plan) = (
        Slug::trusted("acme"),
        Name::trusted("Acme"),
        Slug::trusted("default"),
        PlanName::trusted("default"),
    );
    let (plan, max_keys, key_prefix, key_count, subscriber_count, created_at) = Default::default();
    let workspace = Workspace {
        id: ACME,
        slug,
        name,
        org,
        plan,
        effective_plan,
        max_keys,
        key_prefix,
        key_count,
        subscriber_count,
        created_at,
    };
    tx.put_workspace(&workspace).await.unwrap();
    tx.commit().await.unwrap();
    (
        Ingest::new(store, Config::without_file().settings.usage),
        folder,
    )
}

fn request(serial: i64, time: &str) -> UsageEntry {
    let dedup_id = DedupId { origin: 1, serial };
    let context = UsageContext {
        dedup_id,
        at: at(time).0,
        workspace_id: ACME.0,
        workspace: "acme".into(),
        credential: "k".into(),
        cost: 3,
        ..UsageContext::default()
    };
    UsageEntry {
        context,
        status: 200,
        response_bytes: 10,
        ..UsageEntry::default()
    }
}

fn stream(serial: i64, time: &str, seconds: u64, open: bool) -> UsageEntry {
    let entry = request(serial, time);
    UsageEntry {
        context: UsageContext {
            live: true,
            ..entry.context
        },
        open,
        elapsed_ms: seconds * SECOND as u64,
        ..entry
    }
}

async fn store(ingest: &Ingest, entries: &[UsageEntry]) {
    let now = Timestamp(entries[0].context.at);
    ingest
        .store(
            &UsageBatch {
                entries: entries.into(),
                ..UsageBatch::default()
            },
            now,
        )
        .await
        .unwrap();
}

async fn bill(ingest: &Ingest, month: &str) -> Vec<(&'static str, u64, i64)> {
    let items = ingest
        .store
        .read()
        .await
        .unwrap()
        .bills(at(&format!("{month}-01T00:00:00Z")), None)
        .await
        .unwrap();
    items
        .iter()
        .map(|item| {
            (
                item.quota_bucket.as_str(),
                item.requests,
                item.billable_units,
            )
        })
        .collect()
}

#[tokio::test]
async fn a_request_belongs_to_the_hour_day_and_month_in_which_it_began() {
    let (ingest, _folder) = ingest().await;
    let times = [
        "2028-01-31T23:59:59.999Z",
        "2028-02-01T00:00:00Z",
        "2028-02-29T00:29:00Z",
        "2028-02-29T23:59:59.999Z",
        "2028-03-01T00:00:00Z",
    ];
    store(
        &ingest,
        &(0..)
            .zip(times)
            .map(|(serial, time)| request(serial, time))
            .collect::<Vec<_>>(),
    )
    .await;
    for (month, requests) in [("2028-01", 1), ("2028-02", 3), ("2028-03", 1)] {
        assert_eq!(
            bill(&ingest, month).await,
            [("tenant_read_requests", requests, requests as i64 * 3)]
        );
    }

    let now = at("2028-03-01T00:30:00Z");
    let usage = reports::usage(
        &mut ingest.store.read().await.unwrap(),
        ACME,
        &["k"],
        Days::ending(now, 3),
        now,
    )
    .await
    .unwrap();
    let daily: Vec<_> = usage
        .daily
        .iter()
        .map(|day| (&*day.date, day.traffic.requests))
        .collect();
    assert_eq!(
        daily,
        [("2028-02-28", 0), ("2028-02-29", 2), ("2028-03-01", 1)]
    );
    assert_eq!(
        (usage.hourly.len(), usage.hourly[23].hour),
        (24, at("2028-03-01T00:00:00Z"))
    );
    let statistics = usage.statistics;
    assert_eq!(
        [
            statistics.total_requests,
            statistics.last_24h,
            statistics.last_7d,
            statistics.last_30d
        ],
        [3, 2, 3, 4]
    );
}

#[tokio::test]
async fn a_stream_across_midnight_is_one_request_and_each_minute_is_billed_once_in_its_own_month() {
    let (ingest, _folder) = ingest().await;
    let report = |seconds, open| stream(0, "2027-12-31T23:58:30Z", seconds, open);
    store(&ingest, &[report(61, true), report(61, true)]).await;
    let december = [
        ("live_connect_credits", 1, 1),
        ("live_connection_minutes", 0, 2),
    ];
    assert_eq!(
        (
            bill(&ingest, "2027-12").await,
            bill(&ingest, "2028-01").await
        ),
        (december.into(), vec![])
    );

    // The second of these was held up on its way, so it seems to tell of more minutes than there were.
    store(
        &ingest,
        &[report(121, true), report(400, true), report(61, true)],
    )
    .await;
    assert_eq!(
        bill(&ingest, "2028-01").await,
        [("live_connection_minutes", 0, 5)]
    );
    for late in [report(200, false), report(200, false), report(900, true)] {
        store(&ingest, &[late]).await;
        assert_eq!(
            bill(&ingest, "2028-01").await,
            [("live_connection_minutes", 0, 2)]
        );
    }
    assert_eq!(bill(&ingest, "2027-12").await, december);
    let days = reports::daily(
        &mut ingest.store.read().await.unwrap(),
        ACME,
        "k",
        Days::ending(at("2028-01-01T00:00:00Z"), 2),
    )
    .await
    .unwrap();
    assert_eq!(
        days.iter()
            .map(|day| (day.read_count, day.read_bytes))
            .collect::<Vec<_>>(),
        [(1, 10), (0, 0)]
    );

    // Where Envoy sends no periodic entries, the end bills it all. A refusal bills nothing.
    let unreported = stream(1, "2028-02-10T00:00:00Z", 180, false);
    store(
        &ingest,
        &[
            unreported,
            UsageEntry {
                status: 403,
                ..stream(2, "2028-02-10T00:00:00Z", 0, false)
            },
        ],
    )
    .await;
    let february = [
        ("live_connect_credits", 1, 1),
        ("live_connect_credits", 1, 0),
        ("live_connection_minutes", 0, 3),
    ];
    assert_eq!(bill(&ingest, "2028-02").await, february);
}

#[tokio::test]
async fn a_batch_stored_twice_counts_once_and_expires_on_time() {
    let (ingest, _folder) = ingest().await;
    let (time, now) = ("2028-01-31T12:00:00Z", at("2028-01-31T12:00:00Z"));
    let count = RequestCount {
        workspace_id: ACME.0,
        credential: "k".into(),
        first_at: now.0,
        last_at: now.0,
        expected: 5_002,
    };
    let batch = UsageBatch {
        dedup_id: DedupId {
            origin: 2,
            serial: 0,
        },
        entries: (0..5_000).map(|serial| request(serial, time)).collect(),
        counts: vec![count],
    };
    let figures = async || {
        let day = reports::daily(
            &mut ingest.store.read().await.unwrap(),
            ACME,
            "",
            Days::ending(now, 1),
        )
        .await
        .unwrap()
        .remove(0);
        (
            day.read_count,
            day.unreported,
            bill(&ingest, "2028-01").await.len(),
        )
    };
    for _ in 0..2 {
        ingest.store(&batch, now).await.unwrap();
        assert_eq!(figures().await, (5_000, 2, 1));
    }
    let raw_rows_at = async |days: i64| {
        ingest.expire(now.plus(days * DAY)).await.unwrap();
        ingest
            .store
            .write()
            .await
            .unwrap()
            .erase_requests(ACME, None, Timestamp(0))
            .await
            .unwrap()
            .0
    };
    assert_eq!(
        [
            raw_rows_at(7).await,
            raw_rows_at(8).await,
            raw_rows_at(400).await
        ],
        [5_000, 0, 0]
    );
    assert_eq!(figures().await, (5_000, 2, 1));
    raw_rows_at(401).await;
    assert_eq!(figures().await, (0, 0, 0));
}

#[test]
fn the_spool_is_bounded_and_notices_any_damage() {
    let (folder, batch) = (
        tempfile::tempdir().unwrap(),
        UsageBatch {
            entries: vec![request(0, "2028-01-01T00:00:00Z")],
            ..UsageBatch::default()
        },
    );
    let spool = spool::Spool::new(folder.path().into(), 100);
    assert!(spool.push(&batch).is_ok() && spool.push(&batch).is_err());
    let file = spool.read(&spool.list()[0]).unwrap();
    assert_eq!(spool::decode(&file), Some(batch));
    for at in 0..file.len() {
        let mut changed = file.clone();
        changed[at] ^= 1;
        assert_eq!(
            (spool::decode(&changed), spool::decode(&file[..at])),
            (None, None)
        );
    }
}
