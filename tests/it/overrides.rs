//! The upstream never acts on a method, a path or a host that was not authorized.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::json;

use super::SETUP;
use crate::harness::clock::HANG_TIMEOUT;
use crate::harness::{ACME, Key, Request, Stack, wait_until};
use crate::profiles::profile;

pub const ROUTES: &str = r#"
routes:
  - {path: "/pets/{id}", methods: [DELETE], permission: "pets:write", cost: 5}
  - {path: "/admin/{*rest}", permission: "ops:admin"}
  - {path: /report, cost: 9}
  - {path: "/w/{workspace}"}
  - {path: /form, methods: [POST], access: public}
  - {path: /stats, methods: [GET], data_type: playerStats}
  - {path: "/{*rest}", hosts: [internal.test], permission: "ops:admin"}
  - {path: "/{*rest}"}"#;
const FORM: &str = "application/x-www-form-urlencoded";

/// A POST that asks in each known way to be run as DELETE.
fn deletions(stack: &Stack, key: &Key) -> Vec<Request> {
    let post = |target| stack.request("POST", target).key(key);
    let multipart =
        "--b\r\nContent-Disposition: form-data; name=\"_method\"\r\n\r\ndelete\r\n--b--\r\n";
    vec![
        post("/pets/1").header("x-http-method-override", "DELETE"),
        post("/pets/1").header("x-http-method", "delete"),
        post("/pets/1")
            .header("x-method-override", "POST")
            .header("x-method-override", "DELETE"),
        post("/pets/1").header("x_http_method_override", "DELETE"),
        post("/pets/1?_method=DELETE"),
        post("/pets/1").body(FORM, "name=rex&_method=delete"),
        post("/pets/1").body(FORM, "\u{feff}_method=delete"),
        post("/pets/1").body("multipart/form-data; boundary=b", multipart),
    ]
}

#[test]
fn a_method_override_passes_only_as_that_method_and_at_its_cost() {
    for stack in Stack::in_both_encodings(SETUP, ROUTES) {
        for request in deletions(&stack, &stack.key(json!({}))) {
            let reason = request.refused(403, "insufficient_permissions").reason();
            assert_eq!(
                reason,
                "This request asks to be run as DELETE. This key lacks `pets:write`."
            );
        }
        let writer = stack.key(json!({"permissions": ["pets:write"], "limits": {"day": 100}}));
        let mut remaining = 100;
        for request in deletions(&stack, &writer) {
            remaining -= 5;
            assert_eq!(request.answers(200).quota(), (100, remaining));
        }
        let kept = deletions(&stack, &writer).remove(0).passes();
        assert_eq!(kept.header("x-http-method-override"), Some("DELETE"));
    }
}

#[test]
fn an_override_from_a_public_route_to_a_guarded_one_needs_a_key() {
    let stack = Stack::start_on(SETUP, ROUTES);
    stack
        .request("POST", "/form?_method=PUT")
        .refused(401, "key_missing");
    let plain = stack.key(json!({}));
    let seen = stack
        .request("POST", "/form?_method=PUT")
        .bearer(&plain)
        .passes();
    assert_eq!(seen.header("x-keyward-key-id"), Some(&*plain.id));
    assert_eq!(seen.header("authorization"), None);
}

#[test]
fn an_override_is_no_way_around_a_read_only_key() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let reader = stack.key(json!({"read_only": true}));
    stack
        .get("/x")
        .key(&reader)
        .header("x-http-method-override", "PUT")
        .refused(403, "read_only_key");
    let question = json!({"key_id": reader.id, "path": "/x?_method=PUT"});
    let explain = stack.admin().post(&format!("{ACME}/explain"), question);
    assert_eq!(explain.ok()["code"], "read_only_key");
}

#[test]
fn an_override_is_no_way_around_a_profile() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let redacting = profile(
        &stack,
        "historical",
        json!({"identity_redaction": {"playerId": true}}),
    );
    let partner = stack.key(json!({"historical_profile": redacting}));
    let read_as = |method| {
        let request = stack
            .request("POST", "/stats")
            .key(&partner)
            .header("x-http-method-override", method);
        request.upstream_sets("body", r#"[{"playerId":"p","n":1}]"#)
    };
    assert_eq!(read_as("GET").answers(200).body, r#"[{"n":1}]"#);
    read_as("HEAD").refused(403, "override_not_allowed");
}

#[test]
fn a_read_that_overrides_to_a_write_is_billed_as_that() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = stack.key(json!({"permissions": ["pets:write"]}));
    stack.get("/pets/1?_method=DELETE").key(&key).passes();
    wait_until("usage", || stack.keyward.total_requests(&key) == 1);
    let bill = &stack.admin().get(&format!("{ACME}/usage/billing")).ok()["items"][0];
    assert_eq!(bill["quota_bucket"], "tenant_write_requests");
    assert_eq!(bill["billable_units"], 5);
}

