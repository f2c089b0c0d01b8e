//! What is counted against whom. Clients must see the same whichever way quotas are wired.

use serde_json::json;

use crate::harness::{Envoy, Key, Stack, Tweak};

pub const CONFIG: &str = r#"
auth: {query_param: api_key}
routes:
  - {path: /open, access: public}
  - {path: /guarded, permission: "never:granted"}
  - {path: /free, cost: 0}
  - {path: /dear, cost: 5}
  - {path: /strict, on_quota_error: closed}
  - {path: /x}"#;

#[test]
fn quotas_hold_through_the_rate_limit_service() {
    assert_quota_scenarios(&Stack::start(CONFIG));
}

/// The rate limit filters would fail if they were called, which shows that they are not.
#[test]
fn quotas_hold_inline_by_choice() {
    let config = format!("quota: {{mode: inline}}{CONFIG}");
    assert_quota_scenarios(&Stack::tweaked(&config, &[Tweak::WrongDomain]));
}

#[test]
fn quotas_hold_inline_if_envoy_has_no_rate_limit_filters() {
    assert_quota_scenarios(&Stack::tweaked(CONFIG, &[Tweak::AuthzOnly]));
}

#[test]
fn a_client_cannot_claim_that_envoy_has_rate_limit_filters() {
    let stack = Stack::tweaked(CONFIG, &[Tweak::AuthzOnly]);
    let key = stack.key(json!({"limits": {"day": 1}}));
    let claiming = || {
        stack
            .get("/x")
            .key(&key)
            .header("keyward_ratelimit", "true")
    };
    claiming().passes();
    claiming().refused(429, "rate_limited");
}

/// The scenarios that every limiter must pass. They share a stack, to keep the number of Envoys
/// down. Each has keys or a workspace of its own.
pub fn assert_quota_scenarios(stack: &Stack) {
    the_third_call_of_two_is_refused_however_the_key_is_sent(stack);
    the_upstreams_own_headers_are_replaced(stack);
    a_request_uses_its_cost_or_nothing(stack);
    a_refused_key_leaves_the_shared_limit_to_others(stack);
    the_lowest_limit_applies_and_counters_outlast_edits(stack);
    a_shadow_plan_counts_and_refuses_nothing(stack);
    a_crowd_gets_exactly_the_limit(stack);
}

/// How many of `attempts` requests pass. The rest must be refused for quota.
#[track_caller]
pub fn count_admitted(stack: &Stack, key: &Key, attempts: usize) -> usize {
    let mut passed = 0;
    for _ in 0..attempts {
        let response = stack.get("/x").key(key).send();
        if response.status == 200 {
            passed += 1;
        } else {
            response.assert_problem(429, "rate_limited");
        }
    }
    passed
}

fn the_third_call_of_two_is_refused_however_the_key_is_sent(stack: &Stack) {
    for path in ["/x", "/strict"] {
        for way in ["header", "bearer", "query"] {
            let key = stack.key(json!({"limits": {"day": 2}}));
            let call = || match way {
                "header" => stack.get(path).key(&key),
                "bearer" => stack.get(path).bearer(&key),
                _ => stack.get(&format!("{path}?api_key={key}")),
            };
            assert_eq!(call().answers(200).quota(), (2, 1));
            assert_eq!(call().answers(200).quota(), (2, 0));
            let refusal = call().refused(429, "rate_limited");
            assert_eq!(refusal.quota(), (2, 0));
            assert_eq!(
                refusal.number("retry-after"),
                refusal.number("x-ratelimit-reset")
            );
            assert!(refusal.reason().contains("day"), "{refusal}");
        }
    }
}

fn the_upstreams_own_headers_are_replaced(stack: &Stack) {
    let key = stack.key(json!({"limits": {"day": 10}}));
    let call = |path| {
        stack
            .get(path)
            .key(&key)
            .upstream_sets("x-ratelimit-limit", "777777")
            .upstream_sets("x-ratelimit-remaining", "777777")
            .upstream_sets("x-ratelimit-reset", "777777")
            .answers(200)
    };
    for (path, remaining) in [("/x", 9), ("/strict", 8)] {
        let response = call(path);
        assert_eq!(response.quota(), (10, remaining));
        assert!(response.number("x-ratelimit-reset") <= 86_400, "{response}");
    }
    assert_eq!(call("/open").quota(), (777_777, 777_777));
}

fn a_request_uses_its_cost_or_nothing(stack: &Stack) {
    let key = stack.key(json!({"limits": {"day": 7}}));
    stack
        .get("/guarded")
        .key(&key)
        .refused(403, "insufficient_permissions");
    assert_eq!(stack.get("/free").key(&key).answers(200).quota(), (7, 7));
    assert_eq!(stack.get("/dear").key(&key).answers(200).quota(), (7, 2));
    stack.get("/dear").key(&key).refused(429, "rate_limited");
    assert_eq!(count_admitted(stack, &key, 3), 2);
    assert_eq!(stack.get("/free").key(&key).answers(200).quota(), (7, 0));
}

