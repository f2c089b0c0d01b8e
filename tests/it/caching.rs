//! A cache in front of Envoy never gives one caller's response to another.

use serde_json::json;

use super::SETUP;
use crate::harness::{Client, Key, Nginx, Request, Stack};

const CONFIG: &str = "
auth: {query_param: api_key}
routes:
  - {path: /open, access: public}
  - {path: /shared, cacheable: true}
  - {path: /stats, data_type: playerStats}
  - {path: '/{*rest}'}";
const WAYS_TO_ASK_FOR_CACHING: [(&str, &str); 4] = [
    ("cache-control", "max-age=60"),
    ("cache-control", "public, s-maxage=60"),
    ("expires", "Fri, 01 Jan 2100 00:00:00 GMT"),
    ("x-accel-expires", "60"),
];

#[test]
fn nginx_keeps_no_response_to_a_key_however_it_was_sent() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.workspace("globex", json!({}));
    let acme = stack.key(json!({}));
    let globex = stack.keyward.key_in("globex", json!({}));
    // As a CDN that goes by the path alone.
    let settings = "proxy_cache_valid any 1m; proxy_ignore_headers Vary; proxy_cache_key $uri;";
    let nginx = Nginx::caching(stack.envoy.port.addr, settings);
    let ways_to_send: [fn(&Client, &str, &Key) -> Request; 3] = [
        |client, path, key| client.get(path).key(key),
        |client, path, key| client.get(path).bearer(key),
        |client, path, key| client.get(&format!("{path}?api_key={key}")),
    ];
    for (way, with_key) in ways_to_send.iter().enumerate() {
        for (index, (name, value)) in WAYS_TO_ASK_FOR_CACHING.iter().enumerate() {
            let path = format!("/me/{way}/{index}");
            nginx.client.get(&path).refused(401, "key_missing");
            for (key, workspace) in [(&acme, "acme"), (&globex, "globex")] {
                let seen = with_key(&nginx.client, &path, key)
                    .upstream_sets(name, value)
                    .passes();
                assert_eq!(
                    seen.header("x-keyward-workspace"),
                    Some(workspace),
                    "{name}: {value}"
                );
            }
            nginx.client.get(&path).refused(401, "key_missing");
        }
    }
}

/// An nginx that caches every status by default, and ignores `Vary`.
fn start_eager_cache(stack: &Stack) -> Nginx {
    let settings = "proxy_cache_valid any 1m; proxy_ignore_headers Vary;";
    Nginx::caching(stack.envoy.port.addr, settings)
}

#[test]
fn nginx_keeps_no_shaped_response() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let nginx = start_eager_cache(&stack);
    let restricted = stack.key(json!({"historical_profile": "none"}));
    nginx
        .client
        .get("/stats")
        .key(&restricted)
        .upstream_sets("body", "[]")
        .upstream_sets("x-accel-expires", "60")
        .ok();
    nginx.client.get("/stats").refused(401, "key_missing");
}

#[test]
fn nginx_keeps_no_refusal_for_a_spent_quota() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let nginx = start_eager_cache(&stack);
    let spent = stack.key(json!({"limits": {"day": 1}}));
    stack.get("/shared").key(&spent).passes();
    nginx
        .client
        .get("/shared")
        .key(&spent)
        .refused(429, "rate_limited");
    nginx
        .client
        .get("/shared")
        .key(stack.key(json!({})))
        .passes();
}

#[test]
fn a_cacheable_or_public_route_is_cached_as_the_upstream_says() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let nginx = Nginx::caching(stack.envoy.port.addr, "");
    let key = stack.key(json!({}));
    for path in ["/shared", "/open"] {
        let get = || {
            nginx
                .client
                .get(path)
                .key(&key)
                .upstream_sets("cache-control", "max-age=60")
                .answers(200)
        };
        assert_eq!(get().header("x-cache"), Some("MISS"));
        assert_eq!(get().header("x-cache"), Some("HIT"));
    }
}

#[test]
fn an_override_does_not_put_a_personal_response_under_a_cacheable_path() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    let seen = stack
        .get("/shared")
        .key(&key)
        .header("x-original-url", "/me")
        .passes();
    assert_eq!(seen.header("x-original-url"), None);
    let response = stack.get("/shared?_method=POST").key(&key).answers(200);
    assert!(response.lists("cache-control", "private"));
}

#[test]
fn the_upstreams_cache_headers_reach_a_browser_but_not_a_cdn() {
    for mode in ["enforce", "shadow"] {
        let stack = Stack::start_on(
            SETUP,
            &CONFIG.replace("auth: {", &format!("auth: {{mode: {mode}, ")),
        );
        let request = stack
            .get("/x")
            .key(stack.key(json!({})))
            .upstream_sets("cache-control", "no-store");
        let response = request
            .upstream_sets("cdn-cache-control", "max-age=60")
            .upstream_sets("vary", "accept")
            .answers(200);
        assert!(response.lists("cache-control", "no-store"), "{response}");
        assert!(response.lists("cache-control", "private"), "{response}");
        for name in ["accept", "x-api-key", "authorization"] {
            assert!(response.lists("vary", name), "{response}");
        }
        assert_eq!(response.header("cdn-cache-control"), Some("no-store"));
        assert_eq!(response.header("surrogate-control"), None);
    }
}
