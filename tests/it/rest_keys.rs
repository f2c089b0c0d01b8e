//! The REST API: a key from creation to revocation.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{Keyward, sha256_hex};
use crate::rest::list;

const KEYS: &str = "/v1/workspaces/acme/keys";

fn start() -> Keyward {
    let keyward = Keyward::start_on(SETUP, "use_cases: {data_api: true, live_events: false}");
    keyward.workspace("acme", json!({"limits": {"hour": 100}, "max_keys": 1}));
    keyward
}

fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

#[test]
fn the_secret_is_shown_once() {
    let keyward = start();
    let admin = &keyward.admin;

    let response = admin
        .post(KEYS, json!({"name": "CI", "expires_in": "30d"}))
        .answers(201);
    assert_eq!(response.header("cache-control"), Some("no-store"));
    let mut created = response.json();
    let [secret, warning] =
        ["key", "warning"].map(|field| created.as_object_mut().unwrap().remove(field).unwrap());
    let secret = secret.as_str().unwrap();
    assert!(warning.is_string());
    // 32 bytes are 43 characters of base62, and the checksum is six more.
    let random = secret.strip_prefix("kw_sk_").unwrap();
    assert!(
        random.len() == 49 && random.bytes().all(|byte| byte.is_ascii_alphanumeric()),
        "{secret}"
    );
    let prefix = created["prefix"].as_str().unwrap();
    assert!(secret.starts_with(prefix) && prefix.len() < 20, "{prefix}");

    assert_eq!(
        admin
            .get(&format!("{KEYS}/{}", created["id"].as_str().unwrap()))
            .ok(),
        created
    );
    assert_eq!(admin.get(KEYS).ok()["items"], json!([created]));
    assert!(
        !created.to_string().contains(secret) && !created.to_string().contains(&sha256_hex(secret))
    );
}

#[test]
fn a_new_key_has_the_defaults_of_its_type() {
    let keyward = start();
    let admin = &keyward.admin;

    let created = admin
        .post(KEYS, json!({"name": "CI", "expires_in": "30d"}))
        .created();
    let defaults = json!({
        "type": "secret",
        "status": "active",
        "read_only": false,
        "org_wide": false,
        "role": null,
        "permissions": [],
        "use_cases": {"data_api": true, "live_events": false},
        "allowed_ips": [],
        "allowed_origins": [],
        "redirect_uris": [],
        "metadata": {},
        "last_used_at": null,
        "revoked_at": null,
    });
    for (field, value) in defaults.as_object().unwrap() {
        assert_eq!(created.get(field), Some(value), "{field}");
    }
    let lifetime = time(&created["expires_at"]).duration_since(time(&created["created_at"]));
    assert!(
        (lifetime - SignedDuration::from_hours(30 * 24)).abs() <= SignedDuration::from_secs(1),
        "{lifetime}"
    );

    let publishable = admin
        .post(KEYS, json!({"name": "Web", "type": "publishable"}))
        .created();
    assert!(publishable["key"].as_str().unwrap().starts_with("kw_pk_"));
    assert_eq!(publishable["read_only"], true);
    assert_eq!(publishable["expires_at"], Value::Null);
}

#[test]
fn keys_are_listed_edited_and_revoked() {
    let keyward = start();
    let admin = &keyward.admin;

    // The plan allows one key, but the admin token is not bound by that.
    let [key, ..] = ["a", "b", "c", "d", "e"]
        .map(|name| keyward.key_in("acme", json!({"name": name, "role": "viewer"})));
    assert_eq!(list(admin, KEYS, "name"), ["e", "d", "c", "b", "a"]);

    admin
        .get(&format!("{KEYS}?cursor=nonsense"))
        .invalid(&["cursor"]);

    let edited = admin.patch(&key.path, json!({"name": "renamed"})).ok();
    assert_eq!([&edited["name"], &edited["role"]], ["renamed", "viewer"]);
    let fixed =
        json!({"type": "publishable", "expires_in": "1y", "org_wide": true, "status": "active"});
    admin
        .patch(&key.path, fixed)
        .invalid(&["type", "expires_in", "org_wide", "status"]);

    let revoked = keyward.revoke(&key);
    assert_eq!(revoked["status"], "revoked");
    assert!(
        time(&revoked["revoked_at"]) >= time(&revoked["created_at"])
            && !revoked["revoked_by"].is_null()
    );
    assert_eq!(keyward.revoke(&key), revoked);
    assert_eq!(
        admin.get(&format!("{KEYS}?status=revoked")).ok()["items"],
        json!([revoked])
    );
    assert_eq!(
        admin.get(&format!("{KEYS}?status=active")).ok()["items"]
            .as_array()
            .unwrap()
            .len(),
        4
    );
}

