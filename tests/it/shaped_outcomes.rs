//! Shaping changes a body, and not what happened or what it costs.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::clock::SECOND;
use crate::harness::{ACME, Key, Request, Response, Stack, wait_until};
use crate::profiles::profile;

const ROUTES: &str = r#"
routes:
  - {path: /orders, data_type: playerStats, records: /items, cost: 3}
  - {path: /order, data_type: playerStats, cost: 3}
  - {path: /live, live: true, use_case: data_api}"#;

fn redacting_key(stack: &Stack) -> Key {
    let [historical, live] = ["historical", "live"].map(|kind| {
        profile(
            stack,
            kind,
            json!({"identity_redaction": {"playerId": true}}),
        )
    });
    stack.key(json!({"historical_profile": historical, "live_profile": live}))
}

#[track_caller]
fn assert_omitted(response: &Response, cause: &str) {
    assert_eq!(response.body, "", "{response}");
    assert_eq!(
        response.header("x-keyward-body-omitted"),
        Some(cause),
        "{response}"
    );
    assert_eq!(response.header("content-type"), None, "{response}");
    assert_eq!(response.header("content-encoding"), None, "{response}");
}

/// A write that the upstream answers with 201 and a location.
fn create(stack: &Stack, key: &Key, path: &str) -> Request {
    stack
        .post(path, json!({}))
        .key(key)
        .upstream_sets("status", "201")
        .upstream_sets("location", "/o/1")
}

/// Each outcome with its requests and its units.
fn bill(stack: &Stack, key: &Key, requests: u64) -> Vec<Value> {
    wait_until("usage", || stack.keyward.total_requests(key) == requests);
    let bill = stack.admin().get(&format!("{ACME}/usage/billing")).ok();
    let line = |item: &Value| {
        json!([
            item["billing_outcome"],
            item["requests"],
            item["billable_units"]
        ])
    };
    bill["items"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_write_keeps_its_status_and_its_bill_when_its_body_cannot_be_sent() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = redacting_key(&stack);

    let created = create(&stack, &key, "/orders")
        .upstream_sets("body", r#"{"id": 1}"#)
        .origin("https://app.test")
        .answers(201);
    assert_omitted(&created, "unshapeable");
    assert_eq!(created.header("location"), Some("/o/1"));
    assert!(
        ["x-keyward-body-omitted", "retry-after"]
            .iter()
            .all(|name| created.lists("access-control-expose-headers", name))
    );
    assert_omitted(
        &create(&stack, &key, "/orders")
            .upstream_sets("content-encoding", "gzip")
            .answers(201),
        "unshapeable",
    );
    let feed = stack.upstream.feed();
    feed.send(vec![b' '; 17 << 20]);
    assert_omitted(
        &create(&stack, &key, "/orders")
            .body_from(&feed)
            .answers(201),
        "unshapeable",
    );
    assert_eq!(bill(&stack, &key, 3), [json!(["accepted", 3, 9])]);
    assert_eq!(
        stack
            .keyward
            .metric("keyward_shaping_omitted_bodies_total{cause=\"unshapeable\"}"),
        3.0
    );

    assert_omitted(&create(&stack, &key, "/live").answers(201), "unshapeable");
    // A read changes nothing, so the same body has it refused.
    stack
        .get("/orders")
        .key(&key)
        .upstream_sets("body", r#"{"id": 1}"#)
        .refused(502, "unshapeable_response");
}

#[test]
fn a_write_keeps_its_status_and_location_when_its_record_is_withheld() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = stack.key(json!({"historical_profile": "none"}));

    let hidden = create(&stack, &key, "/order")
        .upstream_sets("x-player", "p")
        .answers(201);
    assert_omitted(&hidden, "withheld");
    assert_eq!(hidden.header("x-player"), None);
    assert_eq!(hidden.header("location"), Some("/o/1"));
}

#[test]
fn a_write_keeps_its_status_when_its_key_is_revoked_meanwhile() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = redacting_key(&stack);
    let feed = stack.upstream.feed();
    let request = stack
        .post("/order", json!({}))
        .key(&key)
        .upstream_sets("status", "201")
        .body_from(&feed);
    std::thread::scope(|scope| {
        let answer = scope.spawn(|| request.answers(201));
        let quota = || stack.admin().get(&format!("{}/quota", key.path)).ok();
        wait_until("the request to be admitted", || {
            quota()["windows"][0]["used"] == 3
        });
        stack.keyward.revoke(&key);
        feed.send("{}");
        drop(feed);
        assert_omitted(&answer.join().unwrap(), "unavailable");
    });
}

#[test]
fn a_read_whose_key_is_revoked_meanwhile_gets_a_401_with_the_configured_scheme() {
    let stack = Stack::start_on(SETUP, &format!("auth: {{schemes: [basic]}}{ROUTES}"));
    let key = redacting_key(&stack);
    let feed = stack.upstream.feed();
    let request = stack.get("/order").key(&key).body_from(&feed);
    std::thread::scope(|scope| {
        let refusal = scope.spawn(|| request.refused(401, "key_revoked"));
        let quota = || stack.admin().get(&format!("{}/quota", key.path)).ok();
        wait_until("the request to be admitted", || {
            quota()["windows"][0]["used"] == 3
        });
        stack.keyward.revoke(&key);
        feed.send("{}");
        drop(feed);
        assert_eq!(
            refusal.join().unwrap().header("www-authenticate"),
            Some("Basic realm=\"keyward\"")
        );
    });
}

#[test]
fn an_upstreams_error_or_redirect_in_plain_text_keeps_its_status_and_headers() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = redacting_key(&stack);
    let answering = |path, status: u16| {
        let request = stack
            .get(path)
            .key(&key)
            .upstream_sets("status", &status.to_string());
        request
            .upstream_sets("content-type", "text/plain")
            .upstream_sets("retry-after", "7")
            .answers(status)
    };
    let limited = answering("/orders", 429);
    assert_omitted(&limited, "unshapeable");
    assert_eq!(limited.header("retry-after"), Some("7"));
    assert_eq!(bill(&stack, &key, 1), [json!(["denied", 1, 0])]);
    for (path, status) in [
        ("/orders", 302),
        ("/orders", 404),
        ("/orders", 503),
        ("/live", 429),
        ("/live", 307),
    ] {
        assert_omitted(&answering(path, status), "unshapeable");
    }
}

#[test]
fn a_success_that_was_still_held_back_when_its_client_left_is_not_billed() {
    let mut stack = Stack::start_on(SETUP, ROUTES);
    let key = redacting_key(&stack);
    let upstream = stack.use_raw_upstream();
    let mut client = TcpStream::connect(stack.envoy.port.addr).unwrap();
    let request = format!("GET /orders HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\n\r\n");
    client.write_all(request.as_bytes()).unwrap();
    let (mut server, _) = upstream.accept().unwrap();
    server.read_exact(&mut [0]).unwrap();
    let head = "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: 99";
    write!(server, "{head}\r\n\r\n{{").unwrap();

    std::thread::sleep(SECOND);
    drop(client);
    assert_eq!(bill(&stack, &key, 1), [json!(["rejected", 1, 0])]);
}
