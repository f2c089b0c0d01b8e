//! `plans edit`, and what `plans set` says of its losses.

use serde_json::{Value, json};

use super::assert_contains_all;
use super::recorder::Recorder;
use super::terminal::Terminal;
use crate::harness::{Keyward, Request};

const CONFIG: &str = "
meters: {rows: {from: {header: x-rows}, reserve: 1}}
limits:
  search: {per: key, limits: {minute: 10}}
  api.v2: {per: key, limits: {minute: 10}}
routes: [{path: /a, meter: rows, limit: [search, api.v2]}]";

/// Also returns the plan `pro`, which has something of everything.
fn start() -> (Keyward, Terminal, Value) {
    let keyward = Keyward::start(CONFIG);
    let plan = json!({
        "limits": {"minute": 60, "day": 5000},
        "shared_limits": {"month": 100_000},
        "named_limits": {"search": {"minute": 5, "day": 50}, "api.v2": {"hour": 7, "day": 9}},
        "max_keys": 20,
        "algorithm": "sliding",
        "refund": ["5xx"],
        "currency": "USD",
        "base_price": "49.00",
        "prices": {
            "requests": {"price": "0.50", "per": 1000, "included": 10_000},
            "rows": {"price": "0.01"},
        },
    });
    let plan = keyward.admin.put("/v1/plans/pro", plan).ok();
    let terminal = Terminal::of(&keyward);
    (keyward, terminal, plan)
}

#[test]
fn an_edit_changes_what_is_given_and_nothing_else() {
    let (_keyward, terminal, mut plan) = start();
    for (flags, pointer, value) in [
        ("--max-keys 25", "/max_keys", json!(25)),
        ("--limit 60s=90", "/limits/minute", json!(90)),
        (
            "--limit hour=8",
            "/limits",
            json!({"minute": 90, "hour": 8, "day": 5000}),
        ),
        (
            "--named-limit search:day=70",
            "/named_limits/search/day",
            json!(70),
        ),
        (
            "--named-limit search:unlimited",
            "/named_limits/search",
            json!({}),
        ),
        (
            "--price requests:0.60",
            "/prices/requests/price",
            json!("0.60"),
        ),
        (
            "--price requests:included=0",
            "/prices/requests/included",
            json!(0),
        ),
        ("--subscriber-plans", "/subscriber_plans", json!([])),
    ] {
        *plan.pointer_mut(pointer).unwrap() = value;
        assert_eq!(
            terminal.json(&format!("plans edit pro {flags}")),
            plan,
            "{flags}"
        );
    }
}

#[test]
fn an_edit_clears_one_entry_or_a_whole_field() {
    let (_keyward, terminal, mut plan) = start();
    let requests = plan["prices"]["requests"].clone();
    for (flags, pointer, value) in [
        (
            "limits.1m --limit hour=3",
            "/limits",
            json!({"hour": 3, "day": 5000}),
        ),
        ("shared_limits", "/shared_limits", json!({})),
        (
            "named_limits.api.v2:hour",
            "/named_limits/api.v2",
            json!({"day": 9}),
        ),
        (
            "named_limits.search",
            "/named_limits",
            json!({"api.v2": {"day": 9}}),
        ),
        ("prices.rows", "/prices", json!({"requests": requests})),
        ("max_keys", "/max_keys", Value::Null),
        ("algorithm", "/algorithm", json!("fixed")),
    ] {
        *plan.pointer_mut(pointer).unwrap() = value;
        assert_eq!(
            terminal.json(&format!("plans edit pro --clear {flags}")),
            plan,
            "{flags}"
        );
    }
    let free = terminal.json("plans edit pro --clear currency,base_price,prices,refund");
    for field in ["currency", "base_price", "prices", "refund"] {
        assert_eq!(free.get(field), None);
    }
}

