//! Meters: what a response is charged, and how its hold in a limit becomes that.

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{ACME, Folder, Key, Request, Stack, wait_until};
use crate::route_limits::state_of;

pub const CONFIG: &str = "
meters:
  tokens: {from: openai, reserve: 100}
  rows: {from: {header: X-Rows-Returned}, reserve: 10}
  pages: {from: {header: x-pages}, reserve: 10}
  found: {from: {json: /meta/count}, reserve: 10}
  bytes: {from: response_bytes, reserve: 500}
limits:
  budget: {meter: tokens, limits: {day: 250}}
  rows: {meter: rows, limits: {day: 1000}}
  pages: {meter: pages, limits: {day: 1000}}
  bytes: {meter: bytes, limits: {day: 1000}}
  units: {meter: requests, limits: {day: 10}}
routes:
  - {path: /v1/chat/completions, meter: tokens, limit: budget}
  - {path: /both, methods: GET}
  - {path: /both, methods: POST, meter: tokens, limit: budget}
  - {path: /rows, meter: rows, limit: rows}
  - {path: /pages, meter: pages, limit: pages}
  - {path: /found, meter: found}
  - {path: /bytes, meter: bytes, limit: bytes}
  - {path: /units, cost: 4, limit: units}
  - {path: /plain, cost: 3}";

fn start() -> (Stack, Key) {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    (stack, key)
}

pub fn chat(stack: &Stack, key: &Key) -> Request {
    stack
        .post("/v1/chat/completions", json!({"messages": []}))
        .key(key)
}

fn using(request: Request, tokens: impl Into<Value>) -> Request {
    let usage = json!({"prompt_tokens": 0, "completion_tokens": tokens.into()});
    request.upstream_sets(
        "body",
        &json!({"choices": [{}], "usage": usage}).to_string(),
    )
}

#[track_caller]
pub fn wait_for_use(stack: &Stack, key: &Key, limit: &str, used: u64) {
    wait_until(&format!("{used} in {limit}"), || {
        state_of(stack, key, limit)["used"] == used
    });
}

#[test]
fn a_hold_has_become_the_true_quantity_by_the_end_of_the_response() {
    let (stack, key) = start();
    assert_eq!(
        using(chat(&stack, &key), 30).answers(200).quota(),
        (250, 150)
    );
    assert_eq!(
        using(chat(&stack, &key), 200).answers(200).quota(),
        (250, 120)
    );
    // It holds the 20 that are left, and overruns.
    assert_eq!(using(chat(&stack, &key), 70).answers(200).quota(), (250, 0));

    let refusal = chat(&stack, &key).refused(429, "rate_limited");
    assert_eq!(refusal.json()["limit"], "budget");
    assert!(refusal.reason().contains("250 tokens per day"), "{refusal}");
    assert_eq!(stack.metered("tokens", 4), (300, 0));
    let state = state_of(&stack, &key, "budget");
    assert_eq!(
        (&state["used"], &state["meter"]),
        (&json!(300), &json!("tokens"))
    );
    assert_eq!(state_of(&stack, &key, "plan")["used"], 3);
    assert_eq!(
        stack
            .keyward
            .metric("keyward_metered_total{meter=\"tokens\"}"),
        300.0
    );
}

/// BerriAI/litellm#37992
#[test]
fn a_reported_zero_is_charged_nothing() {
    let (stack, key) = start();
    using(chat(&stack, &key), 0).answers(200);
    assert_eq!(stack.metered("tokens", 1), (0, 0));
    wait_for_use(&stack, &key, "budget", 0);
}

#[test]
fn a_success_without_a_readable_figure_is_charged_the_reserve() {
    let (stack, key) = start();
    let bodies = ["-1", "\"7\"", "1000000000001", "null"]
        .map(|count| format!("{{\"meta\": {{\"count\": {count}}}}}"));
    for body in bodies.iter().map(String::as_str).chain(["{}", "<html>"]) {
        let response = stack
            .get("/found")
            .key(&key)
            .upstream_sets("body", body)
            .answers(200);
        assert_eq!(response.body, body);
    }
    stack.request("HEAD", "/found").key(&key).answers(200);
    assert_eq!(stack.metered("found", 7), (70, 70));
    let series = "keyward_meter_estimates_total{cause=\"unreadable\",meter=\"found\"}";
    assert_eq!(stack.keyward.metric(series), 7.0);
}

#[test]
fn a_failure_or_a_redirect_is_charged_only_what_it_reports() {
    let (stack, key) = start();
    chat(&stack, &key)
        .upstream_sets("status", "400")
        .answers(400);
    using(chat(&stack, &key), 9)
        .upstream_sets("status", "500")
        .answers(500);
    chat(&stack, &key)
        .upstream_sets("status", "307")
        .answers(307);
    assert_eq!(stack.metered("tokens", 3), (9, 0));
    wait_for_use(&stack, &key, "budget", 9);
}

#[test]
fn an_upstream_that_is_down_costs_nothing() {
    let (mut stack, key) = start();
    let nowhere = crate::harness::Port::reserve();
    stack.rewire(&format!("--upstream {}", nowhere.addr), |config| config);
    chat(&stack, &key).refused(503, "unavailable");
    assert_eq!(stack.metered("tokens", 1), (0, 0));
    wait_for_use(&stack, &key, "budget", 0);
}

