//! `key_formats` and `key_defaults`: what a new key looks like, and what it starts with.

mod example;
mod form;
mod rotation;
mod unused_features;

use serde_json::{Value, json};

use crate::harness::{ACME, ADMIN_TOKEN, Stack, Visitor, sha256_hex};

const FORMATS: &str = r#"
key_formats: {secret: "sk_{workspace}_", publishable: pk_}
routes:
  - {path: /open, access: public}
  - {path: /ingest, site: {require_api_key: tag}}
  - {path: "/{*rest}"}"#;

#[test]
fn new_and_rotated_keys_have_the_whole_configured_prefix() {
    let stack = Stack::start(FORMATS);
    for (key_type, prefix) in [("secret", "sk_acme_"), ("publishable", "pk_")] {
        let key = stack.key(json!({"type": key_type}));
        let rotated = stack
            .admin()
            .request("POST", &format!("{}/rotate", key.path))
            .ok();
        let secret = rotated["key"].as_str().unwrap();
        for issued in [&key.secret, secret] {
            assert_eq!(issued.strip_prefix(prefix).map(str::len), Some(49));
        }
        assert_eq!(rotated["prefix"], secret[..prefix.len() + 4]);
        assert_eq!(
            rotated["warning"],
            "Store this key now. It cannot be shown again."
        );
        stack.get("/x").key(secret).passes();
    }
}

#[test]
fn a_workspaces_own_prefix_comes_first() {
    let stack = Stack::start(FORMATS);
    stack.admin().patch(ACME, json!({"key_prefix": "own"})).ok();
    assert!(stack.key(json!({})).secret.starts_with("own_sk_"));
}

#[test]
fn a_stray_key_in_any_format_is_known_by_its_checksum() {
    let stack = Stack::start(FORMATS);
    let [key, stray] = [(); 2].map(|()| stack.key(json!({})));
    let seen = stack.get("/open").bearer(&stray).passes();
    assert_eq!(seen.header("authorization"), None);
    let look_alike = format!("sk_acme_{}", "a".repeat(49));
    let seen = stack.get("/open").bearer(&look_alike).passes();
    assert!(seen.mentions(&look_alike));

    stack.get(&format!("/keys/{stray}")).key(&key).passes();
    stack.billed_for(1);
    let stored_paths = "SELECT coalesce(path, '-') FROM usage_requests";
    assert_eq!(stack.keyward.query(stored_paths), ["-"]);
}

const DEFAULTS: &str = r#"
key_defaults:
  read_only: true
  expires_in: 45d
  permissions: ["shop:read"]
  limits: {day: 2000000}
  use_cases: {live_events: true}
routes: [{path: /x, permission: "shop:read"}]"#;

fn newest_key(stack: &Stack) -> Value {
    stack.admin().get(&format!("{ACME}/keys")).ok()["items"][0].clone()
}

fn lifetime_in_days(key: &Value) -> Option<i64> {
    let seconds = |field: &str| {
        let time: jiff::Timestamp = key[field].as_str()?.parse().unwrap();
        Some(time.as_second())
    };
    Some((seconds("expires_at")? - seconds("created_at")?) / 86_400)
}

#[track_caller]
fn assert_has_the_defaults(key: &Value) {
    assert_eq!(key["read_only"], true);
    assert_eq!(key["permissions"], json!(["shop:read"]));
    assert_eq!(lifetime_in_days(key), Some(45));
    assert_eq!(key["use_cases"]["live_events"], true);
    assert_eq!(
        key["limits"],
        json!({"day": 1_000_000}),
        "the plan's is lower"
    );
}

#[test]
fn a_new_key_gets_the_defaults() {
    let stack = Stack::start(DEFAULTS);
    let key = stack.key(json!({}));
    assert_has_the_defaults(&newest_key(&stack));
    stack.get("/x").key(&key).passes();
    stack.delete("/x").key(&key).refused(403, "read_only_key");
}

#[test]
fn the_consoles_form_starts_with_the_defaults() {
    let stack = Stack::start(DEFAULTS);
    Visitor::sign_in(&stack.keyward, ADMIN_TOKEN)
        .submit("/console/w/acme/keys/new", &[("name", "a")])
        .answers(200);
    assert_has_the_defaults(&newest_key(&stack));
}

#[test]
fn a_given_field_beats_its_default_even_if_it_is_empty() {
    let stack = Stack::start(DEFAULTS);
    for never in [json!("never"), Value::Null] {
        stack.key(
            json!({"read_only": false, "expires_in": never, "permissions": [], "limits": null}),
        );
        let key = newest_key(&stack);
        assert_eq!(key["read_only"], false);
        assert_eq!(key["permissions"], json!([]));
        assert_eq!(key["limits"], json!({}));
        assert_eq!(lifetime_in_days(&key), None);
    }
    stack.key(json!({"expires_at": "2090-01-01T00:00:00Z"}));
    assert_eq!(newest_key(&stack)["expires_at"], "2090-01-01T00:00:00Z");
}

#[test]
fn the_cli_can_leave_a_default_out() {
    let stack = Stack::start(DEFAULTS);
    let shell = stack.keyward.shell();
    shell.run(
        "keys create -w acme --name a --clear permissions --read-only=false",
        0,
    );
    let key = newest_key(&stack);
    assert_eq!(key["permissions"], json!([]));
    assert_eq!(key["read_only"], false);
    assert_eq!(lifetime_in_days(&key), Some(45));
}

#[test]
fn a_default_lifetime_is_cut_to_the_organizations_longest() {
    let stack = Stack::start(DEFAULTS);
    stack
        .admin()
        .patch("/v1/orgs/default", json!({"max_key_lifetime_days": 7}))
        .ok();
    stack.key(json!({}));
    assert_eq!(lifetime_in_days(&newest_key(&stack)), Some(7));
}

#[test]
fn an_imported_key_gets_no_defaults() {
    let stack = Stack::start(DEFAULTS);
    let row = json!({"name": "old", "sha256": sha256_hex("a-key-in-circulation")});
    stack
        .admin()
        .post(&format!("{ACME}/keys/import"), json!({"keys": [row]}))
        .ok();
    let key = newest_key(&stack);
    assert_eq!(key["read_only"], false);
    assert_eq!(lifetime_in_days(&key), None);
}

#[test]
fn defaults_give_a_managing_key_nothing_that_it_lacks() {
    let stack = Stack::start(DEFAULTS);
    let manager = stack
        .key(json!({"permissions": ["keys:manage"], "read_only": false, "expires_in": "never"}));
    let request = stack
        .admin()
        .with_bearer(&manager.secret)
        .post(&format!("{ACME}/keys"), json!({"name": "a"}));
    request.refused(403, "insufficient_permissions");
}

#[test]
fn a_default_that_the_workspace_lacks_is_named() {
    let stack = Stack::start("key_defaults: {role: support, live_profile: partners}\nroutes: []");
    stack
        .admin()
        .post(&format!("{ACME}/keys"), json!({"name": "a"}))
        .invalid(&["role", "live_profile"]);
    stack.key(json!({"role": null, "live_profile": "team"}));
}
