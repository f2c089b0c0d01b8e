//! Each step of a key's life, by its effect on the next request.

#[path = "lifecycle/previous_secrets.rs"]
mod previous_secrets;
#[path = "lifecycle/renewal.rs"]
mod renewal;

use std::thread;

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{ACME, Key, Request, Stack, sha256_hex, wait_until};
use crate::rest::list;

const CONFIG: &str = "
routes: [{path: /x}, {path: /guarded, permission: 'a:b'}]
keys: [{id: fixed, token: static-token, workspace: acme}]";

/// The request for a step in a key's life that takes no body, such as `revoke` or `restore`.
pub fn step(stack: &Stack, key: &Key, step: &str) -> Request {
    stack
        .admin()
        .request("POST", &format!("{}/{step}", key.path))
}

pub fn rotate(stack: &Stack, key: &Key, overlap_seconds: u64) -> Key {
    let answer = stack
        .admin()
        .post(
            &format!("{}/rotate", key.path),
            json!({"overlap_seconds": overlap_seconds}),
        )
        .ok();
    Key::issued("acme", &answer)
}

#[test]
fn edit_revoke_restore_and_delete_reach_a_warm_key_and_the_audit_log() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    stack
        .get("/guarded")
        .key(&key)
        .refused(403, "insufficient_permissions");
    stack
        .admin()
        .patch(&key.path, json!({"permissions": ["a:b"]}))
        .ok();
    stack.get("/guarded").key(&key).passes();
    stack
        .admin()
        .patch(&key.path, json!({"permissions": [], "alowed_ips": []}))
        .invalid(&["alowed_ips"]);
    stack.get("/guarded").key(&key).passes();

    // The second revocation changes nothing, and so leaves no audit entry.
    stack.keyward.revoke(&key);
    stack.keyward.revoke(&key);
    stack.get("/x").key(&key).refused(401, "key_revoked");
    let restored = step(&stack, &key, "restore").ok();
    assert_eq!(restored["status"], "active");
    assert_eq!(restored["revoked_at"], Value::Null);
    assert_eq!(restored["revoked_by"], Value::Null);
    stack.get("/x").key(&key).passes();

    let response = step(&stack, &key, "rotate").answers(200);
    assert_eq!(response.header("cache-control"), Some("no-store"));
    let rotated = Key::issued("acme", &response.json());
    stack.get("/x").key(&key).refused(401, "key_invalid");
    assert_eq!(
        stack
            .get("/x")
            .key(&rotated)
            .passes()
            .header("x-keyward-key-id"),
        Some(&*key.id)
    );

    stack.admin().delete(&key.path).answers(204);
    stack.admin().delete(&key.path).refused(404, "not_found");
    stack.get("/x").key(&rotated).refused(401, "key_invalid");

    let audit = format!("{ACME}/audit");
    let steps = [
        "key.deleted",
        "key.rotated",
        "key.restored",
        "key.revoked",
        "key.updated",
        "key.created",
        "workspace.created",
    ];
    assert_eq!(list(stack.admin(), &audit, "action"), steps);
    let log = stack.admin().get(&audit).ok();
    let edit = &log["items"][4];
    assert_eq!(
        [&edit["actor"], &edit["target"], &edit["ip"]],
        ["admin-token", &key.id, "127.0.0.1"]
    );
    assert_eq!(
        edit["changes"],
        json!({"permissions": {"from": [], "to": ["a:b"]}})
    );
    for secret in [&key.secret, &rotated.secret] {
        assert!(
            !log.to_string().contains(secret) && !log.to_string().contains(&sha256_hex(secret))
        );
    }
}

#[test]
fn the_platforms_audit_log_has_workspaces_and_plans_but_no_keys() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    stack
        .admin()
        .patch(&key.path, json!({"permissions": ["a:b"]}))
        .ok();
    stack.keyward.revoke(&key);
    step(&stack, &key, "restore").ok();
    rotate(&stack, &key, 0);
    stack.admin().delete(&key.path).answers(204);

    stack.admin().delete(ACME).answers(204);
    assert_eq!(
        list(stack.admin(), "/v1/audit", "action"),
        ["workspace.deleted", "workspace.created", "plan.created"]
    );
}

