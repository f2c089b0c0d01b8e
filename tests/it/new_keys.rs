//! `key_formats` and `key_defaults`: what a new key looks like, and what it starts with.

use serde_json::json;

use crate::harness::{ACME, Stack};

const FORMATS: &str = r#"
key_formats: {secret: "sk_{workspace}_", publishable: pk_}
routes: [{path: /open, access: public}, {path: /ingest, site: {require_api_key: tag}}, {path: "/{*rest}"}]"#;

#[test]
fn new_and_rotated_keys_have_the_whole_configured_prefix() {
    let stack = Stack::start(FORMATS);
    for (r#type, prefix) in [("secret", "sk_acme_"), ("publishable", "pk_")] {
        let key = stack.key(json!({"type": r#type}));
        let rotated = stack.admin().request("POST", &format!("{}/rotate", key.path)).ok();
        let secret = rotated["key"].as_str().unwrap();
        assert_eq!([&key.secret, secret].map(|text| text.strip_prefix(prefix).map(str::len)), [Some(49); 2]);
        assert_eq!(rotated["prefix"], secret[..prefix.len() + 4]);
        assert_eq!(rotated["warning"], "Store this key now. It cannot be shown again.");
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
    assert_eq!(stack.get("/open").bearer(&stray).passes().header("authorization"), None);
    let look_alike = format!("sk_acme_{}", "a".repeat(49));
    assert!(stack.get("/open").bearer(&look_alike).passes().mentions(&look_alike));

    stack.get(&format!("/keys/{stray}")).key(&key).passes();
    stack.billed_for(1);
    assert_eq!(stack.keyward.query("SELECT coalesce(path, '-') FROM usage_requests"), ["-"]);
}
