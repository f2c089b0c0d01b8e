//! Organizations and subscribers, as the gateway and the limiter honour them.

use serde_json::json;

use super::SETUP;
use crate::harness::{ACME, Key, Stack};
use crate::lifecycle::{rotate, step};

const CONFIG: &str = "routes: [{path: /x}]";
const SUBSCRIBER: &str = "/v1/workspaces/acme/subscribers/s1";

#[test]
fn a_workspace_inherits_its_organizations_plan() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let admin = stack.admin();
    for (plan, day) in [("default", 10), ("gold", 20)] {
        stack
            .keyward
            .put_plan(plan, json!({"limits": {"day": day}}));
    }
    let key = stack.key(json!({}));
    let limit = || stack.get("/x").key(&key).answers(200).quota().0;

    admin
        .post("/v1/orgs", json!({"slug": "corp", "name": "Corp"}))
        .created();
    admin
        .post("/v1/orgs", json!({"slug": "corp"}))
        .refused(409, "slug_taken");
    admin.patch(ACME, json!({"org": "corp", "plan": null})).ok();
    assert_eq!(limit(), 10);
    admin.patch("/v1/orgs/corp", json!({"plan": "gold"})).ok();
    assert_eq!(limit(), 20);
    admin.patch(ACME, json!({"plan": "acme"})).ok();
    assert_eq!(limit(), 1_000_000);
    for path in ["/v1/orgs/corp", "/v1/orgs/default", "/v1/plans/gold"] {
        admin.delete(path).refused(409, "in_use");
    }
}

#[test]
fn an_organization_limits_the_lifetime_of_its_workspaces_keys() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let admin = stack.admin();
    admin.post("/v1/orgs", json!({"slug": "corp"})).created();
    admin.patch(ACME, json!({"org": "corp"})).ok();
    admin
        .patch("/v1/orgs/corp", json!({"max_key_lifetime_days": 365}))
        .ok();

    let keys = format!("{ACME}/keys");
    admin
        .post(&keys, json!({"name": "k"}))
        .invalid(&["expires_in"]);
    for lifetime in ["never", "366d", "nonsense"] {
        admin
            .post(&keys, json!({"name": "k", "expires_in": lifetime}))
            .invalid(&["expires_in"]);
    }
    stack.key(json!({"expires_in": "1y"}));
}

#[test]
fn a_subscribers_keys_count_together_and_follow_its_status() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.put_plan(
        "acme",
        json!({"limits": {"day": 5}, "max_keys": 3, "max_subscribers": 1}),
    );
    stack
        .keyward
        .put_plan("small", json!({"limits": {"day": 3}, "max_keys": 2}));
    stack
        .keyward
        .put_plan("huge", json!({"limits": {"day": 500}}));
    let manager = stack
        .keyward
        .client_with_key("acme", json!({"role": "owner"}));
    manager.put(SUBSCRIBER, json!({"plan": "small"})).ok();
    manager
        .put(&format!("{ACME}/subscribers/s2"), json!({}))
        .refused(409, "subscriber_limit_reached");

    let create = |subscriber| {
        manager.post(
            &format!("{ACME}/keys"),
            json!({"name": "k", "subscriber": subscriber}),
        )
    };
    let first = Key::issued("acme", &create("s1").created());
    let second = Key::issued("acme", &create("s1").created());
    create("s1").refused(409, "key_limit_reached");
    create("s2").invalid(&["subscriber"]);

    assert_eq!(
        stack
            .get("/x")
            .key(&first)
            .passes()
            .header("x-keyward-subscriber"),
        Some("s1")
    );
    stack
        .request("POST", "/x")
        .key(&first)
        .refused(403, "read_only_key");
    assert_eq!(stack.get("/x").key(&second).answers(200).quota(), (3, 1));
    assert_eq!(stack.get("/x").key(&first).answers(200).quota(), (3, 0));
    stack.get("/x").key(&second).refused(429, "rate_limited");
    manager.put(SUBSCRIBER, json!({"plan": "huge"})).ok();
    assert_eq!(stack.get("/x").key(&second).answers(200).quota(), (5, 1));

    for status in ["suspended", "cancelled"] {
        manager.put(SUBSCRIBER, json!({"status": status})).ok();
        stack
            .get("/x")
            .key(&first)
            .refused(403, "subscription_inactive");
    }
    manager.delete(SUBSCRIBER).answers(204);
    manager.put(SUBSCRIBER, json!({})).ok();
    stack.get("/x").key(&first).refused(401, "key_invalid");
}

#[test]
fn rotating_a_subscribers_key_makes_a_new_row_on_the_same_counters() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack.admin().put(SUBSCRIBER, json!({})).ok();
    let first = stack.key(json!({"subscriber": "s1", "limits": {"day": 9}}));
    stack.get("/x").key(&first).passes();

    let second = rotate(&stack, &first, 0);
    assert_eq!(
        stack.admin().get(&second.path).ok()["rotated_from"],
        first.id
    );
    stack.get("/x").key(&first).refused(401, "key_revoked");
    assert_eq!(stack.get("/x").key(&second).answers(200).quota(), (9, 7));
    for undoing in ["restore", "rotate"] {
        step(&stack, &first, undoing).refused(409, "key_replaced");
    }

    let third = rotate(&stack, &second, 600);
    assert_eq!(stack.get("/x").key(&second).answers(200).quota(), (9, 6));
    stack.keyward.revoke(&second);
    stack.get("/x").key(&second).refused(401, "key_invalid");
    stack.get("/x").key(&third).passes();
    assert_eq!(
        stack.admin().get(&format!("{ACME}/audit")).ok()["items"][0]["action"],
        "key.revoked"
    );
}
