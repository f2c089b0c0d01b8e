//! The rollups and the spool, under a clock that the tests control.

use prost::Message;
use tempfile::TempDir;

use super::batching::SegmentContents;
use super::frames::{decode_frames, encode_frame};
use super::spool::Spool;
use super::{UsageStore, reports};
use crate::config::Config;
use crate::model::billing_day::BillingSchedule;
use crate::model::entry::{DedupId, RequestCount, UsageBatch, UsageContext, UsageEntry};
use crate::model::names::{Checked, Name, PlanName, Slug, WorkspaceId};
use crate::model::tenant::{Workspace, WorkspaceStatus};
use crate::model::time::{DAY, SECOND, Timestamp};
use crate::model::usage::{DailyItem, Days};
use crate::store::{BillPeriods, Pace, Store, Tx, WHOLE_WORKSPACE};

const ACME: WorkspaceId = WorkspaceId(1);
const KEY: &str = "k";
const COST: u64 = 3;
const NOON: &str = "2028-01-31T12:00:00Z";

fn at(time: &str) -> Timestamp {
    time.parse().unwrap()
}

/// An embedded database that has the workspace `acme`.
struct Fixture {
    usage_store: UsageStore,
    _folder: TempDir,
}

impl Fixture {
    async fn new() -> Self {
        Self::billed_by(BillingSchedule::default()).await
    }

    async fn billed_by(billing: BillingSchedule) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::embedded(folder.path()).await.unwrap();
        store.migrate().await.unwrap();
        let workspace = Workspace {
            id: ACME,
            slug: Slug::new_unchecked("acme"),
            name: Name::new_unchecked("Acme"),
            org: Slug::new_unchecked("default"),
            status: WorkspaceStatus::Active,
            plan: None,
            effective_plan: PlanName::new_unchecked("default"),
            max_keys: None,
            overrides: None,
            billing,
            key_prefix: None,
            key_count: 0,
            subscriber_count: 0,
            created_at: Timestamp::default(),
        };
        let mut tx = store.write().await.unwrap();
        tx.put_workspace(&workspace).await.unwrap();
        tx.commit().await.unwrap();
        Self {
            usage_store: UsageStore::new(store, Config::without_file().settings.usage),
            _folder: folder,
        }
    }

    async fn read(&self) -> Tx {
        self.usage_store.store.read().await.unwrap()
    }

    async fn store(&self, entries: &[UsageEntry]) {
        self.store_batch(&batch_of(entries)).await;
    }

    /// Stores it at the time of its first entry.
    async fn store_batch(&self, batch: &UsageBatch) {
        let now = Timestamp(batch.entries[0].context.at);
        self.usage_store
            .store_batch(batch, now, Pace::flat_out())
            .await
            .unwrap();
    }

    /// The bucket, the requests and the billable units of each line.
    async fn bill(&self, month: &str) -> Vec<(&'static str, u64, i64)> {
        let month = BillPeriods::BeginningIn(at(&format!("{month}-01T00:00:00Z")));
        let items = self.read().await.bills(month, None).await.unwrap();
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

    async fn daily(&self, credential: &str, days: Days) -> Vec<DailyItem> {
        let mut tx = self.read().await;
        reports::daily(&mut tx, ACME, credential, days)
            .await
            .unwrap()
    }

    /// Checks the day and the month of [`NOON`].
    async fn assert_recorded(&self, requests: u64, unreported: u64, bill_lines: usize) {
        let days = self.daily(WHOLE_WORKSPACE, Days::ending(at(NOON), 1)).await;
        assert_eq!(days[0].read_count, requests);
        assert_eq!(days[0].unreported, unreported);
        assert_eq!(self.bill("2028-01").await.len(), bill_lines);
    }

    async fn expire_days_after_noon(&self, days: i64) {
        self.usage_store
            .expire(at(NOON).plus(days * DAY))
            .await
            .unwrap();
    }

    /// Counts them by deleting them in a transaction that is rolled back.
    async fn raw_rows(&self) -> u64 {
        let mut tx = self.usage_store.store.write().await.unwrap();
        let step = tx.erase_requests(ACME, None, Timestamp(0)).await.unwrap();
        step.rows_changed
    }
}

