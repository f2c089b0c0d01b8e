//! Origins, and what a browser needs in order to read an answer.

use serde_json::json;

use super::SETUP;
use crate::harness::{Request, Response, Stack};

const APP: &str = "https://app.example.com";
const ROUTES: &str = "
routes:
  - {path: /open, access: public}
  - {path: /posts, methods: [GET, DELETE]}";

fn preflight(stack: &Stack, path: &str, method: &str) -> Request {
    stack
        .request("OPTIONS", path)
        .origin(APP)
        .header("access-control-request-method", method)
}

/// Asserts that a page on `APP` may read the response and its quota headers, without cookies.
#[track_caller]
fn assert_readable(response: &Response) {
    assert_eq!(
        response.header("access-control-allow-origin"),
        Some(APP),
        "{response}"
    );
    assert!(response.lists("vary", "origin"), "{response}");
    assert_ne!(
        response.header("access-control-allow-credentials"),
        Some("true"),
        "{response}"
    );
    for name in [
        "x-ratelimit-limit",
        "x-ratelimit-remaining",
        "x-ratelimit-reset",
        "retry-after",
    ] {
        assert!(
            response.lists("access-control-expose-headers", name),
            "{name}: {response}"
        );
    }
}

#[test]
fn origins_are_compared_by_scheme_host_and_port() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = stack.key(json!({
        "allowed_origins": [
            "*.example.com",
            "https://*.example.net",
            "http://localhost:3000",
            "shop.test",
        ],
    }));
    let call = || stack.get("/posts").key(&key);

    for origin in [
        "https://A.Example.com",
        "https://a.b.example.net",
        "http://localhost:3000",
        "https://shop.test",
        "https://shop.test:443",
    ] {
        call().origin(origin).passes();
    }
    for origin in [
        "https://example.com",
        "https://notexample.com",
        "https://example.com.other.test",
        "https://a.example.com@other.test",
        "https://a.example.com:8443",
        "http://shop.test",
        "http://localhost:3001",
        "null",
    ] {
        call().origin(origin).refused(403, "origin_not_allowed");
    }
}

#[test]
fn the_referer_stands_in_only_for_a_missing_origin() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = stack.key(json!({"allowed_origins": ["shop.test"]}));
    let call = || stack.get("/posts").key(&key);

    call().refused(403, "origin_not_allowed");
    call()
        .header("referer", "https://shop.test/cart?x=1")
        .passes();
    call()
        .header("referer", "https://other.test/https://shop.test")
        .refused(403, "origin_not_allowed");
    call()
        .origin("null")
        .header("referer", "https://shop.test/")
        .refused(403, "origin_not_allowed");
}

#[test]
fn a_key_without_allowed_origins_passes_from_any_origin() {
    let stack = Stack::start_on(SETUP, ROUTES);
    stack
        .get("/posts")
        .key(stack.key(json!({})))
        .origin("null")
        .passes();
}

#[test]
fn a_browser_preflights_for_free_and_can_read_every_answer() {
    for mode in ["service", "inline"] {
        let stack = Stack::start_on(SETUP, &format!("quota: {{mode: {mode}}}{ROUTES}"));
        let key = stack.key(json!({"allowed_origins": [APP], "limits": {"day": 1}}));

        let allowed = preflight(&stack, "/posts", "DELETE")
            .header("access-control-request-headers", "x-api-key, content-type")
            .answers(204);
        assert_eq!(allowed.header("access-control-allow-origin"), Some(APP));
        assert_eq!(allowed.header("access-control-allow-credentials"), None);
        assert!(
            allowed.lists("access-control-allow-methods", "DELETE"),
            "{allowed}"
        );
        assert!(
            allowed.lists("access-control-allow-headers", "x-api-key"),
            "{allowed}"
        );
        assert!(
            allowed.lists("access-control-allow-headers", "content-type"),
            "{allowed}"
        );
        preflight(&stack, "/posts", "GET").key(&key).answers(204);
        preflight(&stack, "/posts", "PUT").refused(403, "route_not_mapped");
        // Without the method that it asks about, this is an ordinary OPTIONS request.
        stack
            .request("OPTIONS", "/posts")
            .origin(APP)
            .refused(403, "route_not_mapped");

        let admitted = stack
            .get("/posts")
            .key(&key)
            .origin(APP)
            .upstream_sets("access-control-allow-origin", "*")
            .upstream_sets("access-control-allow-credentials", "true")
            .upstream_sets("vary", "Accept-Encoding")
            .answers(200);
        assert_readable(&admitted);
        assert!(admitted.lists("vary", "accept-encoding"), "{admitted}");
        let over_quota = stack.get("/posts").key(&key).origin(APP);
        assert_readable(&over_quota.refused(429, "rate_limited"));
        assert_readable(&stack.get("/posts").origin(APP).refused(401, "key_missing"));

        // CORS on a public route is the upstream's business.
        preflight(&stack, "/open", "GET").passes();
    }
}

#[test]
fn with_cors_pass_the_upstream_answers_for_itself() {
    let stack = Stack::start_on(SETUP, &format!("auth: {{cors: pass}}{ROUTES}"));
    let key = stack.key(json!({"allowed_origins": [APP]}));

    let seen = preflight(&stack, "/posts", "DELETE").passes();
    assert!(seen.identity_headers().is_empty());
    let admitted = stack
        .get("/posts")
        .key(&key)
        .origin(APP)
        .upstream_sets("access-control-allow-origin", "*")
        .answers(200);
    assert_eq!(admitted.header("access-control-allow-origin"), Some("*"));
    assert_eq!(admitted.header("access-control-expose-headers"), None);
    let refused = stack
        .get("/posts")
        .key(&key)
        .origin("https://other.test")
        .refused(403, "origin_not_allowed");
    assert_eq!(refused.header("access-control-allow-origin"), None);
}

#[test]
fn without_the_referer_fallback_only_an_origin_satisfies_a_domain_lock() {
    let stack = Stack::start_on(
        SETUP,
        "auth: {referer_fallback: false}\nroutes: [{path: /x}]",
    );
    let key = stack.key(json!({"allowed_origins": ["app.example.com"]}));
    stack
        .get("/x")
        .key(&key)
        .origin("https://app.example.com")
        .passes();
    stack
        .get("/x")
        .key(&key)
        .header("referer", "https://app.example.com/")
        .refused(403, "origin_not_allowed");
}
