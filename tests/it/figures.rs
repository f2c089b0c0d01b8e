//! Who sets a limit's figure: the config, a plan, a key, or an override.

use std::time::Duration;

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::clock::{DAY, since_epoch};
use crate::harness::{ACME, Client, Key, Stack, wait_until};
use crate::route_limits::{admitted, state_of};

const CONFIG: &str = "
limits:
  search: {limits: {day: 3}}
  exports: {per: workspace, limits: {day: 6}}
  signup: {per: ip, limits: {day: 1}}
routes:
  - {path: /search, limit: search}
  - {path: /export, limit: exports}
  - {path: /signup, access: public, limit: signup}
  - {path: /x}";

fn start_with_plan(plan: Value) -> Stack {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.put_plan("acme", plan);
    stack
}

fn tenant_admin(stack: &Stack) -> Client {
    stack
        .keyward
        .client_with_key("acme", json!({"permissions": ["admin"]}))
}

fn subscriber_key(stack: &Stack, id: &str, plan: Option<&str>) -> Key {
    stack
        .admin()
        .put(&format!("{ACME}/subscribers/{id}"), json!({"plan": plan}))
        .send();
    stack.key(json!({"subscriber": id}))
}

fn time_in(wait: Duration) -> String {
    jiff::Timestamp::from_millisecond((since_epoch() + wait).as_millis() as i64)
        .unwrap()
        .to_string()
}

#[test]
fn a_plan_replaces_the_configs_set_and_an_empty_one_is_unlimited() {
    let stack = start_with_plan(json!({"named_limits": {"search": {"week": 5}, "exports": {}}}));
    let key = stack.key(json!({}));
    assert_eq!(admitted(9, "search", || stack.get("/search").key(&key)), 5);
    assert_eq!(admitted(9, "exports", || stack.get("/export").key(&key)), 9);
    let state = state_of(&stack, &key, "search");
    assert_eq!(
        (&state["window"], &state["source"]),
        (&json!("week"), &json!("plan"))
    );
}

#[test]
fn a_key_can_only_lower_and_does_so_on_a_counter_of_its_own() {
    let stack = start_with_plan(json!({}));
    let higher = json!({"name": "k", "named_limits": {"search": {"day": 4}}});
    stack
        .admin()
        .post(&format!("{ACME}/keys"), higher)
        .invalid(&["named_limits.search.day"]);

    let other = stack.key(json!({}));
    assert_eq!(
        admitted(3, "exports", || stack.get("/export").key(&other)),
        3
    );
    let modest = stack.key(json!({"named_limits": {"search": {"day": 1}, "exports": {"day": 2}}}));
    assert_eq!(
        admitted(5, "search", || stack.get("/search").key(&modest)),
        1
    );
    assert_eq!(
        admitted(5, "exports", || stack.get("/export").key(&modest)),
        2
    );
    assert_eq!(
        admitted(5, "exports", || stack.get("/export").key(&other)),
        1
    );
}

#[test]
fn a_keys_own_burst_does_not_lift_the_plans_window() {
    let stack = start_with_plan(json!({"limits": {"day": 3}}));
    let key = stack.key(json!({"limits": {"day": 3, "burst": 100}}));
    assert_eq!(admitted(9, "plan", || stack.get("/x").key(&key)), 3);
}

/// envoyproxy/gateway#9737
#[test]
fn an_override_raises_one_key_and_no_other() {
    let stack = start_with_plan(json!({"limits": {"day": 2, "week": 50}}));
    let [raised, other] = [(); 2].map(|()| stack.key(json!({})));
    let overrides = json!({"limits": {"day": 9}, "named_limits": {"search": {"day": 5}}});
    stack
        .admin()
        .patch(&raised.path, json!({"overrides": overrides}))
        .ok();

    assert_eq!(
        admitted(9, "search", || stack.get("/search").key(&raised)),
        5
    );
    assert_eq!(admitted(9, "plan", || stack.get("/x").key(&raised)), 4);
    assert_eq!(admitted(9, "plan", || stack.get("/x").key(&other)), 2);
    let windows = &stack.admin().get(&format!("{}/quota", raised.path)).ok()["windows"];
    assert_eq!(
        [0, 1].map(|index| &windows[index]["source"]),
        ["key_override", "plan"]
    );
}

