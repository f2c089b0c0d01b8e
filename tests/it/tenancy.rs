//! Binding a request to the key's organization, workspace and sites, and sites as credentials.

use serde_json::json;

use super::SETUP;
use crate::harness::{ACME, Response, Stack, sha256_hex};

const CONFIG: &str = r#"
routes:
  - {path: "/orgs/{org}"}
  - {path: "/workspaces/{workspace}"}
  - {path: "/sites/{site}"}
  - {path: "/workspaces/{workspace}/sites/{site}"}
  - {path: /require, permission: "ingest:write", site: {require_api_key: require}}
  - {path: /none, permission: "ingest:write", site: {require_api_key: none}}
  - {path: /tag, permission: "ingest:write", site: {require_api_key: tag}}
  - {path: /plain}"#;

/// `acme` owns the site `shop`, and `globex` owns `blog`.
fn two_tenants() -> Stack {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack
        .keyward
        .workspace("globex", json!({"limits": {"day": 2}}));
    stack.keyward.site("acme", "shop");
    stack.keyward.site("globex", "blog");
    stack
}

#[test]
fn another_tenants_names_look_like_missing_ones() {
    let stack = two_tenants();
    let key = stack.key(json!({"permissions": ["admin"]}));
    let wording = |response: Response, name| response.reason().replace(name, "");

    stack.get("/orgs/default").key(&key).passes();
    stack
        .get("/orgs/initech")
        .key(&key)
        .refused(404, "not_found");
    stack.get("/workspaces/acme").key(&key).passes();
    assert_eq!(
        stack
            .get("/sites/%73hop")
            .key(&key)
            .passes()
            .header("x-keyward-site"),
        Some("shop")
    );
    for (collection, foreign) in [("workspaces", "globex"), ("sites", "blog")] {
        let [foreign, missing] = [foreign, "nowhere"].map(|name| {
            wording(
                stack
                    .get(&format!("/{collection}/{name}"))
                    .key(&key)
                    .refused(404, "not_found"),
                name,
            )
        });
        assert_eq!(foreign, missing);
    }

    stack
        .admin()
        .delete(&format!("{ACME}/sites/shop"))
        .answers(204);
    stack.get("/sites/shop").key(&key).refused(404, "not_found");
}

#[test]
fn an_org_wide_key_reaches_its_neighbours_on_its_own_quota() {
    let stack = two_tenants();
    let key = stack.key(json!({"org_wide": true, "limits": {"day": 10}}));

    assert_eq!(
        stack
            .get("/plain")
            .key(&key)
            .passes()
            .header("x-keyward-workspace"),
        Some("acme")
    );
    for path in [
        "/workspaces/globex",
        "/sites/blog",
        "/workspaces/globex/sites/blog",
    ] {
        assert_eq!(
            stack
                .get(path)
                .key(&key)
                .passes()
                .header("x-keyward-workspace"),
            Some("globex")
        );
    }
    assert_eq!(
        stack.get("/sites/blog").key(&key).answers(200).quota(),
        (10, 5)
    );
    for path in [
        "/workspaces/nowhere",
        "/sites/nowhere",
        "/workspaces/globex/sites/shop",
        "/orgs/initech",
    ] {
        stack.get(path).key(&key).refused(404, "not_found");
    }
}

#[test]
fn a_key_must_name_one_site_of_its_own_workspace() {
    let stack = two_tenants();
    let key = stack.key(json!({"permissions": ["ingest:write"]}));

    for path in ["/require", "/tag"] {
        let seen = stack
            .get(path)
            .key(&key)
            .header("x-site-id", "shop")
            .passes();
        assert_eq!(seen.header("x-keyward-auth"), Some("key"));
        assert_eq!(seen.header("x-keyward-site"), Some("shop"));
        stack
            .get(path)
            .bearer(&key)
            .header("x-site-id", "shop")
            .passes();
        stack.get(path).key(&key).refused(400, "site_required");
        stack
            .get(path)
            .key(&key)
            .header("x-site-id", "blog")
            .refused(404, "not_found");
        stack
            .get(path)
            .key(&key)
            .header("x-site-id", "shop")
            .header("x-site-id", "blog")
            .refused(404, "not_found");
        stack
            .get(path)
            .header("x-site-id", "shop")
            .refused(401, "key_missing");
    }
}

#[test]
fn a_site_id_is_a_credential_only_where_the_route_allows_it() {
    let stack = two_tenants();
    let key = stack.key(json!({"permissions": ["ingest:write"]}));

    for path in ["/none", "/tag"] {
        let seen = stack.get(path).bearer("shop").passes();
        assert_eq!(seen.header("x-keyward-auth"), Some("site"));
        assert_eq!(seen.header("x-keyward-site"), Some("shop"));
        assert_eq!(seen.header("x-keyward-workspace"), Some("acme"));
        assert_eq!(seen.header("x-keyward-permissions"), Some("ingest:write"));
        assert_eq!(seen.header("x-keyward-key-id"), None);
        stack
            .get(path)
            .bearer("nowhere")
            .refused(401, "key_invalid");
    }
    stack.get("/none").refused(401, "key_missing");
    stack
        .get("/none")
        .bearer(&key)
        .header("x-site-id", "shop")
        .refused(401, "key_invalid");
    for path in ["/require", "/plain", "/sites/shop"] {
        stack
            .get(path)
            .bearer("shop")
            .header("x-site-id", "shop")
            .refused(401, "key_invalid");
    }
}

#[test]
fn a_site_that_requires_a_key_stops_being_a_credential_at_once() {
    let stack = two_tenants();
    let key = stack.key(json!({"permissions": ["ingest:write"]}));
    stack.get("/none").bearer("shop").passes();
    stack.get("/tag").bearer("shop").passes();

    stack
        .admin()
        .patch(&format!("{ACME}/sites/shop"), json!({"require_key": true}))
        .ok();
    stack
        .get("/none")
        .bearer("shop")
        .refused(401, "key_invalid");
    stack.get("/tag").bearer("shop").refused(401, "key_invalid");
    stack
        .get("/tag")
        .key(&key)
        .header("x-site-id", "shop")
        .passes();
}

#[test]
fn each_site_has_the_plans_limits_to_itself_from_the_moment_that_it_exists() {
    let stack = two_tenants();
    stack
        .get("/none")
        .bearer("wiki")
        .refused(401, "key_invalid");
    stack.keyward.site("globex", "wiki");
    for site in ["blog", "wiki"] {
        assert_eq!(stack.get("/none").bearer(site).answers(200).quota(), (2, 1));
        assert_eq!(stack.get("/tag").bearer(site).answers(200).quota(), (2, 0));
        stack.get("/none").bearer(site).refused(429, "rate_limited");
    }
}

#[test]
fn a_site_id_imported_as_a_key_takes_nothing_from_its_site() {
    let config = "routes: [{path: /x}, {path: /events, site: {require_api_key: tag}}]";
    let stack = Stack::start_on(SETUP, config);
    stack.keyward.site("acme", "shop");
    stack.keyward.workspace("globex", json!({}));
    let keys = ["shop", "legacy"].map(|secret| json!({"name": "k", "sha256": sha256_hex(secret)}));
    stack
        .admin()
        .post("/v1/workspaces/globex/keys/import", json!({"keys": keys}))
        .ok();

    stack.get("/x").bearer("shop").passes();
    assert_eq!(
        stack
            .get("/events")
            .bearer("shop")
            .passes()
            .header("x-keyward-workspace"),
        Some("acme")
    );
    stack
        .get("/events")
        .bearer("legacy")
        .refused(400, "site_required");
}
