//! `auth.mode`: rolling Keyward out in front of an upstream that still checks keys itself.

use serde_json::json;

use super::SETUP;
use crate::harness::Stack;
use crate::identity::forge_identity;

const ROUTES: &str = r#"routes: [{path: /x}, {path: /guarded, permission: "never:granted"}]"#;

#[test]
fn shadow_mode_lets_all_through_and_vouches_only_for_what_would_pass() {
    let stack = Stack::start_on(
        SETUP,
        &format!("auth: {{mode: shadow, query_param: api_key}}\n{ROUTES}"),
    );
    let key = stack.key(json!({"limits": {"day": 3}}));

    let seen = forge_identity(stack.get("/x").key(&key)).passes();
    assert_eq!(seen.header("x-keyward-workspace"), Some("acme"));
    assert_eq!(seen.header("x-api-key"), Some(key.secret.as_str()));
    assert!(!seen.mentions("forged"), "{seen:?}");
    let target = format!("/x?api_key={key}");
    assert_eq!(stack.get(&target).passes().target, target);
    let response = stack
        .get("/x")
        .key(&key)
        .origin("https://app.example.com")
        .answers(200);
    assert_eq!(response.header("access-control-allow-origin"), None);

    for (request, code) in [
        (stack.get("/x"), "key_missing"),
        (stack.get("/x").key("unknown"), "key_invalid"),
        (stack.get("/guarded").key(&key), "insufficient_permissions"),
        (stack.get("/unmapped").key(&key), "route_not_mapped"),
        (stack.get("/a/../x").key(&key), "ambiguous_path"),
        (stack.get("/x").key(&key), "rate_limited"),
    ] {
        let seen = forge_identity(request).passes();
        assert!(seen.identity_headers().is_empty(), "{code}: {seen:?}");
        stack.keyward.logged(code);
    }
    stack
        .request("OPTIONS", "/x")
        .origin("https://a.test")
        .header("access-control-request-method", "GET")
        .passes();
}

#[test]
fn off_checks_nothing_and_still_strips_forged_identity() {
    let stack = Stack::start_on(SETUP, &format!("auth: {{mode: off}}\n{ROUTES}"));
    let key = stack.key(json!({"limits": {"day": 1}}));

    for path in ["/x", "/x", "/guarded", "/unmapped"] {
        for request in [stack.get(path), stack.get(path).key(&key)] {
            let seen = forge_identity(request).passes();
            assert!(seen.identity_headers().is_empty(), "{seen:?}");
        }
    }
}

#[test]
fn shadow_mode_logs_where_a_request_without_a_route_went_and_no_key() {
    let stack = Stack::start_on(
        SETUP,
        "auth: {mode: shadow, query_param: key}
keys: [{id: s, workspace: w, token: opensesame}]
routes: [{path: /x}]",
    );
    let key = stack.key(json!({}));
    let target = format!("/orders/7/{key}/hunter2/opensesame/a%0Ab?key=swordfish&card=4111");
    let sent = stack
        .delete(&target)
        .header("host", "api.example.com")
        .key("hunter2")
        .answers(200);
    let line = stack
        .keyward
        .logged(sent.header("x-keyward-request").unwrap());
    let expected = concat!(
        r#"code=route_not_mapped status=403 method="DELETE" host="api.example.com" "#,
        r#"path="/orders/7/***/***/***/a\nb""#
    );
    assert!(line.ends_with(expected), "{line}");
}
