//! The commands for a customer's day: suspension, renewal, subscribers, roles and the logs.

use serde_json::json;

use super::assert_contains_all;
use super::terminal::Terminal;
use crate::SETUP;
use crate::harness::{Stack, eventually, start_with_shell, wait_until};

#[test]
fn a_workspace_is_suspended_and_resumed() {
    let stack = Stack::start("routes: [{path: /a}]");
    let key = stack.key(json!({}));
    let terminal = Terminal::of(&stack.keyward);
    assert_eq!(
        terminal.ok("workspaces suspend acme"),
        "Suspended the workspace acme.\n"
    );
    stack
        .get("/a")
        .key(&key)
        .refused(403, "workspace_suspended");
    assert_contains_all(&terminal.ok("workspaces list"), &["STATUS", "suspended"]);
    terminal.ok("workspaces resume acme");
    stack.get("/a").key(&key).passes();
}

#[test]
fn a_key_is_renewed_and_its_previous_secret_is_shown_and_ended() {
    let stack = Stack::start("routes: [{path: /a}]");
    let old = stack.key(json!({"name": "ci", "expires_in": "7d"}));
    let terminal = Terminal::of(&stack.keyward);
    let renewed =
        terminal.json("keys rotate ci -w acme --overlap 1h --expires-at 2099-01-01T00:00:00Z");
    assert!(renewed["expires_at"].as_str().unwrap().starts_with("2099-"));
    let ends = renewed["previous_secret"]["expires_at"].as_str().unwrap();
    assert_contains_all(
        &terminal.ok("keys get ci -w acme"),
        &[&format!("expires_at={ends}")],
    );
    stack.get("/a").key(&old).passes();

    assert_contains_all(&terminal.ok("keys end-overlap ci -w acme"), &[&old.id]);
    stack.get("/a").key(&old).refused(401, "key_invalid");
    stack
        .get("/a")
        .key(renewed["key"].as_str().unwrap())
        .passes();
}

#[test]
fn an_instance_is_found_without_knowing_its_workspace() {
    let stack = Stack::start("routes: [{path: /a, permission: a}]");
    let key = stack.key(json!({"name": "nightly"}));
    let refusal = stack.get("/a").key(&key).answers(403).json();
    let command = format!(
        "usage requests --instance {}",
        refusal["instance"].as_str().unwrap()
    );
    let terminal = Terminal::of(&stack.keyward);
    let shown = eventually("the request to be logged", || {
        Some(terminal.ok(&command)).filter(|shown| shown != "No requests.\n")
    });
    assert_contains_all(&shown, &["acme", "nightly", "insufficient_permissions"]);
}

#[test]
fn editing_a_subscribers_plan_leaves_it_suspended_and_set_says_that_it_does_not() {
    let (keyward, _) = start_with_shell(SETUP);
    let terminal = Terminal::of(&keyward);
    terminal.ok("subscribers set ann -w acme --status suspended");
    let edited = terminal.json("subscribers edit ann -w acme --plan default");
    assert_eq!(edited["status"], "suspended");
    assert_contains_all(
        &terminal.run("subscribers set ann -w acme").stderr,
        &[
            "removed plan (was default)",
            "reset status to active (was suspended)",
        ],
    );
}

#[test]
fn setting_a_role_says_which_permissions_it_lost() {
    let (keyward, _) = start_with_shell(SETUP);
    keyward.site("acme", "shop");
    let terminal = Terminal::of(&keyward);
    let role =
        terminal.json("roles set clerk -w acme --permission a:read,b --grant shop=a:write,c");
    assert_eq!(
        role["grants"],
        json!([{"sites": ["shop"], "permissions": ["a:write", "c"]}])
    );
    assert_contains_all(
        &terminal
            .run("roles set clerk -w acme --permission b")
            .stderr,
        &[
            "removed from permissions: a:read\n",
            "removed from grants: sites=shop",
        ],
    );
}

#[test]
fn the_audit_log_shows_each_changed_value_and_can_be_filtered() {
    let (keyward, _) = start_with_shell(SETUP);
    let terminal = Terminal::of(&keyward);
    terminal.ok("plans edit acme --limit hour=2000");
    let log = terminal.ok("audit --action plan.updated");
    assert_eq!(log.lines().count(), 2, "{log}");
    assert_contains_all(&log, &["admin-token", "limits.hour: 1000 → 2000"]);
    assert_eq!(
        terminal.ok("audit -w acme --action plan"),
        "No audit entries.\n"
    );
}

#[test]
fn the_overview_shows_traffic_use_against_quota_amounts_due_and_expiring_keys() {
    let stack = Stack::start("routes: [{path: /a}]");
    let terminal = Terminal::of(&stack.keyward);
    terminal.ok("plans set acme --shared-limit day=5 --currency EUR --base-price 9");
    terminal.ok("workspaces create idle");
    let key = stack.key(json!({"name": "nightly", "expires_in": "3d"}));
    for _ in 0..4 {
        stack.get("/a").key(&key).passes();
    }
    wait_until("usage to be stored", || {
        terminal.json("overview")["requests"] == 4
    });
    assert_contains_all(&terminal.ok("overview"), &["200=4", "daily", "peak 4"]);

    let near_limit = terminal.ok("overview workspaces --near-limit");
    assert_contains_all(
        &near_limit,
        &["acme", "4 of 5 per day (80%)", "9.00", "EUR"],
    );
    assert!(!near_limit.contains("idle"), "{near_limit}");
    assert_contains_all(
        &terminal.ok("overview expiring-keys"),
        &["nightly", &key.id],
    );
    let none = terminal.ok("overview expiring-keys --within-days 1");
    assert_eq!(none, "No keys expire soon.\n");
    terminal.fails("overview --from 2026-01-01 workspaces", 2);
}
