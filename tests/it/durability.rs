//! Usage is recorded or shown as unreported, and never counted twice, whatever fails.

use std::fs;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::harness::Condition::{Cut, Healthy};
use crate::harness::clock::{self, DAY, MINUTE};
use crate::harness::postgres::query;
use crate::harness::{
    ACME, Envoy, Fleet, Folder, Key, Keyward, LONG_REDIS_TIMEOUT, Postgres, Setup, SqliteFile,
    Stack, Upstream, eventually, wait_until,
};

const ROUTES: &str = "routes: [{path: '/{*rest}'}]";

/// Today's recorded and unreported requests.
pub fn usage_today(keyward: &Keyward) -> (u64, u64) {
    let today = &keyward.admin.get(&format!("{ACME}/usage/daily")).ok()["items"][89];
    (
        today["read_count"].as_u64().unwrap(),
        today["unreported"].as_u64().unwrap(),
    )
}

/// Waits until each of the requests that were sent shows as recorded or as unreported, and returns
/// the two counts.
#[track_caller]
fn wait_for_total(keyward: &Keyward, sent: u64) -> (u64, u64) {
    eventually("usage", || {
        let (recorded, unreported) = usage_today(keyward);
        (recorded + unreported == sent).then_some((recorded, unreported))
    })
}

/// Sends requests that must all pass. `count` is a multiple of ten.
pub fn send(stack: &Stack, key: &Key, count: usize) {
    assert_eq!(
        stack.flood(10, count / 10, |_| stack.get("/x").key(key)),
        vec![200; count]
    );
}

pub fn spool_files(keyward: &Keyward) -> Vec<PathBuf> {
    // The folder is made with the first file.
    let Ok(entries) = fs::read_dir(keyward.folder.path("keyward-data/spool")) else {
        return Vec::new();
    };
    entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|kind| kind == "segment"))
        .collect()
}