#[test]
fn both_secrets_of_an_overlap_share_one_quota() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let old = stack.key(json!({"limits": {"day": 10}}));
    for _ in 0..6 {
        stack.get("/x").key(&old).passes();
    }
    let new = rotate(&stack, &old, 3600);
    for key in [&old, &new, &old, &new] {
        stack.get("/x").key(key).passes();
    }
    stack.get("/x").key(&new).refused(429, "rate_limited");
    let mut quota = stack.admin().get(&format!("{}/quota", old.path)).ok();
    let window = quota["windows"][0].as_object_mut().unwrap();
    assert!(window.remove("reset_seconds").unwrap().is_u64());
    let day = json!({"window": "day", "scope": "key", "limit": 10, "used": 10, "remaining": 0,
        "name": "plan", "route": null, "burst": null, "source": "key", "mode": "enforce"});
    assert_eq!(quota, json!({"windows": [day]}));

    stack.admin().patch(&old.path, json!({"limits": null})).ok();
    stack.get("/x").key(&new).passes();
}

#[test]
fn revoking_a_key_ends_its_overlap_for_good() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let old = stack.key(json!({}));
    let new = rotate(&stack, &old, 3600);
    stack.get("/x").key(&old).passes();
    let report_leak = || {
        stack
            .admin()
            .post("/v1/keys/revoke", json!({"key": old.secret}))
    };

    assert_eq!(report_leak().ok()["status"], "revoked");
    stack.get("/x").key(&old).refused(401, "key_revoked");
    step(&stack, &old, "restore").ok();
    stack.get("/x").key(&old).refused(401, "key_invalid");
    report_leak().refused(404, "not_found");
    stack.get("/x").key(&new).passes();
}

#[test]
fn another_tenants_leaked_key_is_answered_like_an_unknown_one() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.workspace("globex", json!({}));
    let theirs = stack.keyward.key_in("globex", json!({}));
    let manager = stack
        .keyward
        .client_with_key("acme", json!({"role": "owner"}));

    for secret in [&*theirs.secret, "unknown"] {
        let report = manager.post("/v1/keys/revoke", json!({"key": secret}));
        assert_eq!(
            report.refused(404, "not_found").reason(),
            "There is no such key."
        );
    }
}

#[test]
fn an_overlap_ends_on_time_and_lasts_at_most_thirty_days() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let old = stack.key(json!({}));
    stack.get("/x").key(&old).passes();

    let new = rotate(&stack, &old, 1);
    wait_until("the overlap to end", || {
        stack.get("/x").key(&old).send().status == 401
    });
    stack.get("/x").key(&new).passes();
    stack
        .admin()
        .post(
            &format!("{}/rotate", old.path),
            json!({"overlap_seconds": 2_592_001}),
        )
        .invalid(&["overlap_seconds"]);
}

fn import_row(secret: &str) -> Value {
    json!({"name": "moved", "sha256": sha256_hex(secret), "permissions": ["a:b"]})
}

fn import(stack: &Stack, query: &str, rows: &[Value]) -> Request {
    stack
        .admin()
        .post(&format!("{ACME}/keys/import{query}"), json!({"keys": rows}))
}

#[test]
fn an_import_with_a_bad_row_or_as_a_dry_run_imports_nothing() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.workspace("globex", json!({}));
    let theirs = stack.keyward.key_in("globex", json!({}));

    let rows = [
        import_row("old one"),
        import_row(&theirs.secret),
        import_row("static-token"),
        import_row("old one"),
        json!({"sha256": "xyz"}),
    ];
    import(&stack, "", &rows).invalid(&[
        "keys[1].sha256",
        "keys[2].sha256",
        "keys[3].sha256",
        "keys[4].sha256",
        "keys[4].name",
    ]);
    assert!(!import(&stack, "", &rows).send().body.contains("globex"));
    import(&stack, "", &vec![import_row("x"); 1001]).invalid(&["keys"]);
    assert_eq!(
        import(&stack, "?dry_run=true", &rows[..1]).ok(),
        json!({"imported": 1, "skipped": 0})
    );
    stack
        .get("/guarded")
        .key("old one")
        .refused(401, "key_invalid");
}