#[test]
fn an_override_on_a_subscribers_key_takes_nothing_from_its_other_keys() {
    let stack = start_with_plan(json!({"limits": {"day": 2}}));
    let [raised, other] = [(); 2].map(|()| subscriber_key(&stack, "ann", None));
    stack
        .admin()
        .patch(&raised.path, json!({"overrides": {"limits": {"day": 5}}}))
        .ok();
    assert_eq!(admitted(9, "plan", || stack.get("/x").key(&raised)), 5);
    assert_eq!(admitted(9, "plan", || stack.get("/x").key(&other)), 2);
}

#[test]
fn a_keys_override_wins_over_its_workspaces_and_its_own_limit_still_lowers() {
    let stack = start_with_plan(json!({"limits": {"day": 2}, "shared_limits": {"day": 3}}));
    let overrides = json!({"limits": {"day": 6}, "shared_limits": {"day": 13}});
    stack
        .admin()
        .patch(ACME, json!({"overrides": overrides}))
        .ok();
    let fields = [
        json!({}),
        json!({"overrides": {"limits": {"day": 1}}}),
        json!({"limits": {"day": 4}}),
        json!({}),
    ];
    let keys = fields.map(|fields| stack.key(fields));
    assert_eq!(
        keys.map(|key| admitted(9, "plan", || stack.get("/x").key(&key))),
        [6, 1, 4, 2]
    );
    let windows = &stack
        .admin()
        .get(&format!("{}/quota", stack.key(json!({})).path))
        .ok()["windows"];
    assert_eq!(
        [0, 1].map(|index| &windows[index]["source"]),
        ["workspace_override"; 2]
    );
}

#[test]
fn an_override_ends_at_its_time() {
    let stack = start_with_plan(json!({"limits": {"day": 2}}));
    let key = stack.key(json!({}));
    let until = |time: String| json!({"overrides": {"limits": {"day": 1_000}, "until": time}});
    stack
        .admin()
        .patch(&key.path, until("2020-01-01T00:00:00Z".into()))
        .invalid(&["overrides.until"]);
    stack.admin().patch(&key.path, until(time_in(DAY))).ok();
    assert_eq!(admitted(3, "plan", || stack.get("/x").key(&key)), 3);

    stack
        .admin()
        .patch(&key.path, until(time_in(Duration::from_secs(3))))
        .ok();
    wait_until("its end", || state_of(&stack, &key, "plan")["limit"] == 2);
    assert_eq!(admitted(1, "plan", || stack.get("/x").key(&key)), 0);
}

#[test]
fn only_the_admin_token_changes_an_override_or_the_billing_day() {
    let stack = start_with_plan(json!({}));
    let tenant = tenant_admin(&stack);
    let raise = json!({"limits": {"day": 9}});
    let raised = stack.key(json!({"overrides": raise}));
    let row = json!({"name": "k", "sha256": "ab".repeat(32), "overrides": raise});
    for attempt in [
        tenant.patch(ACME, json!({"overrides": raise})),
        tenant.patch(ACME, json!({"billing_day": 15})),
        tenant.patch(&raised.path, json!({"overrides": null})),
        tenant.post(
            &format!("{ACME}/keys"),
            json!({"name": "k", "overrides": raise}),
        ),
        tenant.post(&format!("{ACME}/keys/import"), json!({"keys": [row]})),
    ] {
        attempt.refused(403, "insufficient_permissions");
    }

    let as_read = tenant.get(&raised.path).ok()["overrides"].clone();
    tenant
        .patch(
            &raised.path,
            json!({"name": "renamed", "overrides": as_read}),
        )
        .ok();
    tenant
        .patch(ACME, json!({"overrides": null, "billing_day": 1}))
        .ok();
}

