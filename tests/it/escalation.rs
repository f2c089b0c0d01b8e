//! Nobody hands out, or takes hold of, more than they have.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{ACME, Client, Issuer, Key, Keyward, Request, sha256_hex, start_with_tenants};

const KEYS: &str = "/v1/workspaces/acme/keys";

fn start(config: &str) -> Keyward {
    start_with_tenants(SETUP, &Issuer::start(), config)
}

/// A caller of the REST API with a new key of `acme`.
fn caller(keyward: &Keyward, fields: Value) -> Client {
    keyward.client_with_key("acme", fields)
}

fn named(mut fields: Value) -> Value {
    fields["name"] = "k".into();
    fields
}

#[track_caller]
fn denied(request: Request) {
    request.refused(403, "insufficient_permissions");
}

/// A server, and a key that manages keys. It holds `blog:posts.*` and only the use case `common`.
fn start_with_manager() -> (Keyward, Key) {
    let keyward = start("use_cases: {common: true, withheld: true, special: false}");
    let fields = json!({
        "permissions": ["keys:manage", "blog:posts.*"],
        "use_cases": {"withheld": false},
    });
    let key = keyward.key_in("acme", fields);
    (keyward, key)
}

#[test]
fn a_key_makes_a_weaker_one_that_lacks_the_use_cases_which_it_lacks() {
    let (keyward, own) = start_with_manager();
    let manager = keyward.admin.with_bearer(&own.secret);

    let weaker = named(json!({"permissions": ["blog:posts.read", "keys:manage"]}));
    let made = manager.post(KEYS, weaker).created();
    assert_eq!(
        made["use_cases"],
        json!({"common": true, "special": false, "withheld": false})
    );
    assert_eq!(made["created_by"], format!("key:{}", own.id));
}

#[test]
fn a_key_neither_makes_nor_touches_a_stronger_one() {
    let (keyward, own) = start_with_manager();
    let manager = keyward.admin.with_bearer(&own.secret);
    keyward.site("acme", "shop");
    let grants = json!({"grants": [{"sites": ["shop"], "permissions": ["shop:write"]}]});
    keyward
        .admin
        .put(&format!("{ACME}/roles/clerk"), grants)
        .ok();
    let weaker = named(json!({"permissions": ["blog:posts.read", "keys:manage"]}));
    let weaker = Key::issued("acme", &manager.post(KEYS, weaker).created());

    for mut stronger in [
        json!({"permissions": ["admin"]}),
        json!({"permissions": ["blog:*"]}),
        json!({"role": "viewer"}),
        json!({"role": "clerk"}),
        json!({"org_wide": true}),
        json!({"use_cases": {"special": true}}),
        json!({"use_cases": {"withheld": true}}),
    ] {
        denied(manager.post(KEYS, named(stronger.clone())));
        let mut row = named(stronger.clone());
        row["sha256"] = sha256_hex("legacy").into();
        denied(manager.post(&format!("{KEYS}/import"), json!({"keys": [row]})));
        if stronger.get("org_wide").is_none() {
            denied(manager.patch(&weaker.path, stronger.clone()));
        }

        stronger
            .as_object_mut()
            .unwrap()
            .entry("use_cases")
            .or_insert(json!({"withheld": false}));
        let key = keyward.key_in("acme", stronger);
        denied(manager.patch(&key.path, json!({"permissions": [], "role": null})));
        denied(manager.delete(&key.path));
        denied(manager.delete(&format!("{}/previous-secret", key.path)));
        denied(manager.post("/v1/keys/revoke", json!({"key": key.secret})));
        for step in ["rotate", "revoke", "restore"] {
            denied(manager.request("POST", &format!("{}/{step}", key.path)));
        }
    }
    denied(manager.patch(&own.path, json!({"name": "mine"})));
}

#[test]
fn a_key_does_not_delete_a_subscriber_who_has_a_stronger_one() {
    let (keyward, own) = start_with_manager();
    let manager = keyward.admin.with_bearer(&own.secret);

    manager
        .put(&format!("{ACME}/subscribers/s"), json!({}))
        .ok();
    keyward.key_in(
        "acme",
        json!({"subscriber": "s", "permissions": ["shop:read"]}),
    );
    denied(manager.delete(&format!("{ACME}/subscribers/s")));
}

/// An admin whose key expires in 30 days, and works only from 127.0.0.0/24.
fn confined_admin(keyward: &Keyward) -> Client {
    let fields = json!({
        "permissions": ["admin"],
        "expires_in": "30d",
        "allowed_ips": ["127.0.0.0/24"],
    });
    caller(keyward, fields)
}

