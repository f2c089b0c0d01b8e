//! Which route a request matches, and paths that could mean two things.

use serde_json::json;

use super::SETUP;
use crate::harness::Stack;

const ROUTES: &str = r#"routes:
  - {path: /health, access: public}
  - {path: "/posts/{id}", methods: [DELETE], permission: "posts.delete"}
  - {path: "/posts/{id}", methods: [GET], access: public}
  - {path: "/docs/{*rest}", access: public}
  - {path: /docs/private}
  - {path: /hosted, hosts: [api.example.com, "*.example.org"], access: public}"#;

#[test]
fn the_first_route_that_matches_the_path_wins() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = stack.key(json!({}));

    for path in [
        "/health",
        "/health/",
        "/health?x=/y",
        "/%68ealth",
        "/posts/1",
        "/docs",
        "/docs/",
        "/docs/a/b",
    ] {
        assert_eq!(stack.get(path).passes().target, path);
    }
    stack.get("/docs/private").passes();
    for path in [
        "/",
        "/healthy",
        "/health/x",
        "/HEALTH",
        "/posts",
        "/posts/",
        "/posts/1/2",
        "/docsx",
    ] {
        stack.get(path).key(&key).refused(403, "route_not_mapped");
    }
}

#[test]
fn a_route_with_methods_matches_only_those_and_get_includes_head() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = stack.key(json!({}));
    stack.request("HEAD", "/posts/1").answers(200);
    stack.delete("/posts/1").refused(401, "key_missing");
    stack
        .request("PUT", "/posts/1")
        .key(&key)
        .refused(403, "route_not_mapped");
    stack.request("PROPFIND", "/health").passes();
}

#[test]
fn a_route_with_hosts_matches_only_those() {
    let stack = Stack::start_on(SETUP, ROUTES);
    for host in [
        "api.example.com",
        "API.Example.com:8443",
        "eu.example.org",
        "a.b.example.org",
    ] {
        stack.get("/hosted").header("host", host).passes();
    }
    for host in [
        "example.com",
        "example.org",
        "notexample.org",
        "api.example.com.other.test",
        "[::1]:80",
    ] {
        stack
            .get("/hosted")
            .header("host", host)
            .refused(403, "route_not_mapped");
    }
}

#[test]
fn no_spelling_of_a_path_reaches_a_laxer_route() {
    let stack = Stack::start_on(
        SETUP,
        r#"routes:
  - {path: "/public/{*rest}", access: public}
  - {path: "/admin/{*rest}", permission: "site:admin"}
  - {path: "/projects/{*rest}"}
  - {path: "/{*rest}"}"#,
    );
    let key = stack.key(json!({}));

    let dot_segments = [
        "/public/../admin",
        "/public/%2e%2e/admin",
        "/public/.%2E/admin",
        "/public/%252e%252e/admin",
        "/public/..;/admin",
        "/public/..%2fadmin",
        "/public/..%5cadmin",
        r"/public/..\admin",
        "/public/./x",
        "/public/x/..",
    ];
    let another_route_once_folded = [
        "/ADMIN/x",
        "/%41dmin/x",
        "/admin;v=1/x",
        "//admin/x",
        r"/admin\x",
        "/admin%2Fx",
        "/admin%5cx",
        "/admin%252Fx",
    ];
    for path in dot_segments.into_iter().chain(another_route_once_folded) {
        stack.get(path).refused(400, "ambiguous_path");
        stack.get(path).key(&key).refused(400, "ambiguous_path");
    }

    stack.get("/publicx").refused(401, "key_missing");
    stack
        .get("/%61dmin/x")
        .key(&key)
        .refused(403, "insufficient_permissions");

    // Every reading of these stays under one route, so they go through, untouched.
    for path in [
        "/projects/a%2Fb",
        "/projects/A;v=1",
        "/projects//a",
        "/projects/a..b/.git",
        "/projects/a?to=../admin",
    ] {
        assert_eq!(stack.get(path).key(&key).passes().target, path);
    }
}

#[test]
fn an_escaped_slash_passes_where_both_readings_have_the_same_rules() {
    let stack = Stack::start_on(
        SETUP,
        r#"routes:
  - {path: "/projects/{id}/hooks", permission: "hooks:read"}
  - {path: "/projects/{id}/issues"}
  - {path: "/projects/{*rest}"}"#,
    );
    let key = stack.key(json!({"permissions": ["hooks:read"]}));
    let issues = "/projects/team%2Fapp/issues";
    assert_eq!(stack.get(issues).key(&key).passes().target, issues);
    stack
        .get("/projects/team%2Fapp/hooks")
        .key(&key)
        .refused(400, "ambiguous_path");
}

const SUFFIX_ROUTES: &str = r#"routes:
  - {path: "/jobs/{id}:cancel", permission: "jobs:cancel"}
  - {path: "/jobs/{id}"}
  - {path: "/exports/{workspace}.json"}"#;

#[test]
fn text_may_follow_a_parameter_and_has_one_spelling() {
    let stack = Stack::start_on(SETUP, SUFFIX_ROUTES);
    let key = stack.key(json!({}));
    stack.get("/jobs/7").key(&key).passes();
    stack
        .get("/jobs/7:cancel")
        .key(&key)
        .refused(403, "insufficient_permissions");
    stack
        .get("/jobs/7:cancel")
        .key(stack.key(json!({"permissions": ["jobs:cancel"]})))
        .passes();
    for path in [
        "/jobs/7%3Acancel",
        "/jobs/7%253acancel",
        "/jobs/7:CANCEL",
        "/jobs/7:cancel;x",
        "/jobs/7:cancel%0A",
        "/jobs/7:cancel%2F",
    ] {
        stack.get(path).key(&key).refused(400, "ambiguous_path");
    }
}

#[test]
fn a_parameter_with_text_after_it_is_still_bound_to_the_keys_tenant() {
    let stack = Stack::start_on(SETUP, SUFFIX_ROUTES);
    let key = stack.key(json!({}));
    stack.get("/exports/acme%2Ejson").key(&key).passes();
    stack
        .get("/exports/other.json")
        .key(&key)
        .refused(404, "not_found");
    stack
        .get("/exports/.json")
        .key(&key)
        .refused(403, "route_not_mapped");
}

#[test]
fn any_unbinds_one_parameter_and_no_other() {
    let stack = Stack::start_on(
        SETUP,
        r#"routes: [{path: "/orgs/{org:any}/spaces/{workspace}"}]"#,
    );
    let key = stack.key(json!({}));
    let seen = stack.get("/orgs/rust-lang/spaces/acme").key(&key).passes();
    assert_eq!(seen.header("x-keyward-org"), Some("default"));
    stack
        .get("/orgs/rust-lang/spaces/other")
        .key(&key)
        .refused(404, "not_found");
}

#[test]
fn without_routes_everything_is_refused_and_start_up_says_so() {
    let stack = Stack::start_on(SETUP, "routes: []");
    stack
        .get("/")
        .key(stack.key(json!({"permissions": ["admin"]})))
        .refused(403, "route_not_mapped");
    stack.keyward.logged("no routes");
}
