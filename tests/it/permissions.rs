//! What a known key may do, and the order in which it is told no.

use serde_json::json;

use super::SETUP;
use crate::harness::{ACME, Key, Stack};

const BLOG_ROUTES: &str = r#"routes:
  - {path: /delete, permission: "blog:posts.delete"}
  - {path: /blogroll, permission: "blogroll:read"}
  - {path: /both, permission: ["blog:posts.read", "billing:read"]}
  - {path: /blog, service: blog}"#;

#[test]
fn a_key_passes_with_the_permission_a_wildcard_or_the_service_that_a_route_needs() {
    let stack = Stack::start_on(SETUP, BLOG_ROUTES);
    // The key's permissions, the request, and whether it is allowed.
    let cases: &[(&[&str], &str, &str, bool)] = &[
        (&[], "GET", "/delete", false),
        (&["blog:posts.delete"], "GET", "/delete", true),
        (&["blog:posts"], "GET", "/delete", false),
        (&["blog:*"], "GET", "/delete", true),
        (&["blog:posts.*"], "GET", "/delete", true),
        (&["blog:pages.*"], "GET", "/delete", false),
        (&["blog:*"], "GET", "/blogroll", false),
        (&["admin"], "GET", "/both", true),
        (&["blog:*"], "GET", "/both", false),
        (&["blog:*", "billing:read"], "GET", "/both", true),
        (&["blog:posts.read"], "GET", "/blog", true),
        (&["blog:posts.read"], "OPTIONS", "/blog", true),
        (&["blogroll:read"], "GET", "/blog", false),
        (&["blog:posts.read", "blog:read"], "POST", "/blog", false),
        (&["blog:posts.read", "shop:write"], "POST", "/blog", false),
        (&["blog:posts.write"], "POST", "/blog", true),
        (&["blog:*"], "DELETE", "/blog", true),
        (&["admin"], "POST", "/blog", true),
    ];
    for &(permissions, method, path, allowed) in cases {
        println!("a key with {permissions:?}");
        let request = stack
            .request(method, path)
            .key(stack.key(json!({"permissions": permissions})));
        if allowed {
            request.passes();
        } else {
            request.refused(403, "insufficient_permissions");
        }
    }
}

#[test]
fn a_refusal_names_only_the_permissions_that_the_key_lacks() {
    let stack = Stack::start_on(SETUP, BLOG_ROUTES);
    let key = stack.key(json!({"permissions": ["blog:posts.read"]}));
    let reason = stack
        .get("/both")
        .key(&key)
        .refused(403, "insufficient_permissions")
        .reason();
    assert!(reason.contains("billing:read"), "{reason}");
    assert!(!reason.contains("blog:posts.read"), "{reason}");
}

const ROLE_ROUTES: &str = r#"routes:
  - {path: /proxy, permission: ["proxy:write", "extra:read"]}
  - {path: /edit, permission: "posts:edit"}
  - {path: "/sites/{site}/purge", permission: "cache:purge"}"#;

#[test]
fn a_built_in_role_adds_to_a_keys_own_permissions() {
    let stack = Stack::start_on(SETUP, ROLE_ROUTES);
    for (role, status) in [
        ("owner", 200),
        ("admin", 200),
        ("developer", 200),
        ("member", 200),
        ("viewer", 403),
    ] {
        stack
            .get("/proxy")
            .key(stack.key(json!({"role": role, "permissions": ["extra:read"]})))
            .answers(status);
    }
    // The role called admin is not the permission called admin.
    stack
        .get("/edit")
        .key(stack.key(json!({"role": "admin"})))
        .refused(403, "insufficient_permissions");
}

#[test]
fn a_custom_role_grants_by_site_and_an_edit_reaches_warm_keys() {
    let stack = Stack::start_on(SETUP, ROLE_ROUTES);
    stack.keyward.site("acme", "staging");
    stack.keyward.site("acme", "live");
    let editor = format!("{ACME}/roles/editor");
    let grants = json!([{"sites": ["staging"], "permissions": ["cache:purge"]}]);
    stack
        .admin()
        .put(
            &editor,
            json!({"permissions": ["posts:edit"], "grants": grants}),
        )
        .ok();
    let key = stack.key(json!({"role": "editor"}));
    stack.get("/edit").key(&key).passes();
    stack.get("/sites/staging/purge").key(&key).passes();
    stack
        .get("/sites/live/purge")
        .key(&key)
        .refused(403, "insufficient_permissions");

    stack.admin().put(&editor, json!({"permissions": []})).ok();
    stack
        .get("/edit")
        .key(&key)
        .refused(403, "insufficient_permissions");
    stack
        .admin()
        .patch(&key.path, json!({"permissions": ["posts:*"]}))
        .ok();
    stack.get("/edit").key(&key).passes();
}

const RESTRICTED_ROUTES: &str = r#"use_cases: {data_api: true, live_events: false}
routes:
  - {path: /data, use_case: data_api}
  - {path: /events, use_case: [data_api, live_events]}
  - {path: /search, allow_read_only: true}
  - {path: /openai, require_headers: [authorization, X-Project]}
  - {path: /authorize, redirect_uri_param: redirect_uri}"#;

/// The tests of these routes use the permission `admin`, to show that it is no way around them.
fn admin_key(stack: &Stack) -> Key {
    stack.key(json!({
        "permissions": ["admin"],
        "redirect_uris": ["https://app.example.com/done"],
    }))
}