#[test]
fn a_managing_key_does_not_escape_its_makers_life_or_addresses() {
    let keyward = start("");
    let confined = confined_admin(&keyward);
    let managing = |expires_in, ips| {
        named(json!({"role": "owner", "expires_in": expires_in, "allowed_ips": ips}))
    };

    let made = confined
        .post(KEYS, managing("7d", json!(["127.0.0.1"])))
        .created();
    denied(confined.post(KEYS, managing("never", json!(["127.0.0.1"]))));
    denied(confined.post(KEYS, managing("7d", json!(["127.0.0.0/23"]))));
    denied(confined.post(KEYS, managing("7d", json!([]))));
    denied(confined.patch(
        &format!("{KEYS}/{}", made["id"].as_str().unwrap()),
        json!({"allowed_ips": []}),
    ));
    let unconfined = keyward.key_in("acme", json!({"role": "owner"}));
    denied(confined.request("POST", &format!("{}/rotate", unconfined.path)));
}

#[test]
fn a_confined_admin_does_not_escape_in_two_steps_through_a_plain_key_or_its_role() {
    let keyward = start("");
    let confined = confined_admin(&keyward);
    let role = format!("{ACME}/roles/plain");
    confined.put(&role, json!({})).ok();
    let plain = confined
        .post(KEYS, named(json!({"role": "plain"})))
        .created();
    denied(confined.patch(
        &format!("{KEYS}/{}", plain["id"].as_str().unwrap()),
        json!({"permissions": ["keys:*"]}),
    ));
    denied(confined.put(&role, json!({"permissions": ["keys:manage"]})));
}

#[test]
fn a_secret_that_was_rotated_out_does_not_rotate_its_key_during_the_overlap() {
    let keyward = start("");
    let key = keyward.key_in("acme", json!({"role": "owner"}));
    let rotate = format!("{}/rotate", key.path);
    keyward
        .admin
        .post(&rotate, json!({"overlap_seconds": 600}))
        .ok();

    let with_old_secret = keyward.admin.with_bearer(&key.secret);
    denied(with_old_secret.request("POST", &rotate));
}

#[test]
fn no_write_leaves_a_managing_key_that_outlasts_the_caller_or_works_from_further() {
    let keyward = start("");
    for mut fields in [
        json!({"expires_in": "1h"}),
        json!({"allowed_ips": ["127.0.0.1"]}),
    ] {
        fields["permissions"] = json!(["keys:manage"]);
        let confined = caller(&keyward, fields);
        let lasting = keyward.key_in("acme", json!({"permissions": ["keys:manage"]}));
        let step = |name: &str| confined.request("POST", &format!("{}/{name}", lasting.path));

        step("revoke").ok();
        denied(step("restore"));
        denied(step("rotate"));
        denied(confined.patch(&lasting.path, json!({"name": "mine"})));
        keyward
            .admin
            .with_bearer(&lasting.secret)
            .get(KEYS)
            .refused(401, "key_revoked");
        confined.delete(&lasting.path).answers(204);

        let plain = keyward.key_in("acme", json!({}));
        keyward.revoke(&plain);
        confined
            .request("POST", &format!("{}/restore", plain.path))
            .ok();
    }
}

#[test]
fn deleting_a_profile_is_an_edit_of_the_keys_that_have_it() {
    let keyward = start("");
    let profiles = format!("{ACME}/profiles/historical");
    let made = keyward
        .admin
        .post(
            &profiles,
            json!({"name": "p", "profile": {"version": 1, "enabled": false}}),
        )
        .created();
    keyward.key_in(
        "acme",
        json!({"role": "owner", "historical_profile": made["id"]}),
    );
    let confined = caller(
        &keyward,
        json!({"permissions": ["admin"], "expires_in": "1h"}),
    );
    denied(confined.delete(&format!(
        "{profiles}/{}?force=true",
        made["id"].as_str().unwrap()
    )));
}

#[test]
fn only_an_org_wide_admin_strengthens_an_org_wide_keys_role() {
    let keyward = start("");
    let role = format!("{ACME}/roles/wide");
    keyward.admin.put(&role, json!({})).ok();
    keyward.key_in("acme", json!({"role": "wide", "org_wide": true}));
    denied(
        caller(&keyward, json!({"permissions": ["admin"]}))
            .put(&role, json!({"permissions": ["admin"]})),
    );

    let wide = caller(
        &keyward,
        json!({"permissions": ["admin"], "org_wide": true}),
    );
    wide.put(&role, json!({"permissions": ["admin"]})).ok();
    wide.post("/v1/workspaces/labs/keys", named(json!({"org_wide": true})))
        .created();
    wide.get("/v1/workspaces/globex").refused(404, "not_found");
}

#[test]
fn a_tenant_of_the_default_organization_makes_no_org_wide_key() {
    let keyward = start("");
    keyward.workspace("lodger", json!({}));
    let wide = keyward.client_with_key(
        "lodger",
        json!({"permissions": ["admin"], "org_wide": true}),
    );
    denied(wide.post(
        "/v1/workspaces/lodger/keys",
        named(json!({"org_wide": true})),
    ));
}

