//! The REST API: who may call, and plans, workspaces, sites and roles.

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{ADMIN_TOKEN, Client, Keyward};

/// Follows the cursors of a list, two items at a time, and returns one field of each item.
pub fn list(client: &Client, path: &str, field: &str) -> Vec<Value> {
    let mut values = Vec::new();
    let mut cursor = String::new();
    loop {
        let page = client.get(&format!("{path}?limit=2{cursor}")).ok();
        let items = page["items"].as_array().unwrap();
        assert!(items.len() <= 2 && values.len() < 100, "{page}");
        values.extend(items.iter().map(|item| item[field].clone()));
        match page.get("next_cursor").unwrap().as_str() {
            Some(next) => cursor = format!("&cursor={next}"),
            None => return values,
        }
    }
}

#[test]
fn a_caller_needs_the_admin_token() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let stranger = Client::new(keyward.addr("admin"));

    stranger.get("/v1/workspaces").refused(401, "key_missing");
    stranger
        .post("/v1/workspaces", json!({"slug": "!"}))
        .refused(401, "key_missing");
    for token in ["wrong", &ADMIN_TOKEN[1..], &format!("{ADMIN_TOKEN}x")] {
        stranger
            .with_bearer(token)
            .get("/v1/workspaces")
            .refused(401, "key_invalid");
    }
}

#[test]
fn a_malformed_request_gets_a_problem_and_changes_nothing() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let admin = &keyward.admin;

    for path in [
        "/v1/nothing",
        "/v1/workspaces/nowhere",
        "/v1/workspaces/NOT%20A%20SLUG",
        "/v1/workspaces/nowhere/keys",
    ] {
        admin.get(path).refused(404, "not_found");
    }
    admin
        .delete("/v1/workspaces")
        .refused(405, "method_not_allowed");
    for body in [&b""[..], b"{", b"[]", b"\xff", &[b'['; 10_000]] {
        admin
            .request("POST", "/v1/workspaces")
            .json(body)
            .refused(400, "validation_failed");
    }
    for query in ["limit=0", "limit=501", "limit=many"] {
        admin
            .get(&format!("/v1/workspaces?{query}"))
            .invalid(&["limit"]);
    }
    assert_eq!(
        admin.get("/v1/workspaces").ok(),
        json!({"items": [], "next_cursor": null})
    );
}

#[test]
fn the_default_plan_is_there_from_the_start_and_can_be_changed() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let admin = &keyward.admin;

    let default = admin.get("/v1/plans/default").ok();
    assert_eq!(default["limits"], json!({"minute": 60, "hour": 1000}));
    assert_eq!(default["shared_limits"], json!({}));
    assert_eq!(default["max_keys"], 3);
    assert_eq!(default["max_subscribers"], 100);
    assert_eq!(default["algorithm"], "fixed");
    assert_eq!(default["mode"], "enforce");
    assert_eq!(
        admin
            .put("/v1/plans/default", json!({"limits": {"day": 5}}))
            .ok()["limits"],
        json!({"day": 5})
    );
}

#[test]
fn a_plan_is_created_and_is_deleted_only_when_nobody_is_on_it() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let admin = &keyward.admin;

    let fields = json!({"limits": {"second": 10}, "algorithm": "sliding"});
    let pro = admin.put("/v1/plans/pro", fields).ok();
    assert_eq!(pro["algorithm"], "sliding");
    assert_eq!(pro["max_keys"], Value::Null);
    assert_eq!(admin.get("/v1/plans/pro").ok(), pro);
    assert_eq!(list(admin, "/v1/plans", "name"), ["default", "pro"]);

    admin
        .post(
            "/v1/workspaces",
            json!({"slug": "acme", "name": "Acme", "plan": "pro"}),
        )
        .created();
    admin.delete("/v1/plans/pro").refused(409, "in_use");
    admin.delete("/v1/plans/default").refused(409, "in_use");
    admin
        .patch("/v1/workspaces/acme", json!({"plan": null}))
        .ok();
    admin.delete("/v1/plans/pro").answers(204);
    admin.delete("/v1/plans/pro").refused(404, "not_found");
}

#[test]
fn a_bad_plan_is_named_field_by_field_and_not_stored() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let admin = &keyward.admin;

    let bad = json!({
        "limits": {"hour": -1, "year": 1},
        "shared_limits": {"day": "ten"},
        "algorithm": "leaky",
        "tier": 1,
    });
    admin.put("/v1/plans/bad", bad).invalid(&[
        "limits.hour",
        "limits.year",
        "shared_limits.day",
        "algorithm",
        "tier",
    ]);
    admin.get("/v1/plans/bad").refused(404, "not_found");
}