fn request(serial: i64, time: &str) -> UsageEntry {
    let context = UsageContext {
        dedup_id: DedupId { origin: 1, serial },
        at: at(time).0,
        workspace_id: ACME.0,
        workspace: "acme".into(),
        credential: KEY.into(),
        cost: COST,
        ..UsageContext::default()
    };
    UsageEntry {
        context,
        status: 200,
        response_bytes: 10,
        ..UsageEntry::default()
    }
}

fn ended_stream(serial: i64, time: &str, seconds: u64) -> UsageEntry {
    let mut entry = request(serial, time);
    entry.context.live = true;
    entry.elapsed_ms = seconds * SECOND as u64;
    entry
}

fn batch_of(entries: &[UsageEntry]) -> UsageBatch {
    UsageBatch {
        entries: entries.into(),
        ..UsageBatch::default()
    }
}

/// 5,000 entries, of 5,002 requests that the gateway counted.
fn large_batch() -> UsageBatch {
    let count = RequestCount {
        workspace_id: ACME.0,
        credential: KEY.into(),
        first_at: at(NOON).0,
        last_at: at(NOON).0,
        expected: 5_002,
        dedup_id: None,
    };
    UsageBatch {
        dedup_id: DedupId {
            origin: 2,
            serial: 0,
        },
        entries: (0..5_000).map(|serial| request(serial, NOON)).collect(),
        counts: vec![count],
        defers_counts: false,
    }
}

fn requests_around_a_leap_february() -> [UsageEntry; 5] {
    [
        request(0, "2028-01-31T23:59:59.999Z"),
        request(1, "2028-02-01T00:00:00Z"),
        request(2, "2028-02-29T00:29:00Z"),
        request(3, "2028-02-29T23:59:59.999Z"),
        request(4, "2028-03-01T00:00:00Z"),
    ]
}

#[tokio::test]
async fn a_request_is_billed_in_the_month_in_which_it_began() {
    let fixture = Fixture::new().await;
    fixture.store(&requests_around_a_leap_february()).await;
    for (month, requests) in [("2028-01", 1), ("2028-02", 3), ("2028-03", 1)] {
        let line = ("tenant_read_requests", requests, (requests * COST) as i64);
        assert_eq!(fixture.bill(month).await, [line]);
    }
}

#[tokio::test]
async fn a_bill_runs_from_one_billing_day_to_the_next() {
    let fixture = Fixture::billed_by(BillingSchedule::starting_on(31)).await;
    fixture.store(&requests_around_a_leap_february()).await;
    let reads = |requests| [("tenant_read_requests", requests, (requests * COST) as i64)];
    assert_eq!(fixture.bill("2028-01").await, reads(2));
    assert_eq!(fixture.bill("2028-02").await, reads(3));
    assert_eq!(fixture.bill("2028-03").await, []);

    let now = BillPeriods::Around(at("2028-03-30T23:59:59Z"));
    let current = fixture.read().await.bills(now, None).await.unwrap();
    let periods: Vec<_> = current
        .iter()
        .map(|item| (item.period_start, item.period_end))
        .collect();
    let start = at("2028-02-29T00:00:00Z");
    assert_eq!(periods, [(Some(start), Some(at("2028-03-31T00:00:00Z")))]);
}

#[tokio::test]
async fn the_short_period_after_a_new_billing_day_has_its_own_lines_in_its_months_bill() {
    let mut schedule = BillingSchedule::default();
    schedule.set_day(15, at(NOON));
    let fixture = Fixture::billed_by(schedule).await;
    fixture.store(&requests_around_a_leap_february()).await;
    let reads = |requests| ("tenant_read_requests", requests, (requests * COST) as i64);
    assert_eq!(fixture.bill("2028-01").await, [reads(1)]);
    assert_eq!(fixture.bill("2028-02").await, [reads(1), reads(3)]);
}

#[tokio::test]
async fn a_deleted_workspaces_late_minutes_are_split_at_its_billing_day() {
    let fixture = Fixture::billed_by(BillingSchedule::starting_on(15)).await;
    let mut tx = fixture.usage_store.store.write().await.unwrap();
    tx.delete_workspace(ACME).await.unwrap();
    tx.commit().await.unwrap();
    fixture
        .store(&[ended_stream(0, "2028-02-14T23:58:00Z", 300)])
        .await;
    let minutes = |minutes| ("live_connection_minutes", 0, minutes);
    let january = [("live_connect_credits", 1, 1), minutes(2)];
    assert_eq!(fixture.bill("2028-01").await, january);
    assert_eq!(fixture.bill("2028-02").await, [minutes(3)]);
}

