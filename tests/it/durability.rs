//! Usage is recorded or shown as unreported, and never counted twice, whatever fails.

use std::fs;

use serde_json::json;

use crate::harness::Condition::{Cut, Whole};
use crate::harness::{
    ACME, Envoy, Fleet, Folder, Key, Keyward, PATIENT, Postgres, Stack, Upstream, eventually,
    wait_until,
};

const ROUTES: &str = "routes: [{path: '/{*rest}'}]";

/// Today's recorded and unreported requests.
fn figures(keyward: &Keyward) -> (u64, u64) {
    let today = &keyward.admin.get(&format!("{ACME}/usage/daily")).ok()["items"][89];
    (
        today["read_count"].as_u64().unwrap(),
        today["unreported"].as_u64().unwrap(),
    )
}

fn send(stack: &Stack, key: &Key, count: usize) {
    assert_eq!(
        stack.flood(10, count / 10, |_| stack.get("/x").key(key)),
        vec![200; count]
    );
}

fn spooled(keyward: &Keyward) -> Vec<std::path::PathBuf> {
    let files = fs::read_dir(keyward.folder.path("keyward-data/spool"))
        .into_iter()
        .flatten()
        .map(|file| file.unwrap().path());
    files
        .filter(|path| path.extension().is_some_and(|kind| kind == "batch"))
        .collect()
}

#[test]
fn what_a_sink_misses_while_it_is_away_shows_as_unreported() {
    let folder = Folder::with_config(ROUTES).env("KEYWARD_DATABASE_URL", Postgres::new().url());
    let (gateway, mut sink) = (
        Keyward::start_in(&folder, "--services authz,ratelimit,admin"),
        Keyward::start_in(&folder, "--services usage"),
    );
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
    wait_until("usage", || figures(&stack.keyward) == (300, 0));
    sink.stop("KILL");
    send(&stack, &key, 400);
    wait_until("the shortfall", || figures(&stack.keyward) == (300, 400));
    sink.start_again();
    send(&stack, &key, 300);
    let (recorded, unreported) = eventually("usage", || {
        Some(figures(&stack.keyward)).filter(|(a, b)| *a > 300 && a + b == 1_000)
    });
    assert!(unreported > 0, "{recorded} were recorded");
}

#[test]
fn an_outage_is_spooled_and_a_replay_that_is_killed_bills_nothing_twice() {
    let mut fleet = Fleet::<2>::start(&format!("{PATIENT}{ROUTES}"));
    let [a, b] = &mut fleet.replicas;
    let key = a.key(json!({}));
    send(a, &key, 100);
    send(b, &key, 100);

    fleet.links[1].set(Cut);
    for round in 1..=2 {
        send(b, &key, 400);
        wait_until("the spool", || spooled(&b.keyward).len() >= round);
    }
    assert!(b.keyward.stop("TERM").success());
    let files: Vec<_> = spooled(&b.keyward)
        .into_iter()
        .map(|path| (fs::read(&path).unwrap(), path))
        .collect();

    fleet.links[1].set(Whole);
    b.keyward.start_again();
    wait_until("the replay to begin", || {
        spooled(&b.keyward).len() < files.len()
    });
    b.keyward.stop("KILL");
    // As if each had been stored, and the process had died before it could remove the file.
    files
        .iter()
        .for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    fs::write(files[0].1.with_file_name("torn.batch"), &files[0].0[..20]).unwrap();
    b.start_keyward_again();
    wait_until("the replay", || spooled(&b.keyward).is_empty());

    let (recorded, _) = eventually("usage", || {
        Some(figures(&a.keyward)).filter(|(a, b)| a + b == 1_000)
    });
    assert!(recorded >= 600, "{recorded}");
    wait_until("the bill", || {
        a.admin().get(&format!("{ACME}/usage/billing")).ok()["items"][0]["billable_units"]
            == figures(&a.keyward).0
    });
    assert_eq!(figures(&a.keyward).0 + figures(&a.keyward).1, 1_000);
    assert_eq!(
        a.admin().get("/v1/usage/dead-letters").ok()["items"][0]["reason"],
        "the spool file is damaged"
    );
}

#[test]
fn a_full_spool_is_logged_and_shown_as_unreported_while_requests_go_on() {
    let fleet = Fleet::<1>::start(&format!("usage: {{max_spool_mib: 0}}\n{PATIENT}{ROUTES}"));
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    send(stack, &key, 10);
    wait_until("usage", || figures(&stack.keyward) == (10, 0));
    fleet.links[0].set(Cut);
    send(stack, &key, 200);
    stack.keyward.logged("usage entries were dropped");
    assert!(
        stack
            .keyward
            .metric("keyward_usage_entries_total{outcome=\"dropped\"}")
            > 0.0
    );
    fleet.links[0].set(Whole);
    assert!(
        eventually("the counts", || Some(figures(&stack.keyward))
            .filter(|(a, b)| a + b == 210))
        .1 > 0
    );
}

#[test]
fn an_entry_that_the_database_refuses_costs_no_other_and_can_be_retried() {
    let fleet = Fleet::<1>::start(&format!("{PATIENT}{ROUTES}"));
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    fleet
        .postgres
        .query("ALTER TABLE usage_requests ADD CONSTRAINT picky CHECK (path <> '/poison')");
    send(stack, &key, 50);
    stack.get("/poison").key(&key).passes();
    send(stack, &key, 50);
    wait_until("usage", || figures(&stack.keyward) == (100, 1));

    let (letters, retry) = (
        || stack.admin().get("/v1/usage/dead-letters").ok()["items"].clone(),
        || {
            stack
                .admin()
                .request("POST", "/v1/usage/dead-letters/retry")
                .ok()
        },
    );
    assert!(
        letters()[0]["entries"] == 1 && letters()[0]["reason"].as_str().unwrap().contains("picky"),
        "{}",
        letters()
    );
    assert_eq!(retry(), json!({"stored": 0, "remaining": 1}));
    fleet
        .postgres
        .query("ALTER TABLE usage_requests DROP CONSTRAINT picky");
    assert_eq!(
        (retry(), letters(), figures(&stack.keyward)),
        (json!({"stored": 1, "remaining": 0}), json!([]), (101, 0))
    );
}

#[test]
fn expiry_on_postgres_drops_a_partition() {
    let postgres = Postgres::new();
    let folder = Folder::with_config(ROUTES).env("KEYWARD_DATABASE_URL", postgres.url());
    let mut stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let key = stack.key(json!({}));
    send(&stack, &key, 10);
    wait_until("usage", || figures(&stack.keyward) == (10, 0));
    let old = "CREATE TABLE usage_requests_19700101 PARTITION OF usage_requests FOR VALUES FROM (0) TO (86400000)";
    crate::harness::postgres::query(&postgres.url(), old).unwrap();

    stack.keyward.stop("TERM");
    stack.keyward.start_again();
    wait_until("expiry", || {
        postgres.query(
            "SELECT count(*) FROM pg_class WHERE relname LIKE 'usage_requests_%' AND relkind = 'r'",
        ) == ["1"]
    });
    assert_eq!(
        postgres.query("SELECT count(*) FROM usage_requests"),
        ["10"]
    );
}