#[test]
fn a_key_is_not_found_through_another_workspace() {
    let keyward = start();
    let admin = &keyward.admin;
    keyward.workspace("globex", json!({}));
    let key = keyward.key_in("acme", json!({}));

    assert!(list(admin, "/v1/workspaces/globex/keys", "name").is_empty());
    for path in [
        key.path.replace("acme", "globex"),
        format!("{KEYS}/nonesuch"),
    ] {
        admin.get(&path).refused(404, "not_found");
        admin
            .get(&format!("{path}/usage"))
            .refused(404, "not_found");
        admin
            .patch(&path, json!({"name": "mine"}))
            .refused(404, "not_found");
        admin
            .request("POST", &format!("{path}/revoke"))
            .refused(404, "not_found");
    }

    assert_eq!(admin.get(&key.path).ok()["status"], "active");
}

#[test]
fn every_bad_field_is_named() {
    let keyward = start();
    let many = |count: usize, prefix: &str| {
        (0..count)
            .map(|n| format!("{prefix}{n}"))
            .collect::<Vec<_>>()
    };
    let much_metadata: Value = many(17, "m").into_iter().map(|name| (name, "v")).collect();

    keyward.admin.post(KEYS, json!({})).invalid(&["name"]);
    let cases: Vec<(Value, &[&str])> = vec![
        (json!({"name": ""}), &["name"]),
        (
            json!({"name": "n".repeat(101), "description": "d".repeat(501)}),
            &["name", "description"],
        ),
        (json!({"name": "a\u{0}b"}), &["name"]),
        (
            json!({"type": "master", "read_only": "yes", "id": "mine", "scope": 1}),
            &["type", "read_only", "id", "scope"],
        ),
        (
            json!({"permissions": ["fine:*", "a b", "blog*", "*", "p".repeat(129)]}),
            &[
                "permissions[1]",
                "permissions[2]",
                "permissions[3]",
                "permissions[4]",
            ],
        ),
        (json!({"permissions": many(257, "p")}), &["permissions"]),
        (
            json!({"type": "publishable", "permissions": ["admin"]}),
            &["permissions[0]"],
        ),
        (json!({"type": "publishable", "role": "owner"}), &["role"]),
        (json!({"role": "nonesuch"}), &["role"]),
        (
            json!({"use_cases": {"nonesuch": true}}),
            &["use_cases.nonesuch"],
        ),
        (
            json!({"allowed_ips": ["10.0.0.0/8", "::1", "10.0.0.0/33"]}),
            &["allowed_ips[2]"],
        ),
        (
            json!({"allowed_origins": ["https://a.test/path", "https://a.*.test"]}),
            &["allowed_origins[0]", "allowed_origins[1]"],
        ),
        (
            json!({"redirect_uris": many(257, "https://a.test/")}),
            &["redirect_uris"],
        ),
        (json!({"expires_in": "soon"}), &["expires_in"]),
        (json!({"expires_in": "99999999999999999d"}), &["expires_in"]),
        (
            json!({"expires_at": "2001-01-01T00:00:00Z"}),
            &["expires_at"],
        ),
        (json!({"limits": {"hour": 101}}), &["limits.hour"]),
        (json!({"metadata": much_metadata}), &["metadata"]),
        // Errors in the form and errors that depend on the workspace come in one answer.
        (
            json!({"name": "", "role": "nonesuch", "limits": {"hour": 101}}),
            &["name", "role", "limits.hour"],
        ),
    ];
    for (mut fields, paths) in cases {
        fields
            .as_object_mut()
            .unwrap()
            .entry("name")
            .or_insert("fine".into());
        keyward.admin.post(KEYS, fields).invalid(paths);
    }
    let both = json!({"name": "fine", "expires_in": "1y", "expires_at": "2999-01-01T00:00:00Z"});
    keyward
        .admin
        .post(KEYS, both)
        .refused(400, "validation_failed");
    assert!(list(&keyward.admin, KEYS, "id").is_empty());
}
