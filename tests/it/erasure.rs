//! Erasure reaches entries that are not stored yet, wherever they wait.

use serde_json::json;

use crate::durability::{spool_files, spooled_entries, usage_today};
use crate::harness::Condition::{Cut, Healthy};
use crate::harness::{ACME, Fleet, Key, LONG_REDIS_TIMEOUT, Stack, wait_until};

const CONFIG: &str = "auth: {trusted_proxies: [127.0.0.1]}\nroutes: [{path: '/{*rest}'}]";
const ERASED: &str = "203.0.113.1";
const KEPT: &str = "203.0.113.2";

fn send_from(stack: &Stack, key: &Key, ip: &str, path: &str) {
    stack.get(path).key(key).forwarded_for(ip).passes();
}

fn erase_address(stack: &Stack) {
    let path = format!("{ACME}/usage/erase");
    stack.admin().post(&path, json!({"ip": ERASED})).ok();
}

/// The address and the path of each stored request, newest first.
fn logged(stack: &Stack) -> Vec<String> {
    let log = stack.admin().get(&format!("{ACME}/requests")).ok();
    let rows = log["items"].as_array().unwrap().iter();
    rows.map(|row| format!("{} {}", row["ip_address"], row["path"]).replace('"', ""))
        .collect()
}

#[test]
fn an_entry_on_its_way_is_erased_and_a_later_request_is_not() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    send_from(&stack, &key, ERASED, "/before");
    erase_address(&stack);
    send_from(&stack, &key, ERASED, "/after");
    let usage = stack.recorded(2);
    assert_eq!(logged(&stack), [&format!("{ERASED} /after"), "null null"]);
    assert_eq!(usage["top_ips"][0]["count"], 1);
}

#[test]
fn another_replicas_spool_is_erased_as_it_is_stored() {
    let fleet = Fleet::<2>::start(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let [a, b] = &fleet.replicas;
    a.admin()
        .put(&format!("{ACME}/subscribers/s"), json!({}))
        .ok();
    let key = a.key(json!({}));
    let theirs = a.key(json!({"subscriber": "s"}));
    send_from(b, &key, ERASED, "/stored");
    send_from(b, &theirs, KEPT, "/stored");
    a.recorded(2);

    fleet.links[1].set(Cut);
    send_from(b, &key, ERASED, "/spooled");
    send_from(b, &theirs, KEPT, "/spooled");
    send_from(b, &key, KEPT, "/kept");
    wait_until("the spool", || spooled_entries(&b.keyward) >= 3);
    erase_address(a);
    let path = format!("{ACME}/usage/erase");
    a.admin().post(&path, json!({"subscriber": "s"})).ok();
    fleet.links[1].set(Healthy);

    a.recorded(5);
    let mut rows = logged(a);
    rows.sort();
    assert_eq!(rows[0], format!("{KEPT} /kept"));
    assert_eq!(rows[1..], ["null null"; 4]);
    let addresses = "SELECT DISTINCT addresses::jsonb -> 0 ->> 0 || ' ' || subscriber \
        FROM usage_sums WHERE addresses <> '[]'";
    assert_eq!(fleet.postgres.query_view(addresses), [format!("{KEPT} ")]);
    wait_until("an empty spool", || spool_files(&b.keyward).is_empty());
}

/// A replica whose database has refused one request from each address.
fn fleet_with_dead_letters() -> Fleet<1> {
    let fleet = Fleet::<1>::start(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    fleet
        .postgres
        .query("ALTER TABLE usage_requests ADD CONSTRAINT picky CHECK (false)");
    send_from(stack, &key, ERASED, "/private");
    send_from(stack, &key, KEPT, "/kept");
    wait_until("dead letters", || letters_with(&fleet, "203.0.113.") == "2");
    fleet
}

fn letters_with(fleet: &Fleet<1>, text: &str) -> String {
    let query = format!("SELECT count(*) FROM usage_dead_letters WHERE batch LIKE '%{text}%'");
    fleet.postgres.query(&query).remove(0)
}

#[test]
fn a_dead_letter_loses_the_address_and_is_still_billed() {
    let fleet = fleet_with_dead_letters();
    let [stack] = &fleet.replicas;
    erase_address(stack);
    let left = [ERASED, "/private", KEPT].map(|text| letters_with(&fleet, text));
    assert_eq!(left, ["0", "0", "1"]);

    fleet
        .postgres
        .query("ALTER TABLE usage_requests DROP CONSTRAINT picky");
    stack
        .admin()
        .request("POST", "/v1/usage/dead-letters/retry")
        .ok();
    assert_eq!(usage_today(&stack.keyward), (2, 0));
    assert_eq!(stack.billed_for(2), 2);
}

#[test]
fn a_deletion_that_left_the_dead_letters_is_completed_later() {
    let mut fleet = fleet_with_dead_letters();
    fleet.postgres.query("DELETE FROM workspaces");
    fleet.replicas[0].keyward.stop("TERM");
    fleet.replicas[0].keyward.start_again();
    wait_until("the erasure", || letters_with(&fleet, "203.0.113.") == "0");
}

#[test]
fn deleting_a_workspace_erases_from_its_dead_letters() {
    let fleet = fleet_with_dead_letters();
    fleet.replicas[0].admin().delete(ACME).answers(204);
    assert_eq!(letters_with(&fleet, "203.0.113."), "0");
    assert_eq!(letters_with(&fleet, "acme"), "2");
}