/// The entries that have had to wait for the database.
pub fn spooled_entries(keyward: &Keyward) -> usize {
    keyward.metric(r#"keyward_usage_entries_total{outcome="spooled"}"#) as usize
}

#[test]
fn every_request_before_a_kill_is_recorded_or_unreported() {
    for database in [Setup::Sqlite, Setup::Postgres] {
        clock::wait_for_room_in_window(DAY, MINUTE);
        let mut stack = Stack::start_on(database, ROUTES);
        let key = stack.key(json!({}));
        for round in 1..=2 {
            send(&stack, &key, 100);
            // Room for a busy machine, and still sooner than anything is stored.
            thread::sleep(Duration::from_millis(500));
            stack.keyward.stop("KILL");
            stack.start_keyward_again();
            wait_for_total(&stack.keyward, round * 100);
        }
    }
}

#[test]
fn entries_that_have_arrived_outlive_a_kill() {
    let mut stack = Stack::start(ROUTES);
    let key = stack.key(json!({}));
    // Nothing can be stored meanwhile.
    let mut database = SqliteFile::of(&stack.keyward);
    database.query("BEGIN IMMEDIATE");
    send(&stack, &key, 100);
    let is_spooled = || {
        let files = spool_files(&stack.keyward).into_iter();
        let bytes: Vec<u8> = files.flat_map(|path| fs::read(path).unwrap()).collect();
        bytes.windows(8).filter(|text| text == b"/{*rest}").count() == 100
    };
    wait_until("the spool", is_spooled);
    stack.keyward.stop("KILL");
    database.query("ROLLBACK");
    stack.start_keyward_again();
    wait_until("the replay", || usage_today(&stack.keyward) == (100, 0));
}

#[test]
fn usage_is_stored_without_a_usable_spool() {
    let folder = Folder::with_config(ROUTES).env("KEYWARD_DATABASE_URL", Postgres::new().url());
    fs::create_dir(folder.path("keyward-data")).unwrap();
    folder.write("keyward-data/spool", "not a folder");
    let stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    send(&stack, &stack.key(json!({})), 10);
    wait_until("usage", || usage_today(&stack.keyward) == (10, 0));
    stack.keyward.logged("usage cannot be spooled");
}

#[test]
fn what_a_sink_misses_while_it_is_away_shows_as_unreported() {
    let folder = Folder::with_config(ROUTES).env("KEYWARD_DATABASE_URL", Postgres::new().url());
    let gateway = Keyward::start_in(&folder, "--services authz,ratelimit,admin");
    let mut sink = Keyward::start_in(&folder, "--services usage");
    gateway.workspace("acme", json!({}));
    let upstream = Upstream::start();
    let envoy = Envoy::edited(gateway.addr("grpc"), upstream.addr, |config| {
        // Without its retries, as under Istio, Envoy discards what it cannot send.
        let config = Envoy::with_cluster(&config, "sink", sink.addr("grpc"))
            .replace("num_retries: 10", "num_retries: 0");
        let (front, back) = config.split_at(config.find("log_name: keyward").unwrap());
        format!(
            "{front}{}",
            back.replacen("cluster_name: keyward", "cluster_name: sink", 1)
        )
    });
    let stack = Stack {
        envoy,
        keyward: gateway,
        upstream,
    };
    let key = stack.key(json!({}));

    send(&stack, &key, 300);
    wait_until("usage", || usage_today(&stack.keyward) == (300, 0));
    sink.stop("KILL");
    send(&stack, &key, 400);
    wait_until("the shortfall", || {
        usage_today(&stack.keyward) == (300, 400)
    });
    sink.start_again();
    send(&stack, &key, 300);
    let (recorded, unreported) = eventually("usage", || {
        let (recorded, unreported) = usage_today(&stack.keyward);
        let is_settled = recorded > 300 && recorded + unreported == 1_000;
        is_settled.then_some((recorded, unreported))
    });
    assert!(unreported > 0, "{recorded} were recorded");
}

#[test]
fn an_outage_is_spooled_and_a_replay_that_is_killed_bills_nothing_twice() {
    let mut fleet = Fleet::<2>::start(&format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let [a, b] = &mut fleet.replicas;
    let key = a.key(json!({}));
    send(a, &key, 100);
    send(b, &key, 100);

    fleet.links[1].set(Cut);
    for round in 1..=2 {
        send(b, &key, 400);
        wait_until("the spool", || spooled_entries(&b.keyward) >= round * 400);
    }
    assert!(b.keyward.stop("TERM").success());
    let files: Vec<_> = spool_files(&b.keyward)
        .into_iter()
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect();

    fleet.links[1].set(Healthy);
    b.keyward.start_again();
    wait_until("the replay to begin", || {
        spool_files(&b.keyward).len() < files.len()
    });
    b.keyward.stop("KILL");
    // As if each had been stored, and the process had died before it could remove the file.
    for (path, bytes) in &files {
        fs::write(path, bytes).unwrap();
    }
    let (path, bytes) = &files[0];
    fs::write(path.with_file_name("torn.segment"), &bytes[..20]).unwrap();
    b.start_keyward_again();
    wait_until("the replay", || spool_files(&b.keyward).is_empty());

    let (recorded, _) = wait_for_total(&a.keyward, 1_000);
    assert!(recorded >= 600, "{recorded}");
    wait_until("the bill", || {
        let bill = a.admin().get(&format!("{ACME}/usage/billing")).ok();
        let (recorded, _) = usage_today(&a.keyward);
        bill["items"][0]["billable_units"] == recorded
    });
    let (recorded, unreported) = usage_today(&a.keyward);
    assert_eq!(recorded + unreported, 1_000);
    assert_eq!(
        a.admin().get("/v1/usage/dead-letters").ok()["items"][0]["reason"],
        "the spool file is damaged"
    );
}

#[test]
fn a_full_spool_is_logged_and_shown_as_unreported_while_requests_go_on() {
    let fleet = Fleet::<1>::start(&format!(
        "usage: {{max_spool_mib: 0}}\n{LONG_REDIS_TIMEOUT}{ROUTES}"
    ));
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    send(stack, &key, 10);
    wait_until("usage", || usage_today(&stack.keyward) == (10, 0));
    fleet.links[0].set(Cut);
    send(stack, &key, 200);
    stack.keyward.logged("usage entries were dropped");
    let dropped = r#"keyward_usage_entries_total{outcome="dropped"}"#;
    assert!(stack.keyward.metric(dropped) > 0.0);
    fleet.links[0].set(Healthy);
    let (_, unreported) = wait_for_total(&stack.keyward, 210);
    assert!(unreported > 0);
}

#[test]
fn an_entry_that_the_database_refuses_costs_no_other_and_can_be_retried() {
    let fleet = Fleet::<1>::start(&format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    // The refusals are slow, so singling the entry out takes longer than any one write may.
    fleet.postgres.query(
        "ALTER TABLE usage_requests ADD CONSTRAINT picky
         CHECK (CASE path WHEN '/poison' THEN pg_sleep(2) IS NULL ELSE true END)",
    );
    send(stack, &key, 10);
    stack.get("/poison").key(&key).passes();
    send(stack, &key, 10);
    wait_until("usage", || usage_today(&stack.keyward) == (20, 1));

    let dead_letters = || stack.admin().get("/v1/usage/dead-letters").ok()["items"].clone();
    let retry = || {
        stack
            .admin()
            .request("POST", "/v1/usage/dead-letters/retry")
            .ok()
    };
    let letters = dead_letters();
    assert_eq!(letters[0]["entries"], 1, "{letters}");
    let reason = letters[0]["reason"].as_str().unwrap();
    assert!(reason.contains("picky"), "{letters}");
    assert_eq!(retry(), json!({"stored": 0, "remaining": 1}));
    fleet
        .postgres
        .query("ALTER TABLE usage_requests DROP CONSTRAINT picky");
    assert_eq!(retry(), json!({"stored": 1, "remaining": 0}));
    assert_eq!(dead_letters(), json!([]));
    assert_eq!(usage_today(&stack.keyward), (21, 0));
}

#[test]
fn expiry_on_postgres_drops_a_partition() {
    let postgres = Postgres::new();
    let folder = Folder::with_config(ROUTES).env("KEYWARD_DATABASE_URL", postgres.url());
    let mut stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let key = stack.key(json!({}));
    send(&stack, &key, 10);
    wait_until("usage", || usage_today(&stack.keyward) == (10, 0));
    let create_old_partition = "CREATE TABLE usage_requests_19700101 PARTITION OF usage_requests
                                FOR VALUES FROM (0) TO (86400000)";
    query(&postgres.url(), create_old_partition).unwrap();

    stack.keyward.stop("TERM");
    stack.keyward.start_again();
    let count_partitions =
        "SELECT count(*) FROM pg_class WHERE relname LIKE 'usage_requests_%' AND relkind = 'r'";
    wait_until("expiry", || postgres.query(count_partitions) == ["1"]);
    assert_eq!(
        postgres.query("SELECT count(*) FROM usage_requests"),
        ["10"]
    );
}