#[test]
fn a_key_needs_every_use_case_of_the_route() {
    let stack = Stack::start_on(SETUP, RESTRICTED_ROUTES);
    let key = admin_key(&stack);

    stack.get("/data").key(&key).passes();
    stack
        .get("/events")
        .key(&key)
        .refused(403, "use_case_not_allowed");
    stack
        .get("/events")
        .key(stack.key(json!({"use_cases": {"live_events": true}})))
        .passes();
    let opted_out = stack.key(json!({"use_cases": {"data_api": false, "live_events": true}}));
    stack
        .get("/events")
        .key(&opted_out)
        .refused(403, "use_case_not_allowed");
}

#[test]
fn a_read_only_key_writes_only_where_the_route_allows_it() {
    let stack = Stack::start_on(SETUP, RESTRICTED_ROUTES);
    for fields in [
        json!({"read_only": true, "permissions": ["admin"]}),
        json!({"type": "publishable"}),
    ] {
        let reader = stack.key(fields);
        for method in ["GET", "HEAD", "OPTIONS"] {
            stack.request(method, "/data").key(&reader).answers(200);
        }
        for method in ["POST", "PUT", "PATCH", "DELETE", "PROPFIND"] {
            stack
                .request(method, "/data")
                .key(&reader)
                .refused(403, "read_only_key");
        }
        stack.request("POST", "/search").key(&reader).passes();
    }
}

#[test]
fn a_required_header_must_be_there_and_reaches_the_upstream() {
    let stack = Stack::start_on(SETUP, RESTRICTED_ROUTES);
    let key = admin_key(&stack);
    let seen = stack
        .get("/openai")
        .key(&key)
        .bearer("sk-provider")
        .header("x-project", "p")
        .passes();
    assert_eq!(seen.header("authorization"), Some("Bearer sk-provider"));
    assert_eq!(seen.header("x-project"), Some("p"));
    stack
        .get("/openai")
        .key(&key)
        .bearer("sk-provider")
        .refused(403, "header_required");
    // A header that carried the key is removed, so it cannot be the one that the upstream needs.
    stack
        .get("/openai")
        .bearer(&key)
        .header("x-project", "p")
        .refused(403, "header_required");
}

#[test]
fn a_redirect_uri_must_be_given_once_and_be_one_of_the_keys() {
    let stack = Stack::start_on(SETUP, RESTRICTED_ROUTES);
    let key = admin_key(&stack);
    let good = "redirect_uri=https%3A%2F%2Fapp.example.com%2Fdone";
    stack
        .get(&format!("/authorize?state=1&{good}"))
        .key(&key)
        .passes();
    for query in [
        "state=1",
        "redirect_uri=https://elsewhere.example/done",
        &format!("{good}/more"),
        &format!("{good}&{good}"),
        &format!("{good}&redirect%5Furi=https://elsewhere.example"),
    ] {
        stack
            .get(&format!("/authorize?{query}"))
            .key(&key)
            .refused(403, "redirect_uri_not_allowed");
    }
    let without_redirect_uris = stack.key(json!({}));
    stack
        .get(&format!("/authorize?{good}"))
        .key(&without_redirect_uris)
        .refused(403, "redirect_uri_not_allowed");
}

#[test]
fn the_first_failing_check_answers() {
    let stack = Stack::start_on(
        SETUP,
        r#"use_cases: {exports: false}
routes:
  - path: "/{site}"
    use_case: exports
    permission: "export:run"
    require_headers: [x-job]
    redirect_uri_param: to"#,
    );
    let all_wrong = json!({
        "allowed_ips": ["203.0.113.1"],
        "allowed_origins": ["app.example.com"],
        "read_only": true,
    });
    let key = stack.key(all_wrong.clone());
    let revoked = stack.key(all_wrong);
    let call = || stack.request("POST", "/shop?to=https://app.example.com/done");
    let edit = |change| stack.admin().patch(&key.path, change).ok();

    stack.get("/no/../route").refused(400, "ambiguous_path");
    stack.get("/no/route").refused(403, "route_not_mapped");
    call().refused(401, "key_missing");
    call().key("unknown").refused(401, "key_invalid");
    stack.keyward.revoke(&revoked);
    call().key(&revoked).refused(401, "key_revoked");

    call().key(&key).refused(403, "ip_not_allowed");
    edit(json!({"allowed_ips": []}));
    call().key(&key).refused(403, "origin_not_allowed");
    edit(json!({"allowed_origins": []}));
    call().key(&key).refused(404, "not_found");
    stack.keyward.site("acme", "shop");
    call().key(&key).refused(403, "use_case_not_allowed");
    edit(json!({"use_cases": {"exports": true}}));
    call().key(&key).refused(403, "read_only_key");
    edit(json!({"read_only": false}));
    call().key(&key).refused(403, "insufficient_permissions");
    edit(json!({"permissions": ["export:run"]}));
    call().key(&key).refused(403, "header_required");
    call()
        .key(&key)
        .header("x-job", "1")
        .refused(403, "redirect_uri_not_allowed");
    edit(json!({"redirect_uris": ["https://app.example.com/done"]}));
    call().key(&key).header("x-job", "1").passes();
}