#[test]
fn a_header_that_names_another_path_or_host_stays_only_if_that_would_pass_too() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let plain = stack.key(json!({}));
    let admin = stack.key(json!({"permissions": ["ops:admin"]}));
    for (path, name, value) in [
        ("/x", "x-original-url", "/admin/users"),
        ("/x", "x_rewrite_url", "http://api.test/admin/users?a=b"),
        ("/x/admin/users", "script_name", "/x"),
        ("/x", "x-forwarded-host", "internal.test"),
        ("/x", "forwarded", "for=192.0.2.1;host=internal.test"),
    ] {
        let send_with = |key| stack.get(path).key(key).header(name, value).passes();
        assert_eq!(send_with(&plain).header(name), None);
        assert_eq!(send_with(&admin).header(name), Some(value));
    }
    for value in [
        "/report",
        "/w/globex",
        "/x/../admin",
        "/pets/1?_method=DELETE",
        "/x,/admin",
    ] {
        let seen = stack
            .get("/x")
            .key(&admin)
            .header("x-original-url", value)
            .passes();
        assert_eq!(seen.header("x-original-url"), None, "{value}");
    }
    let anonymous = stack
        .request("POST", "/form")
        .header("x-original-url", "/x")
        .passes();
    assert_eq!(anonymous.header("x-original-url"), None);
    // Each of the two would pass alone.
    let both = stack
        .request("POST", "/x?_method=DELETE")
        .key(&plain)
        .header("x-original-url", "/pets/1")
        .passes();
    assert_eq!(both.header("x-original-url"), None);
}

#[test]
fn a_preflight_that_is_passed_on_loses_its_override() {
    let stack = Stack::start_on(SETUP, &format!("auth: {{cors: pass}}{ROUTES}"));
    let preflight = stack
        .request("OPTIONS", "/pets/1?a=%41&_method=DELETE&b")
        .origin("https://app.test");
    let seen = preflight
        .header("access-control-request-method", "POST")
        .header("x-http-method", "DELETE")
        .passes();
    assert_eq!(seen.target, "/pets/1?a=%41&b");
    assert_eq!(seen.header("x-http-method"), None);
}

/// A form whose override lies past the part of a body that Envoy shows to Keyward.
pub fn large_form() -> String {
    format!("a={}&_method=DELETE", "x".repeat(3 << 20))
}

pub fn post_form(stack: &Stack, key: &Key, body: &str) -> Request {
    stack.request("POST", "/pets/1").key(key).body(FORM, body)
}

#[test]
fn by_default_a_large_form_passes_and_arrives_whole() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let form = large_form();
    let seen = post_form(&stack, &stack.key(json!({})), &form).passes();
    assert_eq!(seen.body_bytes, form.len());
}

#[test]
fn a_key_in_the_query_does_not_reach_the_upstream_in_a_proxys_copy_of_the_url() {
    let stack = Stack::start_on(SETUP, &format!("auth: {{query_param: key}}{ROUTES}"));
    let target = format!("/x?key={}", stack.key(json!({})));
    let seen = stack
        .get(&target)
        .header("x-original-uri", &target)
        .header("x-forwarded-host", "api.test")
        .passes();
    assert_eq!(seen.header("x-original-uri"), None);
    assert_eq!(seen.header("x-forwarded-host"), Some("api.test"));
}

#[test]
fn a_head_that_is_sent_on_as_get_must_pass_and_pay_as_that() {
    let stack = Stack::start_on(
        SETUP,
        "routes:
  - {path: /r, methods: HEAD, data_type: matchList, cost: 0}
  - {path: /r, permission: 'r:run', cost: 50}",
    );
    let head = |fields| {
        stack
            .request("HEAD", "/r")
            .key(stack.key(fields))
            .upstream_sets("body", "[]")
    };
    head(json!({"historical_profile": "none"})).answers(403);
    let entitled = head(
        json!({"historical_profile": "none", "permissions": ["r:run"], "limits": {"day": 60}}),
    );
    assert_eq!(entitled.answers(200).quota(), (60, 10));
}

/// Envoy calls such a body whole, since it has cut nothing off of what it has.
#[test]
fn a_form_is_not_taken_for_whole_while_more_of_it_may_come() {
    let config = format!("auth: {{body_overrides: [form]}}{ROUTES}");
    let stack = Stack::start_on(SETUP, &config);
    let key = stack.key(json!({}));
    let status_of = |rest: &str| {
        let mut client = TcpStream::connect(stack.envoy.port.addr).unwrap();
        let head = format!("host: a\r\nx-api-key: {key}\r\ncontent-type: {FORM}");
        write!(client, "POST /pets/1 HTTP/1.1\r\n{head}\r\n{rest}").unwrap();
        client.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
        BufReader::new(client).lines().next().unwrap().unwrap()
    };
    let chunk = |bytes| format!("{bytes:x}\r\n{}\r\n", "a".repeat(bytes));
    let chunked = "transfer-encoding: chunked\r\n\r\n";
    let upgrade = "connection: upgrade\r\nupgrade: websocket\r\n";

    let ended = format!("{chunked}{}{}", chunk(32_767), chunk(0));
    assert_eq!(status_of(&ended), "HTTP/1.1 200 OK");
    for unfinished in [
        format!("{chunked}{}", chunk(32_768)),
        format!("content-length: 32783\r\n\r\n{}", "a".repeat(32_768)),
        format!("{upgrade}content-length: 14\r\n\r\n"),
        format!("{upgrade}\r\n"),
    ] {
        let status = status_of(&unfinished);
        assert_eq!(status, "HTTP/1.1 403 Forbidden", "{unfinished:.70}");
    }
}
