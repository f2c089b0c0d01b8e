//! A rotation that gives the key a new expiry.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::previous_secrets::{previous_secret, time};
use super::{CONFIG, SETUP, rotate};
use crate::harness::{ACME, Client, Key, Keyward, Request, Stack, wait_until};

fn renew(client: &Client, key: &Key, rotation: Value) -> Request {
    client.post(&format!("{}/rotate", key.path), rotation)
}

fn days_left(key: &Value) -> i64 {
    let left = time(&key["expires_at"]).duration_since(Timestamp::now());
    (left.as_hours() + 1) / 24
}

fn start() -> Keyward {
    let keyward = Keyward::start_on(SETUP, "key_defaults: {expires_in: 5d}");
    keyward.workspace("acme", json!({}));
    keyward
}

#[test]
fn a_rotation_changes_the_expiry_only_if_it_names_one() {
    let keyward = start();
    let admin = &keyward.admin;
    let key = keyward.key_in("acme", json!({"expires_in": "2d"}));
    let first_expiry = admin.get(&key.path).ok()["expires_at"].clone();
    assert_eq!(
        renew(admin, &key, json!({})).ok()["expires_at"],
        first_expiry
    );

    let renewed = renew(admin, &key, json!({"expires_in": "90d"})).ok();
    assert_eq!(days_left(&renewed), 90);
    let entry = &admin.get(&format!("{ACME}/audit")).ok()["items"][0];
    assert_eq!(
        entry["changes"]["expires_at"],
        json!({"from": first_expiry, "to": renewed["expires_at"]})
    );
    for (rotation, expiry) in [
        (json!({"expires_in": "never"}), Value::Null),
        (
            json!({"expires_at": "2099-01-01T00:00:00Z"}),
            json!("2099-01-01T00:00:00Z"),
        ),
    ] {
        renew(admin, &key, rotation).ok();
        assert_eq!(admin.get(&key.path).ok()["expires_at"], expiry);
    }
}

#[test]
fn an_expiry_that_a_new_key_could_not_have_rotates_nothing() {
    let keyward = start();
    let admin = &keyward.admin;
    let key = keyward.key_in("acme", json!({}));
    admin
        .patch("/v1/orgs/default", json!({"max_key_lifetime_days": 30}))
        .ok();
    let before = admin.get(&key.path).ok();

    for (rotation, field) in [
        (json!({"expires_in": "31d"}), "expires_in"),
        (json!({"expires_in": "never"}), "expires_in"),
        (json!({"expires_in": "soon"}), "expires_in"),
        (json!({"expires_at": null}), "expires_at"),
        (json!({"expires_at": "2020-01-01T00:00:00Z"}), "expires_at"),
        (json!({"expires_at": "2099-01-01T00:00:00Z"}), "expires_at"),
        (
            json!({"expires_in": "1d", "expires_at": before["expires_at"]}),
            "expires_at",
        ),
    ] {
        renew(admin, &key, rotation).invalid(&[field]);
    }
    assert_eq!(admin.get(&key.path).ok(), before);
    renew(admin, &key, json!({"expires_in": "30d"})).ok();
}

#[test]
fn no_old_secret_outlives_the_former_expiry() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let expiry = Timestamp::now() + SignedDuration::from_secs(3);
    let first = stack.key(json!({"expires_at": expiry.to_string()}));
    let second = rotate(&stack, &first, 3600);

    let rotation = json!({"expires_in": "30d", "overlap_seconds": 3600});
    let third = Key::issued("acme", &renew(stack.admin(), &first, rotation).ok());
    wait_until("the former expiry", || Timestamp::now() > expiry);
    for old in [&first, &second] {
        stack.get("/x").key(old).refused(401, "key_invalid");
    }
    stack.get("/x").key(&third).passes();
}

#[test]
fn an_expired_key_comes_back_without_its_old_secret() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let expiry = Timestamp::now() + SignedDuration::from_secs(2);
    let old = stack.key(json!({"expires_at": expiry.to_string()}));
    wait_until("the expiry", || Timestamp::now() > expiry);
    stack.get("/x").key(&old).refused(401, "key_expired");

    let rotation = json!({"expires_in": "30d", "overlap_seconds": 3600});
    let renewed = renew(stack.admin(), &old, rotation).ok();
    assert_eq!(renewed["status"], "active");
    assert_eq!(renewed["previous_secret"], Value::Null);
    stack.get("/x").key(&old).refused(401, "key_invalid");
    stack.get("/x").key(Key::issued("acme", &renewed)).passes();
}

#[test]
fn a_revoked_key_stays_revoked() {
    let keyward = start();
    let key = keyward.key_in("acme", json!({}));
    keyward.revoke(&key);

    let renewed = renew(&keyward.admin, &key, json!({"expires_in": "30d"})).ok();
    assert_eq!(renewed["status"], "revoked");
    assert_eq!(days_left(&renewed), 30);
}

#[test]
fn a_subscribers_key_is_renewed_in_its_new_row() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let admin = stack.admin();
    admin.put(&format!("{ACME}/subscribers/s"), json!({})).ok();
    let old = stack.key(json!({"subscriber": "s", "expires_in": "2d"}));
    let former_expiry = admin.get(&old.path).ok()["expires_at"].clone();

    let rotation = json!({"expires_in": "30d", "overlap_seconds": 604_800});
    let new = Key::issued("acme", &renew(admin, &old, rotation).ok());
    assert_eq!(days_left(&admin.get(&new.path).ok()), 30);
    assert_eq!(admin.get(&old.path).ok()["expires_at"], former_expiry);
    assert_eq!(previous_secret(&stack, &new)["expires_at"], former_expiry);
    stack.get("/x").key(&old).passes();
}

#[test]
fn a_key_renews_neither_itself_nor_a_manager_beyond_its_own_life() {
    let keyward = start();
    let own = keyward.key_in("acme", json!({"role": "owner", "expires_in": "30d"}));
    let caller = keyward.admin.with_bearer(&own.secret);
    let manager = keyward.key_in("acme", json!({"role": "owner"}));
    let plain = keyward.key_in("acme", json!({}));

    for (key, lifetime) in [
        (&own, "1y"),
        (&own, "1d"),
        (&manager, "31d"),
        (&manager, "never"),
    ] {
        renew(&caller, key, json!({"expires_in": lifetime}))
            .refused(403, "insufficient_permissions");
    }
    assert_eq!(days_left(&caller.get(&manager.path).ok()), 5);
    renew(&caller, &manager, json!({"expires_in": "29d"})).ok();
    renew(&caller, &plain, json!({"expires_in": "never"})).ok();
}

#[test]
fn what_only_the_admin_token_gives_a_key_only_it_prolongs() {
    let keyward = start();
    let fields = json!({"permissions": ["admin"], "org_wide": true, "expires_in": "never"});
    let tenant = keyward.client_with_key("acme", fields);

    for fields in [
        json!({"org_wide": true}),
        json!({"overrides": {"limits": {"day": 9}}}),
    ] {
        let key = keyward.key_in("acme", fields);
        renew(&tenant, &key, json!({"expires_in": "6d"})).refused(403, "insufficient_permissions");
        renew(&tenant, &key, json!({"expires_in": "4d"})).ok();
        renew(&keyward.admin, &key, json!({"expires_in": "6d"})).ok();
    }
    let until = Timestamp::now() + SignedDuration::from_hours(1);
    let overrides = json!({"limits": {"day": 9}, "until": until.to_string()});
    let briefly_raised = keyward.key_in("acme", json!({"overrides": overrides}));
    renew(&tenant, &briefly_raised, json!({"expires_in": "6d"})).ok();
}