#[test]
fn an_org_wide_keys_view_is_widened_only_by_who_reaches_as_far() {
    let keyward = start("");
    let local = caller(&keyward, json!({"permissions": ["admin"]}));
    let profiles = format!("{ACME}/profiles/historical");
    let document = |enabled| json!({"name": "p", "profile": {"version": 1, "enabled": enabled}});
    let id = local.post(&profiles, document(true)).created()["id"].clone();
    let own = format!("{profiles}/{}", id.as_str().unwrap());
    let default = format!("{profiles}/default");
    keyward.key_in("acme", json!({"org_wide": true}));

    local.put(&default, json!({"id": id})).ok();
    local.patch(&own, document(false)).ok();
    denied(local.patch(&own, document(true)));
    denied(local.put(&default, json!({"id": null})));
    denied(local.delete(&format!("{own}?force=true")));
    caller(
        &keyward,
        json!({"permissions": ["admin"], "org_wide": true}),
    )
    .patch(&own, document(true))
    .ok();
}

#[test]
fn a_tenants_org_wide_key_does_not_move_into_another_organization() {
    let keyward = start("");
    let wide = caller(
        &keyward,
        json!({"permissions": ["admin"], "org_wide": true}),
    );
    let made = wide.post(KEYS, named(json!({"org_wide": true}))).created();
    let moving = || keyward.admin.patch(ACME, json!({"org": "default"}));
    assert!(
        moving()
            .refused(409, "in_use")
            .reason()
            .contains(made["id"].as_str().unwrap())
    );
    keyward.revoke(&Key::issued("acme", &made));
    moving().ok();
}

#[test]
fn a_keys_own_restrictions_hold_at_the_rest_api() {
    let keyward = start("");
    let reader = caller(&keyward, json!({"role": "owner", "read_only": true}));
    reader.get(KEYS).ok();
    reader
        .post(KEYS, named(json!({})))
        .refused(403, "read_only_key");
    let far = caller(
        &keyward,
        json!({"role": "owner", "allowed_ips": ["203.0.113.7"]}),
    );
    far.get(KEYS)
        .forwarded_for("203.0.113.7")
        .refused(403, "ip_not_allowed");

    keyward
        .admin
        .put(&format!("{ACME}/subscribers/s"), json!({}))
        .ok();
    let of_subscriber = caller(&keyward, json!({"subscriber": "s", "role": "owner"}));
    of_subscriber.get(KEYS).refused(403, "api_key_not_allowed");
}

#[test]
fn the_rest_api_takes_a_stored_or_static_key_in_its_header_until_it_is_revoked() {
    let keyward = start("keys: [{id: ci, token: static-token, workspace: acme, role: owner}]");
    let key = keyward.key_in("acme", json!({"role": "owner"}));
    let nobody = Client::new(keyward.addr("admin"));
    nobody.get(KEYS).key(&key).ok();
    nobody.get(KEYS).key("static-token").ok();
    keyward.revoke(&key);
    nobody.get(KEYS).key(&key).refused(401, "key_revoked");
}

#[test]
fn a_key_that_is_revoked_while_its_body_arrives_writes_nothing() {
    let keyward = start("");
    let key = keyward.key_in("acme", json!({"role": "owner"}));
    let body = r#"{"name": "heir"}"#;
    let mut slow = TcpStream::connect(keyward.addr("admin")).unwrap();
    let head = format!(
        "POST {KEYS} HTTP/1.1\r\nx-api-key: {key}\r\nexpect: 100-continue\r\n\
         connection: close\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    slow.write_all(head.as_bytes()).unwrap();
    // The server asks for the body only once it has let the key in.
    slow.read_exact(&mut [0; 12]).unwrap();
    keyward.revoke(&key);
    slow.write_all(body.as_bytes()).unwrap();
    assert!(io::read_to_string(slow).unwrap().contains("key_revoked"));
}

#[test]
fn a_subscriber_is_no_way_to_switch_a_stronger_key_on_or_off() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    keyward.workspace("acme", json!({}));
    let weak = caller(&keyward, json!({"permissions": ["keys:manage", "b:*"]}));
    for (id, permission, status) in [("strong", "a:x", 403), ("modest", "b:x", 200)] {
        let path = format!("/v1/workspaces/acme/subscribers/{id}");
        keyward
            .admin
            .put(&path, json!({"status": "suspended"}))
            .ok();
        keyward.key_in(
            "acme",
            json!({"subscriber": id, "permissions": [permission]}),
        );
        weak.put(&path, json!({"status": "active"})).answers(status);
    }
}