#[tokio::test]
async fn a_request_is_reported_in_the_hour_and_day_in_which_it_began() {
    let fixture = Fixture::new().await;
    fixture.store(&requests_around_a_leap_february()).await;

    let now = at("2028-03-01T00:30:00Z");
    let mut tx = fixture.read().await;
    let usage = reports::usage(&mut tx, ACME, &[KEY], Days::ending(now, 3), now)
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
    assert_eq!(usage.hourly.len(), 24);
    assert_eq!(usage.hourly[23].hour, at("2028-03-01T00:00:00Z"));
    assert_eq!(usage.statistics.total_requests, 3);
    assert_eq!(usage.statistics.last_24h, 2);
    assert_eq!(usage.statistics.last_7d, 3);
    assert_eq!(usage.statistics.last_30d, 4);
}

#[tokio::test]
async fn a_stream_across_midnight_is_one_request_and_each_minute_is_billed_once_in_its_own_month() {
    let fixture = Fixture::new().await;
    let ended = |seconds| ended_stream(0, "2027-12-31T23:58:30Z", seconds);
    let open = |seconds| UsageEntry {
        open: true,
        ..ended(seconds)
    };
    let minutes = |minutes| ("live_connection_minutes", 0, minutes);

    fixture.store(&[open(61), open(61)]).await;
    let december = [("live_connect_credits", 1, 1), minutes(2)];
    assert_eq!(fixture.bill("2027-12").await, december);
    assert_eq!(fixture.bill("2028-01").await, []);

    // The second of these was held up on its way, so it seems to tell of more minutes than there
    // were.
    fixture.store(&[open(121), open(400), open(61)]).await;
    assert_eq!(fixture.bill("2028-01").await, [minutes(5)]);
    for late in [ended(200), ended(200), open(900)] {
        fixture.store(&[late]).await;
        assert_eq!(fixture.bill("2028-01").await, [minutes(2)]);
    }
    assert_eq!(fixture.bill("2027-12").await, december);

    let days = fixture
        .daily(KEY, Days::ending(at("2028-01-01T00:00:00Z"), 2))
        .await;
    let reads: Vec<_> = days
        .iter()
        .map(|day| (day.read_count, day.read_bytes))
        .collect();
    assert_eq!(reads, [(1, 10), (0, 0)]);
}

#[tokio::test]
async fn a_stream_without_periodic_entries_is_billed_at_its_end_unless_it_was_refused() {
    let fixture = Fixture::new().await;
    let accepted = ended_stream(1, "2028-02-10T00:00:00Z", 180);
    let refused = UsageEntry {
        status: 403,
        ..ended_stream(2, "2028-02-10T00:00:00Z", 0)
    };
    fixture.store(&[accepted, refused]).await;
    let february = [
        ("live_connect_credits", 1, 1),
        ("live_connect_credits", 1, 0),
        ("live_connection_minutes", 0, 3),
    ];
    assert_eq!(fixture.bill("2028-02").await, february);
}

#[tokio::test]
async fn a_batch_stored_twice_counts_once() {
    let fixture = Fixture::new().await;
    for _ in 0..2 {
        fixture.store_batch(&large_batch()).await;
        fixture.assert_recorded(5_000, 2, 1).await;
        assert_eq!(fixture.raw_rows().await, 5_000);
    }
}

#[tokio::test]
async fn raw_rows_expire_after_7_days_and_rollups_after_400() {
    let fixture = Fixture::new().await;
    fixture.store_batch(&large_batch()).await;
    for (days, raw_rows) in [(7, 5_000), (8, 0), (400, 0)] {
        fixture.expire_days_after_noon(days).await;
        assert_eq!(fixture.raw_rows().await, raw_rows);
    }
    fixture.assert_recorded(5_000, 2, 1).await;
    fixture.expire_days_after_noon(401).await;
    fixture.assert_recorded(0, 0, 0).await;
}