#[test]
fn an_idempotent_replay_is_charged_nothing() {
    let (stack, key) = start();
    using(chat(&stack, &key), 40)
        .upstream_sets("idempotent-replayed", "true")
        .answers(200);
    assert_eq!(stack.metered("tokens", 1), (0, 0));
    wait_for_use(&stack, &key, "budget", 0);
}

#[test]
fn any_header_can_be_a_meter_and_a_clients_own_copy_is_not_read() {
    let (stack, key) = start();
    let request = stack.get("/pages").key(&key).header("x-pages", "0");
    let response = request.upstream_sets("x-pages", "37").answers(200);
    assert!(response.header("content-length").is_some(), "{response}");
    assert_eq!(state_of(&stack, &key, "pages")["used"], 37);
    stack
        .get("/pages")
        .key(&key)
        .header("x-pages", "0")
        .passes();
    assert_eq!(stack.metered("pages", 2), (47, 10));
}

#[test]
fn a_limit_of_the_built_in_meter_counts_what_is_billed() {
    let (stack, key) = start();
    stack.get("/units").key(&key).passes();
    stack
        .get("/units")
        .key(&key)
        .upstream_sets("status", "404")
        .answers(404);
    wait_for_use(&stack, &key, "units", 4);
    stack.get("/units").key(&key).passes();
    stack.get("/units").key(&key).refused(429, "rate_limited");
}

#[test]
fn a_plan_with_refunds_gives_the_cost_of_a_server_error_back() {
    let (stack, kept) = start();
    let plan = json!({"limits": {"day": 100}, "refund": ["5xx"]});
    stack.keyward.workspace("lenient", plan);
    let refunded = stack.keyward.key_in("lenient", json!({}));
    for status in [200, 404, 500, 503] {
        for key in [&refunded, &kept] {
            let request = stack.get("/plain").key(key);
            request
                .upstream_sets("status", &status.to_string())
                .answers(status);
        }
    }
    stack.recorded(4);
    assert_eq!(state_of(&stack, &refunded, "plan")["used"], 6);
    assert_eq!(state_of(&stack, &kept, "plan")["used"], 12);
}

#[test]
fn an_override_of_the_method_does_not_escape_the_meter() {
    let (stack, key) = start();
    let request = stack
        .get("/both")
        .key(&key)
        .header("x-http-method-override", "POST");
    using(request, 25).answers(200);
    assert_eq!(stack.metered("tokens", 1), (25, 0));
}

#[test]
fn a_body_meter_refuses_a_websocket() {
    let (stack, key) = start();
    let request = stack
        .get("/found")
        .key(&key)
        .header("connection", "upgrade");
    request
        .header("upgrade", "websocket")
        .refused(403, "upgrade_not_allowed");
}

#[test]
fn the_request_log_explain_and_a_keys_report_show_the_meter() {
    let (stack, key) = start();
    let other = stack.key(json!({}));
    using(chat(&stack, &other), 5).answers(200);
    using(chat(&stack, &key), 30).answers(200);
    stack.recorded(2);

    let log = stack
        .admin()
        .get(&format!("{ACME}/requests?key_id={}", key.id))
        .ok();
    let row = &log["items"][0];
    assert_eq!(
        json!([row["meter"], row["quantity"], row["estimated"]]),
        json!(["tokens", 30, false])
    );
    let report = format!("{ACME}/usage/meters?key_id={}&format=csv", key.id);
    let csv = stack.admin().get(&report).answers(200).body;
    assert!(
        csv.starts_with("date,meter,quantity,estimated\n") && csv.ends_with(",tokens,30,0\n"),
        "{csv}"
    );
    let question = json!({"key_id": key.id, "path": "/v1/chat/completions"});
    let answer = stack
        .admin()
        .post(&format!("{ACME}/explain"), question)
        .ok();
    assert_eq!(answer["meter"], "tokens");
}

#[test]
fn each_mistake_in_a_meter_is_named() {
    let cases = [
        (
            "meters: {a: {from: opneai, reserve: 1}}",
            "Expected openai, anthropic",
        ),
        (
            "meters: {a: {from: openai}}",
            "meters.a.reserve: This field is required",
        ),
        (
            "meters: {a: {from: {json: usage.n}, reserve: 1}}",
            "Expected a JSON pointer",
        ),
        (
            "meters: {requests: {from: openai, reserve: 1}}",
            "Choose another",
        ),
        (
            "meters: {a: {from: response_bytes, reserve: 1, weights: {}}}",
            "has tokens to weigh",
        ),
        ("routes: [{path: /, meter: a}]", "no meter named `a`"),
        (
            "meters: {a: {from: openai, reserve: 1}}\nroutes: [{path: /, meter: a, access: public}]",
            "only to routes with `access: key`",
        ),
        (
            "meters: {a: {from: openai, reserve: 1}}\nlimits: {b: {meter: a, limits: {day: 1}}}\n\
             routes: [{path: /, limit: b}]",
            "Add `meter: a` to this route",
        ),
        (
            "strict: true\nmeters: {a: {from: openai, reserve: 1, weights: {b: {input: 1, output: 1}}}}\n\
             routes: [{path: /, meter: a}]",
            "End the list with",
        ),
    ];
    for (config, expected) in cases {
        let output = Folder::with_config(config).run("check", 1);
        assert!(output.contains(expected), "{config}: {output}");
    }
}