#[test]
fn workspaces_are_created_edited_listed_and_deleted() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let admin = &keyward.admin;
    let create = |fields| admin.post("/v1/workspaces", fields);

    let acme = create(json!({"slug": "acme", "name": "  Acme Ltd "})).created();
    assert_eq!(
        [&acme["slug"], &acme["name"], &acme["org"]],
        ["acme", "Acme Ltd", "default"]
    );
    assert_eq!(admin.get("/v1/workspaces/acme").ok(), acme);
    create(json!({"slug": "acme", "name": "Again"})).refused(409, "slug_taken");

    let edited = admin
        .patch("/v1/workspaces/acme", json!({"key_prefix": "acme"}))
        .ok();
    assert_eq!(
        [&edited["name"], &edited["key_prefix"]],
        ["Acme Ltd", "acme"]
    );
    assert!(
        keyward
            .key_in("acme", json!({}))
            .secret
            .starts_with("acme_sk_")
    );
    admin
        .patch("/v1/workspaces/acme", json!({"slug": "other"}))
        .invalid(&["slug"]);

    for slug in ["b", "c", "d", "e"] {
        create(json!({"slug": slug, "name": "é".repeat(128)})).created();
    }
    admin.delete("/v1/workspaces/c").answers(204);
    admin.delete("/v1/workspaces/c").refused(404, "not_found");
    assert_eq!(
        list(admin, "/v1/workspaces", "slug"),
        ["acme", "b", "d", "e"]
    );
}

#[test]
fn a_bad_workspace_is_named_field_by_field() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let create = |fields| keyward.admin.post("/v1/workspaces", fields);

    create(json!({})).invalid(&["slug", "name"]);
    for slug in ["", "Acme", "1st", "a_b", &"a".repeat(65)] {
        create(json!({"slug": slug, "name": "Fine"})).invalid(&["slug"]);
    }
    for name in ["  ", "two\nlines", &"é".repeat(129)] {
        create(json!({"slug": "fine", "name": name})).invalid(&["name"]);
    }
    create(json!({"slug": "fine", "name": "Fine", "plan": "nonesuch"})).invalid(&["plan"]);
    create(json!({"slug": "fine", "name": "Fine", "org": "nonesuch"})).invalid(&["org"]);
    create(json!({"slug": 7, "name": "Fine", "max_keys": -1, "colour": "red"}))
        .invalid(&["slug", "max_keys", "colour"]);

    assert!(list(&keyward.admin, "/v1/workspaces", "slug").is_empty());
}

fn start_with_acme_and_globex() -> Keyward {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    keyward.workspace("acme", json!({}));
    keyward.workspace("globex", json!({}));
    keyward
}

#[test]
fn a_site_belongs_to_one_workspace_under_a_fixed_id() {
    let keyward = start_with_acme_and_globex();
    let admin = &keyward.admin;

    let shop = admin
        .post(
            "/v1/workspaces/acme/sites",
            json!({"id": "Shop_1", "name": "Shop"}),
        )
        .created();
    assert_eq!(shop["require_key"], false);
    assert_eq!(admin.get("/v1/workspaces/acme/sites/Shop_1").ok(), shop);
    assert_eq!(list(admin, "/v1/workspaces/acme/sites", "id"), ["Shop_1"]);
    admin
        .post(
            "/v1/workspaces/globex/sites",
            json!({"id": "Shop_1", "name": "Mine"}),
        )
        .refused(409, "site_id_taken");
    admin
        .get("/v1/workspaces/globex/sites/Shop_1")
        .refused(404, "not_found");
    admin
        .delete("/v1/workspaces/globex/sites/Shop_1")
        .refused(404, "not_found");
    let bad = json!({"id": "a b", "name": "Fine", "require_key": "yes"});
    admin
        .post("/v1/workspaces/acme/sites", bad)
        .invalid(&["id", "require_key"]);
    admin
        .patch("/v1/workspaces/acme/sites/Shop_1", json!({"id": "other"}))
        .invalid(&["id"]);
}

#[test]
fn a_role_belongs_to_one_workspace_and_is_deleted_only_when_unused() {
    let keyward = start_with_acme_and_globex();
    let admin = &keyward.admin;

    let editor = "/v1/workspaces/acme/roles/editor";
    admin
        .put(editor, json!({"permissions": ["posts:*", "not valid"]}))
        .invalid(&["permissions[1]"]);
    assert_eq!(
        admin.put(editor, json!({"permissions": ["posts:*"]})).ok()["permissions"],
        json!(["posts:*"])
    );
    admin
        .post(
            "/v1/workspaces/globex/keys",
            json!({"name": "k", "role": "editor"}),
        )
        .invalid(&["role"]);
    let key = keyward.key_in("acme", json!({"role": "editor"}));
    admin.delete(editor).refused(409, "in_use");
    admin.patch(&key.path, json!({"role": null})).ok();
    admin.delete(editor).answers(204);
    admin
        .put(
            "/v1/workspaces/acme/roles/viewer",
            json!({"permissions": ["admin"]}),
        )
        .refused(400, "validation_failed");
}