fn frame_of(batch: &UsageBatch) -> Vec<u8> {
    encode_frame(&[&batch.encode_to_vec()])
}

#[test]
fn the_spool_is_bounded() {
    let folder = tempfile::tempdir().unwrap();
    let spool = Spool::new(folder.path().into(), 100, "");
    let frame = frame_of(&batch_of(&[request(0, NOON)]));
    let mut file = spool.create(&frame).unwrap();
    assert!(spool.append(&mut file, &frame).is_err());
    assert!(spool.create(&frame).is_err());
}

#[test]
fn a_segment_is_not_read_until_its_writer_has_closed_it() {
    let folder = tempfile::tempdir().unwrap();
    let [ours, theirs] = [(); 2].map(|()| Spool::new(folder.path().into(), 100, ""));
    let file = ours.create(b"frame").unwrap();
    let name = &theirs.list()[0].name;
    assert_eq!(theirs.read(name), None);
    drop(file);
    assert_eq!(theirs.read(name).unwrap(), b"frame");
}

#[test]
fn any_damage_to_a_segment_is_noticed_and_spares_the_frames_before_it() {
    let batch = batch_of(&[request(0, NOON)]);
    let frame = frame_of(&batch);
    for index in 0..frame.len() {
        let mut changed = frame.clone();
        changed[index] ^= 1;
        for damaged in [&changed[..], &frame[..index.max(1)], &[0; 9]] {
            let segment = [&frame, damaged].concat();
            let frames: Vec<_> = decode_frames(&segment).collect();
            assert_eq!(frames[0], Ok(batch.clone()));
            assert!(frames.len() > 1 && frames[1..].iter().all(Result::is_err));
        }
    }
}

#[test]
fn a_frame_with_a_damaged_body_spares_those_after_it() {
    let batch = batch_of(&[request(0, NOON)]);
    let mut segment = frame_of(&batch).repeat(2);
    segment[20] ^= 1;
    let frames: Vec<_> = decode_frames(&segment).map(Result::ok).collect();
    assert_eq!(frames, [None, Some(batch)]);
}

#[tokio::test]
async fn a_segment_counts_once_however_it_is_cut() {
    let fixture = Fixture::new().await;
    for size in [700, 5_000] {
        let mut segment = SegmentContents::default();
        // The second frame adds to the same count, and its entries are copies.
        segment.add(large_batch());
        segment.add(large_batch());
        for batch in segment.into_batches(size) {
            fixture.store_batch(&batch).await;
        }
        fixture.assert_recorded(5_000, 5_004, 1).await;
    }
}

#[tokio::test]
async fn the_counts_of_thousands_of_keys_reach_the_workspace_at_once_and_each_key_in_ten_minutes() {
    let fixture = Fixture::new().await;
    let now = at(NOON);
    let count = |serial: i64| RequestCount {
        workspace_id: ACME.0,
        credential: format!("key-{serial}"),
        first_at: now.0,
        last_at: now.0,
        expected: 2,
        dedup_id: Some(DedupId { origin: 2, serial }),
    };
    for _ in 0..2 {
        let mut segment = SegmentContents::default();
        segment.add(UsageBatch {
            counts: (0..3_000).map(count).collect(),
            ..UsageBatch::default()
        });
        for batch in segment.into_batches(1_000) {
            let storing = fixture
                .usage_store
                .store_batch(&batch, now, Pace::flat_out());
            storing.await.unwrap();
        }
    }
    let unreported = async |key| fixture.daily(key, Days::ending(now, 1)).await[0].unreported;
    assert_eq!(unreported(WHOLE_WORKSPACE).await, 6_000);
    assert_eq!(unreported("key-7").await, 0);

    let later = now.plus(600 * SECOND);
    while let Some(due_at) = fixture.read().await.next_counts_due().await.unwrap() {
        assert!(due_at <= later);
        fixture.usage_store.take_next_turn(later).await.unwrap();
    }
    assert_eq!(unreported(WHOLE_WORKSPACE).await, 6_000);
    assert_eq!(unreported("key-7").await, 2);
    let activity = fixture.read().await.activity(ACME, &["key-2999"]).await;
    assert_eq!(activity.unwrap().unwrap().last, now);
}
