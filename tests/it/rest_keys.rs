//! The REST API: a key from creation to revocation.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::DATABASE;
use crate::harness::{ACME, Keyward, sha256_hex};
use crate::rest::list;

fn keyward() -> (Keyward, String) {
    let keyward = Keyward::start_on(DATABASE, "use_cases: {data_api: true, live_events: false}");
    keyward.workspace("acme", json!({"limits": {"hour": 100}, "max_keys": 1}));
    (keyward, format!("{ACME}/keys"))
}

fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

#[test]
fn the_secret_is_shown_once() {
    let (keyward, keys) = keyward();
    let admin = &keyward.admin;

    let response = admin
        .post(&keys, json!({"name": "CI", "expires_in": "30d"}))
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

    let defaults = json!({
        "type": "secret", "status": "active", "read_only": false, "org_wide": false, "role": null, "permissions": [],
        "use_cases": {"data_api": true, "live_events": false}, "allowed_ips": [], "allowed_origins": [],
        "redirect_uris": [], "metadata": {}, "last_used_at": null, "revoked_at": null,
    });
    for (field, value) in defaults.as_object().unwrap() {
        assert_eq!(created.get(field), Some(value), "{field}");
    }
    let lifetime = time(&created["expires_at"]).duration_since(time(&created["created_at"]));
    assert!(
        (lifetime - SignedDuration::from_hours(30 * 24)).abs() <= SignedDuration::from_secs(1),
        "{lifetime}"
    );

    assert_eq!(
        admin
            .get(&format!("{keys}/{}", created["id"].as_str().unwrap()))
            .ok(),
        created
    );
    assert_eq!(admin.get(&keys).ok()["items"], json!([created]));
    assert!(
        !created.to_string().contains(secret) && !created.to_string().contains(&sha256_hex(secret))
    );

    let publishable = admin
        .post(&keys, json!({"name": "Web", "type": "publishable"}))
        .created();
    assert!(publishable["key"].as_str().unwrap().starts_with("kw_pk_"));
    assert_eq!(
        (&publishable["read_only"], &publishable["expires_at"]),
        (&json!(true), &Value::Null)
    );
}

#[test]
fn keys_are_listed_edited_and_revoked_within_their_workspace() {
    let (keyward, keys) = keyward();
    let admin = &keyward.admin;
    keyward.workspace("globex", json!({}));

    // The plan allows one key, but the admin token is not bound by that.
    let [key, ..] = ["a", "b", "c", "d", "e"]
        .map(|name| keyward.key_in("acme", json!({"name": name, "role": "viewer"})));
    assert_eq!(list(admin, &keys, "name"), ["e", "d", "c", "b", "a"]);
    assert!(list(admin, "/v1/workspaces/globex/keys", "name").is_empty());
    admin
        .get(&format!("{keys}?cursor=nonsense"))
        .invalid(&["cursor"]);

    for path in [
        key.path.replace("acme", "globex"),
        format!("{keys}/nonesuch"),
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
        admin.get(&format!("{keys}?status=revoked")).ok()["items"],
        json!([revoked])
    );
    assert_eq!(
        admin.get(&format!("{keys}?status=active")).ok()["items"]
            .as_array()
            .unwrap()
            .len(),
        4
    );
}

#[test]
fn every_bad_field_is_named() {
    let (keyward, keys) = keyward();
    let many = |count: usize, prefix: &str| {
        (0..count)
            .map(|n| format!("{prefix}{n}"))
            .collect::<Vec<_>>()
    };
    let much_metadata: Value = many(17, "m").into_iter().map(|name| (name, "v")).collect();

    keyward.admin.post(&keys, json!({})).invalid(&["name"]);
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
        // Faults of form, and those that take the workspace to see, come in one answer.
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
        keyward.admin.post(&keys, fields).invalid(paths);
    }
    let both = json!({"name": "fine", "expires_in": "1y", "expires_at": "2999-01-01T00:00:00Z"});
    keyward
        .admin
        .post(&keys, both)
        .refused(400, "validation_failed");
    assert!(list(&keyward.admin, &keys, "id").is_empty());
}