#[test]
fn imported_keys_work_unchanged_and_known_secrets_are_skipped() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let rotated_out = stack.key(json!({}));
    rotate(&stack, &rotated_out, 0);
    // The import must undo this refusal, which is cached.
    stack
        .get("/guarded")
        .key("old one")
        .refused(401, "key_invalid");

    assert_eq!(
        import(&stack, "", &[import_row("old one")]).ok(),
        json!({"imported": 1, "skipped": 0})
    );
    stack.get("/guarded").key("old one").passes();

    let again = ["old one", &rotated_out.secret, "another"].map(import_row);
    assert_eq!(
        import(&stack, "", &again).ok(),
        json!({"imported": 1, "skipped": 2})
    );
    stack
        .get("/x")
        .key(&rotated_out)
        .refused(401, "key_invalid");
}

#[test]
fn racing_creates_stop_at_the_cap_and_only_a_delete_makes_room() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let manager = stack
        .keyward
        .client_with_key("acme", json!({"role": "owner"}));
    let key = stack.key(json!({}));
    stack.admin().patch(ACME, json!({"max_keys": 7})).ok();
    let create = || manager.post(&format!("{ACME}/keys"), json!({"name": "racer"}));

    let statuses = stack.flood(10, 2, |_| create());
    let count = |status| statuses.iter().filter(|found| **found == status).count();
    assert_eq!(count(201), 5);
    assert_eq!(count(409), 15);
    let refusal = create().refused(409, "key_limit_reached");
    assert!(refusal.reason().contains("Delete a key"));

    rotate(&stack, &key, 600);
    stack.keyward.revoke(&key);
    create().refused(409, "key_limit_reached");
    stack.admin().delete(&key.path).answers(204);
    create().created();
}

#[test]
fn racing_rotations_leave_one_working_secret() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));

    let secrets = thread::scope(|scope| {
        let rotations = [(); 8].map(|()| scope.spawn(|| rotate(&stack, &key, 0)));
        stack.flood(2, 20, |_| stack.get("/x").key(&key));
        rotations.map(|thread| thread.join().unwrap())
    });
    let works = |secret: &&Key| stack.get("/x").key(secret).send().status == 200;
    assert_eq!(secrets.iter().chain([&key]).filter(works).count(), 1);
}

#[test]
fn revocations_that_race_with_rotations_revoke_every_secret_once() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    stack.get("/x").key(&key).passes();

    let secrets = thread::scope(|scope| {
        let rotations = [(); 4].map(|()| scope.spawn(|| rotate(&stack, &key, 600)));
        assert_eq!(
            stack.flood(4, 1, |_| step(&stack, &key, "revoke")),
            [200; 4]
        );
        rotations.map(|thread| thread.join().unwrap())
    });
    for secret in &secrets {
        stack.get("/x").key(secret).refused(401, "key_revoked");
    }
    let actions = list(stack.admin(), &format!("{ACME}/audit"), "action");
    let revocations = actions.iter().filter(|action| *action == "key.revoked");
    assert_eq!(revocations.count(), 1);
}

#[test]
fn lists_filter_by_text_use_and_expiry() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let used = stack.key(json!({"name": "Café 100%", "expires_in": "12h"}));
    stack.key(json!({"name": "other 1000", "expires_in": "1y"}));
    stack.get("/x").key(&used).passes();
    let names = |query: &str| {
        let page = stack.admin().get(&format!("{ACME}/keys?{query}")).ok();
        page["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|key| key["name"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    let tomorrow = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24);
    for query in [
        "q=CAF%C3%89".into(),
        "q=100%25".into(),
        format!("q={}", &used.secret[..10]),
        format!("expires_before={tomorrow}"),
    ] {
        assert_eq!(names(&query), ["Café 100%"], "{query}");
    }
    assert_eq!(names("q=1000"), ["other 1000"]);
    wait_until("last_used_at", || {
        names("unused_since=2020-01-01T00:00:00Z") == ["other 1000"]
    });
    stack
        .admin()
        .get(&format!(
            "{ACME}/keys?staus=revoked&q=a&q=b&unused_since=today"
        ))
        .invalid(&["staus", "q", "unused_since"]);
}