fn a_refused_key_leaves_the_shared_limit_to_others(stack: &Stack) {
    stack.keyward.workspace(
        "team",
        json!({"limits": {"day": 5}, "shared_limits": {"day": 10}}),
    );
    let [a, b, c] = [(); 3].map(|()| stack.keyward.key_in("team", json!({})));
    assert_eq!(count_admitted(stack, &a, 8), 5);
    assert_eq!(count_admitted(stack, &b, 5), 5);
    assert_eq!(
        stack.get("/x").key(&c).refused(429, "rate_limited").quota(),
        (10, 0)
    );

    // Nor did the shared refusal use any of the third key's own five.
    stack
        .keyward
        .put_plan("team", json!({"limits": {"day": 5}}));
    assert_eq!(count_admitted(stack, &c, 6), 5);
}

fn the_lowest_limit_applies_and_counters_outlast_edits(stack: &Stack) {
    stack
        .keyward
        .workspace("growing", json!({"limits": {"day": 4}}));
    let follower = stack.keyward.key_in("growing", json!({}));
    let modest = stack
        .keyward
        .key_in("growing", json!({"limits": {"day": 3}}));
    assert_eq!(count_admitted(stack, &follower, 9), 4);

    stack
        .keyward
        .put_plan("growing", json!({"limits": {"day": 2}}));
    let refusal = stack.get("/x").key(&follower).refused(429, "rate_limited");
    assert_eq!(refusal.quota(), (2, 0));
    assert_eq!(count_admitted(stack, &modest, 9), 2);

    stack
        .keyward
        .put_plan("growing", json!({"limits": {"day": 6}}));
    assert_eq!(count_admitted(stack, &follower, 9), 2);
    assert_eq!(count_admitted(stack, &modest, 9), 1);
    stack
        .admin()
        .patch(&modest.path, json!({"limits": {"day": 5}}))
        .ok();
    assert_eq!(count_admitted(stack, &modest, 9), 2);

    stack.keyward.put_plan("unlimited", json!({"limits": {}}));
    stack
        .admin()
        .patch("/v1/workspaces/growing", json!({"plan": "unlimited"}))
        .ok();
    let response = stack.get("/x").key(&follower).answers(200);
    assert_eq!(response.header("x-ratelimit-limit"), None);
}

fn a_shadow_plan_counts_and_refuses_nothing(stack: &Stack) {
    stack
        .keyward
        .workspace("trial", json!({"limits": {"day": 2}, "mode": "shadow"}));
    let key = stack.keyward.key_in("trial", json!({}));
    for remaining in [1, 0, 0, 0] {
        assert_eq!(
            stack.get("/x").key(&key).answers(200).quota(),
            (2, remaining)
        );
    }
    stack
        .keyward
        .put_plan("trial", json!({"limits": {"day": 2}, "mode": "enforce"}));
    stack.get("/x").key(&key).refused(429, "rate_limited");
}

fn a_crowd_gets_exactly_the_limit(stack: &Stack) {
    stack.keyward.workspace(
        "crowd",
        json!({"limits": {"day": 40}, "shared_limits": {"day": 100}}),
    );
    let keys = [(); 4].map(|()| stack.keyward.key_in("crowd", json!({})));
    let statuses = stack.flood(40, 25, |caller| {
        stack.get("/x").key(&keys[caller % keys.len()])
    });
    let count = |wanted| statuses.iter().filter(|&&status| status == wanted).count();
    assert_eq!(count(200), 100);
    assert_eq!(count(429), 900);
}

#[test]
fn when_the_rate_limit_call_fails_each_route_chooses() {
    let stack = Stack::tweaked(CONFIG, &[Tweak::WrongDomain]);
    let key = stack.key(json!({}));

    stack.get("/x").key(&key).passes();
    stack.get("/strict").key(&key).refused(503, "unavailable");
    assert!(stack.keyward.logged("elsewhere").contains("domain"));
}

#[test]
fn each_key_has_limits_of_its_own_on_the_rest_api() {
    let stack = Stack::start("admin: {limits: {day: 2}}\nroutes: [{path: /x}]");
    let [key, other] =
        [(); 2].map(|()| stack.key(json!({"permissions": ["keys:manage"], "limits": {"day": 1}})));
    let list = |key: &Key| {
        stack
            .admin()
            .with_bearer(&key.secret)
            .get("/v1/workspaces/acme/keys")
    };
    assert_eq!(list(&key).answers(200).quota(), (2, 1));
    assert_eq!(list(&key).answers(200).quota(), (2, 0));
    let refusal = list(&key).refused(429, "rate_limited");
    assert!(refusal.number("retry-after") > 1);

    list(&other).ok();
    assert_eq!(stack.get("/x").key(&key).answers(200).quota(), (1, 0));
    let with_admin_token = stack.admin().get("/v1/me").answers(200);
    assert_eq!(with_admin_token.header("x-ratelimit-limit"), None);
}

/// The filter that fails open is given another field, as if a later release had written that.
#[test]
fn a_descriptor_that_cannot_be_read_lets_nothing_pass_uncounted() {
    let stack = Stack::start(CONFIG);
    let envoy = Envoy::edited(stack.keyward.addr("grpc"), stack.upstream.addr, |config| {
        config.replace("path: [{key: quota}]", "path: [{key: request_id}]")
    });
    let refusal = envoy
        .client
        .get("/x")
        .key(stack.key(json!({})))
        .answers(429);
    assert_eq!(refusal.number("retry-after"), 1);
    stack
        .keyward
        .logged("is not one that this release can read");
}