#[test]
fn a_month_turns_on_the_billing_day_and_a_change_waits_for_the_next_turn() {
    let stack = start_with_plan(json!({"limits": {"month": 3}}));
    let today = jiff::tz::Offset::UTC
        .to_datetime(jiff::Timestamp::now())
        .date();
    let fields = json!({"slug": "late", "name": "Late", "plan": "acme", "billing_day": today.tomorrow().unwrap().day()});
    stack.admin().post("/v1/workspaces", fields).created();
    let key = stack.keyward.key_in("late", json!({}));
    let reset = || {
        stack
            .get("/x")
            .key(&key)
            .answers(200)
            .number("x-ratelimit-reset")
    };
    assert!(reset() <= 86_400);

    let changed = stack
        .admin()
        .patch("/v1/workspaces/late", json!({"billing_day": today.day()}))
        .ok();
    assert_eq!(changed["billing_day"], today.day());
    assert!(reset() <= 86_400);
    assert_eq!(admitted(3, "plan", || stack.get("/x").key(&key)), 1);
}

#[test]
fn a_tenant_cannot_multiply_its_quota_with_sites() {
    let stack = start_with_plan(json!({"max_sites": 2}));
    let tenant = tenant_admin(&stack);
    let add = |client: &Client, id: &str| client.post(&format!("{ACME}/sites"), json!({"id": id}));
    add(&tenant, "one").created();
    add(&tenant, "two").created();
    add(&tenant, "three").refused(409, "site_limit_reached");
    add(stack.admin(), "three").created();
    assert_eq!(
        stack.admin().get("/v1/plans/default").ok()["max_sites"],
        100
    );
}

#[test]
fn without_a_list_a_subscribers_plan_can_only_lower() {
    let stack = start_with_plan(json!({"limits": {"day": 2}, "max_keys": 1}));
    let enterprise = json!({"limits": {"day": 50}, "named_limits": {"search": {}}, "max_keys": 50});
    stack.keyward.put_plan("enterprise", enterprise);
    let tenant = tenant_admin(&stack);
    tenant
        .put(
            &format!("{ACME}/subscribers/ann"),
            json!({"plan": "enterprise"}),
        )
        .ok();
    let add_key = || {
        tenant.post(
            &format!("{ACME}/keys"),
            json!({"name": "k", "subscriber": "ann"}),
        )
    };
    let key = Key::issued("acme", &add_key().created());
    add_key().refused(409, "key_limit_reached");
    assert_eq!(admitted(5, "plan", || stack.get("/x").key(&key)), 2);
    assert_eq!(state_of(&stack, &key, "search")["limit"], 3);
}

#[test]
fn a_listed_plan_applies_above_the_workspaces_and_the_shared_limit_still_binds() {
    let stack = start_with_plan(json!({}));
    let gold = json!({"limits": {"day": 7}, "named_limits": {"search": {"day": 5}}, "max_keys": 2});
    stack.keyward.put_plan("gold", gold);
    let plan = json!({"limits": {"day": 2}, "shared_limits": {"day": 10}, "max_keys": 1, "subscriber_plans": ["gold"]});
    stack.keyward.put_plan("acme", plan);
    let [ann, bob] = ["ann", "bob"].map(|id| subscriber_key(&stack, id, Some("gold")));
    assert_eq!(admitted(9, "search", || stack.get("/search").key(&ann)), 5);
    assert_eq!(admitted(9, "plan", || stack.get("/x").key(&ann)), 2);
    assert_eq!(admitted(9, "plan", || stack.get("/x").key(&bob)), 3);

    let tenant = tenant_admin(&stack);
    tenant
        .post(
            &format!("{ACME}/keys"),
            json!({"name": "k", "subscriber": "ann"}),
        )
        .created();
    tenant
        .put(
            &format!("{ACME}/subscribers/ann"),
            json!({"plan": "default"}),
        )
        .invalid(&["plan"]);
}