#[test]
fn a_mistaken_edit_says_why_and_changes_nothing() {
    let (keyward, terminal, plan) = start();
    for (arguments, code, mention) in [
        ("pro", 2, "something to change"),
        ("pro --clear limit", 2, "shared_limits"),
        (
            "pro --clear limits --limit hour=1",
            2,
            "both set and cleared",
        ),
        ("pro --max-keys 1 --clear prices.rws", 1, "no `prices.rws`"),
        ("pro --max-keys 1 --clear currency", 1, "need a currency"),
        ("por --max-keys 1", 1, "There is no plan `por`."),
    ] {
        assert_contains_all(
            &terminal.fails(&format!("plans edit {arguments}"), code),
            &[mention],
        );
    }
    assert_eq!(keyward.admin.get("/v1/plans/pro").ok(), plan);
    keyward.admin.get("/v1/plans/por").refused(404, "not_found");
}

#[test]
fn an_edit_sends_only_its_change() {
    let (keyward, _, _) = start();
    let recorder = Recorder::start(&keyward);
    recorder
        .terminal
        .json("plans edit pro --limit day=9 --clear max_keys");
    let bodies: Vec<Value> = recorder.take().into_iter().map(|call| call.body).collect();
    assert_eq!(bodies, [json!({"limits": {"day": 9}, "max_keys": null})]);
}

#[test]
fn edits_at_the_same_time_are_all_kept() {
    let (keyward, _, _) = start();
    let windows = ["second", "hour", "week", "month", "5m", "2h", "concurrent"];
    let edit = |window: &&str| {
        keyward
            .admin
            .patch("/v1/plans/pro", json!({"limits": {*window: 7}}))
    };
    assert_eq!(Request::send_at_once(windows.iter().map(edit)), [200; 7]);
    let plan = keyward.admin.get("/v1/plans/pro").ok();
    for window in windows {
        assert_eq!(plan["limits"][window], 7, "{plan}");
    }
}

#[test]
fn the_api_checks_an_edited_plan_as_a_whole() {
    let (keyward, _, plan) = start();
    for (edit, field) in [
        (json!({"max_kys": null}), "max_kys"),
        (json!({"limits": 5}), "limits"),
        (json!({"limits": {"minut": null}}), "limits.minut"),
        (json!({"limits": {"minute": 1, "60s": null}}), "limits.60s"),
        (
            json!({"shared_limits": {"month": null, "burst": 5}}),
            "shared_limits.burst",
        ),
        (
            json!({"named_limits": {"serch": {"day": 1}}}),
            "named_limits.serch",
        ),
        (
            json!({"prices": {"tokens": {"per": 5}}}),
            "prices.tokens.price",
        ),
        (json!({"subscriber_plans": ["gold"]}), "subscriber_plans[0]"),
    ] {
        let refusal = keyward.admin.patch("/v1/plans/pro", edit).answers(400);
        assert_eq!(refusal.json()["field"], field, "{refusal}");
    }
    assert_eq!(keyward.admin.get("/v1/plans/pro").ok(), plan);
}

#[test]
fn removing_a_window_that_a_plan_never_set_leaves_the_configs_limit() {
    let (keyward, _, _) = start();
    let edit = json!({"named_limits": {"search": {"minute": null}}});
    let plan = keyward.admin.patch("/v1/plans/default", edit).ok();
    assert_eq!(plan["named_limits"], json!({}));
}

#[test]
fn set_says_on_standard_error_what_it_removed() {
    let (keyward, terminal, _) = start();
    let line = "plans set pro --max-keys 25 --limit day=9 --json";
    let outcome = terminal.run(line);
    assert_contains_all(
        &outcome.stderr,
        &[
            "removed limits.minute (was 60)",
            "removed shared_limits.month (was 100000)",
            "removed named_limits.search (was minute=5, day=50)",
            "removed base_price (was 49.00)",
            "removed prices (was requests=",
            "reset algorithm to fixed (was sliding)",
            "`plans edit`",
        ],
    );
    for given in ["max_keys", "limits.day"] {
        assert!(!outcome.stderr.contains(given), "{outcome:?}");
    }
    let printed: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert_eq!(printed, keyward.admin.get("/v1/plans/pro").ok());

    assert_eq!(terminal.run(line).stderr, "");
    assert_eq!(terminal.run("plans set new --max-keys 1").stderr, "");
}
