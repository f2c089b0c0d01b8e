//! What Envoy's access log tells Keyward about a key.

use std::time::Instant;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::SETUP;
use crate::durability::usage_today;
use crate::harness::{ACME, Key, SqliteFile, Stack, eventually, wait_until};

const CONFIG: &str = r#"
routes:
  - {path: /open, access: public}
  - {path: /quiet, track_usage: false}
  - {path: /guarded, permission: "never:granted"}
  - {path: /x}"#;

/// Returns once everything sent so far is recorded. One Envoy worker reports requests in order.
fn wait_until_all_recorded(stack: &Stack) {
    let marker = stack.key(json!({}));
    stack.get("/x").key(&marker).passes();
    wait_until("usage to be recorded", || {
        stack.keyward.total_requests(&marker) == 1
    });
}

fn last_used_at(stack: &Stack, key: &Key) -> Option<Timestamp> {
    stack.admin().get(&key.path).ok()["last_used_at"]
        .as_str()
        .map(|time| time.parse().unwrap())
}

#[test]
fn a_call_to_the_rest_api_is_a_keys_last_use_and_no_request() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({"permissions": ["analytics:read"]}));
    let daily = format!("{ACME}/usage/daily");
    stack.admin().with_bearer(&key.to_string()).get(&daily).ok();

    eventually("last_used_at", || last_used_at(&stack, &key));
    let unused = format!("{ACME}/keys?unused_since=2020-01-01T00:00:00Z");
    assert_eq!(stack.admin().get(&unused).ok()["items"], json!([]));
    assert_eq!(usage_today(&stack.keyward), (0, 0));
}

#[test]
fn every_request_with_a_known_key_counts_once() {
    let mut stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({"limits": {"day": 5}}));
    let idle = stack.key(json!({}));
    let start = Timestamp::now().as_second();

    stack.get("/quiet").key(&key).passes();
    stack
        .get("/open")
        .header("x-keyward-key-id", &idle.id)
        .passes();
    for _ in 0..2 {
        stack
            .get("/x")
            .key(&key)
            .header("x-request-id", "chosen-by-the-client")
            .passes();
    }
    stack
        .request("PROPFIND", "/x")
        .key(&key)
        .header("user-agent", b"\xff")
        .header("x-request-id", b"\xff")
        .passes();
    stack
        .get("/x")
        .key(&key)
        .upstream_sets("status", "500")
        .answers(500);
    stack.get("/x").key(&key).refused(429, "rate_limited");
    stack
        .get("/guarded")
        .key(&key)
        .refused(403, "insufficient_permissions");
    stack.keyward.revoke(&key);
    stack.get("/x").key(&key).refused(401, "key_revoked");
    wait_until_all_recorded(&stack);

    assert_eq!(stack.keyward.total_requests(&key), 7);
    let last_used = eventually("last_used_at", || last_used_at(&stack, &key));
    assert!(
        (start..=Timestamp::now().as_second()).contains(&last_used.as_second()),
        "{last_used}"
    );
    assert_eq!(stack.keyward.total_requests(&idle), 0);
    assert_eq!(
        stack.admin().get(&idle.path).ok().get("last_used_at"),
        Some(&Value::Null)
    );

    assert!(stack.keyward.stop("TERM").success());
    stack.start_keyward_again();
    stack.get("/x").key(&idle).passes();
    wait_until("Envoy to report again", || {
        stack.keyward.total_requests(&idle) == 1
    });
    assert_eq!(stack.keyward.total_requests(&key), 7);
}

#[test]
fn a_busy_key_costs_few_writes_and_stays_cached() {
    let stack = Stack::start_on(SETUP, &format!("quota: {{mode: inline}}{CONFIG}"));
    let key = stack.key(json!({}));
    let mut database = SqliteFile::of(&stack.keyward);
    database.watch_last_used();
    let start = Instant::now();

    let statuses = stack.flood(10, 1000, |_| stack.get("/x").key(&key));
    assert!(statuses.iter().all(|&status| status == 200));
    wait_until("usage to be recorded", || {
        stack.keyward.total_requests(&key) == 10_000
    });
    wait_until("last_used_at", || last_used_at(&stack, &key).is_some());

    // A batch ends after 1,000 entries or 2.5 s, and writes the key's row and its workspace's.
    let writes = database.last_used_writes();
    let most_batches = 10 + start.elapsed().as_secs() / 2 + 2;
    assert!(
        (1..=2 * most_batches).contains(&writes),
        "{writes} writes in {:?}",
        start.elapsed()
    );
    database.break_lookups();
    stack.get("/x").key(&key).passes();
}

#[test]
fn usage_that_arrives_late_does_not_bring_a_deleted_key_back() {
    let mut stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.workspace("leaving", json!({"limits": {}}));
    let key = stack.keyward.key_in("leaving", json!({}));

    // Envoy holds this entry for up to a second, so it tends to arrive after the deletion.
    stack.get("/x").key(&key).passes();
    stack.admin().delete("/v1/workspaces/leaving").answers(204);
    stack.get("/x").key(&key).refused(401, "key_invalid");
    wait_until_all_recorded(&stack);
    stack.get("/x").key(&key).refused(401, "key_invalid");

    assert!(stack.keyward.stop("TERM").success());
    stack.start_keyward_again();
    stack.get("/x").key(&key).refused(401, "key_invalid");
    stack.admin().get(&key.path).refused(404, "not_found");
}

#[test]
fn what_is_erased_is_gone_from_the_embedded_file() {
    let mut stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    let key = stack.key(json!({}));
    stack.flood(5, 10, |_| {
        stack
            .get("/x")
            .key(&key)
            .header("user-agent", "a-telling-agent")
    });
    wait_until("usage", || stack.keyward.total_requests(&key) == 50);
    let erased = stack
        .admin()
        .post(&format!("{ACME}/usage/erase"), json!({"ip": "127.0.0.1"}))
        .ok();
    assert_eq!(erased["requests"], 50);
    stack.keyward.stop("TERM");
    let file = std::fs::read(stack.keyward.folder.path("keyward-data/keyward.db")).unwrap();
    assert!(!String::from_utf8_lossy(&file).contains("a-telling-agent"));
}