#[test]
fn a_listed_plan_must_exist_and_cannot_be_deleted() {
    let stack = start_with_plan(json!({}));
    let listing = json!({"subscriber_plans": ["pro", "gold"]});
    stack
        .admin()
        .put("/v1/plans/pro", listing.clone())
        .invalid(&["subscriber_plans[1]"]);
    stack.keyward.put_plan("gold", json!({}));
    stack.keyward.put_plan("pro", listing);
    stack
        .admin()
        .delete("/v1/plans/gold")
        .refused(409, "in_use");
}

#[test]
fn a_plan_that_names_a_limit_which_has_left_the_config_works_on_with_a_warning() {
    let stack =
        start_with_plan(json!({"limits": {"day": 2}, "named_limits": {"search": {"day": 1}}}));
    let key = stack.key(json!({}));
    stack
        .keyward
        .folder
        .write("keyward.yaml", "routes: [{path: /search}]");
    assert!(
        stack
            .keyward
            .logged("`named_limits.search` is ignored")
            .contains("the plan acme")
    );
    assert_eq!(admitted(5, "plan", || stack.get("/search").key(&key)), 2);

    let plan = stack.admin().get("/v1/plans/acme").ok();
    assert!(
        plan["warnings"][0]
            .as_str()
            .unwrap()
            .contains("no limit named `search`")
    );
    assert_eq!(stack.admin().put("/v1/plans/acme", plan.clone()).ok(), plan);
}

#[test]
fn the_first_release_can_read_a_plan_and_a_key_with_newer_limits() {
    let limits = json!({"minute": 60, "15m": 500, "burst": 9, "concurrent": 4});
    let stack = start_with_plan(json!({"limits": limits, "shared_limits": {"week": 7}}));
    let key = stack.key(json!({"limits": limits}));
    for (query, path) in [
        (
            "SELECT terms FROM plans WHERE name = 'acme'",
            "/v1/plans/acme",
        ),
        ("SELECT settings FROM keys", &key.path),
    ] {
        let stored: Value = serde_json::from_str(&stack.keyward.query(query)[0]).unwrap();
        assert_eq!(stored["limits"], json!({"minute": 60}));
        assert_eq!(stored["shared_limits"]["week"], Value::Null);
        assert_eq!(stack.admin().get(path).ok()["limits"], limits);
    }
}

#[test]
fn a_keys_override_neither_changes_nor_leaves_the_bucket_that_others_share() {
    let stack = start_with_plan(json!({"shared_limits": {"week": 1, "burst": 6}}));
    let with_shared = |limits: Value| stack.key(json!({"overrides": {"shared_limits": limits}}));
    let refilling_fast = with_shared(json!({"week": 1_000_000_000}));
    let with_large_burst = with_shared(json!({"week": 1, "burst": 9}));
    let with_shorter_window = with_shared(json!({"day": 2}));
    let other = stack.key(json!({}));

    assert_eq!(
        admitted(20, "plan", || stack.get("/x").key(&with_large_burst)),
        9
    );
    assert_eq!(
        admitted(9, "plan", || stack.get("/x").key(&with_shorter_window)),
        2
    );
    stack.get("/x").key(&refilling_fast).passes();
    assert_eq!(admitted(9, "plan", || stack.get("/x").key(&other)), 4);
}

#[test]
fn an_override_that_would_do_nothing_is_refused_and_erases_none() {
    let stack = start_with_plan(json!({}));
    let key = stack.key(json!({"overrides": {"limits": {"day": 9}}}));
    for (overrides, path) in [
        (json!({"until": time_in(DAY)}), "overrides.until"),
        (json!({"limits": {"day": null}}), "overrides.limits.day"),
        (
            json!({"named_limits": {"search": {}}}),
            "overrides.named_limits.search",
        ),
    ] {
        stack
            .admin()
            .patch(&key.path, json!({"overrides": overrides}))
            .invalid(&[path]);
    }
    assert_eq!(state_of(&stack, &key, "plan")["limit"], 9);
}
