//! Webhooks: which events are sent, and that they arrive whatever the receiver or Keyward does.
//! `tests/deploy/test_webhooks.py` has the reference library check the signatures.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{
    ACME, Fleet, Folder, Keyward, LONG_REDIS_TIMEOUT, Receiver, Stack, eventually, wait_until,
};

const DELIVERIES: &str = "/v1/webhooks/deliveries";

fn start(webhooks: &[String]) -> Keyward {
    let config = format!("routes: []\nwebhooks: [{}]", webhooks.join(", "));
    let keyward = Keyward::start_on(SETUP, &config);
    keyward.workspace("acme", json!({}));
    keyward
}

fn deliveries(keyward: &Keyward, query: &str) -> Vec<Value> {
    let page = keyward.admin.get(&format!("{DELIVERIES}?{query}")).ok();
    page["items"].as_array().unwrap().clone()
}

fn sorted(events: &[Value], describe: impl Fn(&Value) -> Value) -> Value {
    let mut described: Vec<Value> = events.iter().map(describe).collect();
    described.sort_by_key(Value::to_string);
    described.into()
}

#[test]
fn each_audit_action_is_an_event_without_a_secret() {
    let all = Receiver::start();
    let revocations = Receiver::start();
    let keyward = start(&[all.wanting("'*'"), revocations.wanting("key.revoked")]);
    let key = keyward.key_in("acme", json!({"name": "app"}));
    let rotated = keyward
        .admin
        .post(&format!("{}/rotate", key.path), json!({}))
        .ok();
    keyward.revoke(&key);
    // A write that is refused has no event.
    keyward
        .admin
        .post("/v1/workspaces", json!({"slug": "acme", "name": "A"}))
        .answers(409);

    let events = all.events(5);
    assert_eq!(
        sorted(&events, |event| json!([
            event["type"],
            event["data"]["workspace"]
        ])),
        json!([
            ["key.created", "acme"],
            ["key.revoked", "acme"],
            ["key.rotated", "acme"],
            ["plan.created", null],
            ["workspace.created", "acme"]
        ])
    );
    let text = json!(events).to_string();
    assert!(!text.contains(&key.secret) && !text.contains(rotated["key"].as_str().unwrap()));
    let revoked = &revocations.events(1)[0];
    assert_eq!(revoked["data"]["target"], key.id);
    assert_eq!(revoked["data"]["actor"], "admin-token");
    assert!(revoked["timestamp"].as_str().unwrap().ends_with('Z'));
    assert_eq!(deliveries(&keyward, "").len(), 6);
}

#[test]
fn a_receiver_that_is_away_through_a_crash_gets_every_event_under_its_first_id() {
    let receiver = Receiver::start();
    receiver.answer(503);
    let mut keyward = start(&[receiver.wanting("key.created")]);
    let keys = [(); 3].map(|()| keyward.key_in("acme", json!({})).id);
    wait_until("the failures", || {
        deliveries(&keyward, "")
            .iter()
            .all(|one| one["last_error"].is_string())
    });
    let waiting = deliveries(&keyward, "status=pending");
    assert_eq!(
        waiting[0]["last_error"],
        "the receiver answered 503 Service Unavailable"
    );

    keyward.stop("KILL");
    receiver.answer(200);
    keyward.start_again();
    wait_until("the deliveries", || {
        deliveries(&keyward, "status=delivered").len() == 3
    });
    let attempts = receiver.attempts(6);
    let ids: BTreeSet<&str> = attempts.iter().map(|(id, _)| id.as_str()).collect();
    assert_eq!(
        ids,
        waiting
            .iter()
            .map(|one| one["id"].as_str().unwrap())
            .collect()
    );
    let targets = attempts
        .iter()
        .map(|(_, event)| event["data"]["target"].as_str().unwrap());
    assert_eq!(
        BTreeSet::from_iter(targets),
        keys.iter().map(String::as_str).collect()
    );
}

#[test]
fn a_receiver_that_hangs_delays_no_write_and_no_other_receiver() {
    let slow = Receiver::start();
    slow.hang();
    let quick = Receiver::start();
    let keyward = start(&[slow.wanting("key.created"), quick.wanting("key.created")]);
    keyward.key_in("acme", json!({}));
    slow.attempts(1);
    keyward.key_in("acme", json!({}));
    quick.attempts(2);
    // Its first attempt has yet to time out.
    assert!(
        deliveries(&keyward, "")
            .iter()
            .all(|one| one["last_error"].is_null())
    );
}

#[test]
fn a_redirect_is_not_followed_and_a_query_is_not_shown() {
    let mut receiver = Receiver::start();
    receiver.answer(307);
    let shown = receiver.url.clone();
    receiver.url += "?token=hush";
    let keyward = start(&[receiver.wanting("workspace.created")]);
    let failed = eventually("the failure", || {
        deliveries(&keyward, "")
            .pop()
            .filter(|one| one["last_error"].is_string())
    });
    assert!(
        failed["last_error"]
            .as_str()
            .unwrap()
            .ends_with("redirects are not followed")
    );
    assert_eq!(failed["url"], shown);
    keyward.logged("a webhook was not delivered");
    assert!(!keyward.log().contains("hush"));
}

#[test]
fn a_delivery_is_given_up_after_its_time_and_the_admin_token_can_send_it_again() {
    let receiver = Receiver::start();
    receiver.answer(500);
    let keyward = start(&[receiver.wanting("workspace.created")]);
    keyward.query("UPDATE webhook_deliveries SET give_up_at = 0");
    let failed = eventually("the last attempt", || {
        deliveries(&keyward, "status=failed").pop()
    });
    assert_eq!(failed["next_attempt_at"], Value::Null);

    receiver.answer(200);
    let retry = format!("{DELIVERIES}/{}/retry", failed["id"].as_str().unwrap());
    let tenant = keyward.client_with_key("acme", json!({"permissions": ["admin"]}));
    tenant
        .request("POST", &retry)
        .refused(403, "insufficient_permissions");
    tenant
        .get(DELIVERIES)
        .refused(403, "insufficient_permissions");
    assert_eq!(
        keyward.admin.request("POST", &retry).ok()["status"],
        "pending"
    );
    let delivered = eventually("the retry", || {
        deliveries(&keyward, "status=delivered").pop()
    });
    assert_eq!(
        (&delivered["id"], &delivered["body"]),
        (&failed["id"], &failed["body"])
    );
    keyward
        .admin
        .request("POST", &format!("{DELIVERIES}/none/retry"))
        .refused(404, "not_found");
}

#[test]
fn a_key_that_is_about_to_expire_is_told_of_once_at_each_notice() {
    let receiver = Receiver::start();
    let mut keyward = start(&[receiver.wanting("key.expiring")]);
    for (name, lifetime) in [
        ("soon", "12h"),
        ("later", "13d"),
        ("far", "15d"),
        ("ever", "never"),
    ] {
        keyward.key_in("acme", json!({"name": name, "expires_in": lifetime}));
    }
    let events = receiver.events(2);
    assert_eq!(
        sorted(&events, |event| json!([
            event["data"]["name"],
            event["data"]["within_days"]
        ])),
        json!([["later", 14], ["soon", 1]])
    );

    keyward.stop("TERM");
    keyward.start_again();
    keyward.key_in("acme", json!({"expires_in": "2d"}));
    wait_until("the next search", || deliveries(&keyward, "").len() >= 3);
    assert_eq!(deliveries(&keyward, "").len(), 3);
}

#[test]
fn a_renewed_key_is_told_of_again_for_its_new_expiry() {
    let receiver = Receiver::start();
    let keyward = start(&[receiver.wanting("key.expiring")]);
    let key = keyward.key_in("acme", json!({"expires_in": "3d"}));
    receiver.events(1);

    let rotate = format!("{}/rotate", key.path);
    let renewed = keyward
        .admin
        .post(&rotate, json!({"expires_in": "10d"}))
        .ok();
    let again = &receiver.events(2)[1]["data"];
    assert_eq!(again["key_id"], key.id);
    assert_eq!(again["expires_at"], renewed["expires_at"]);
}

#[test]
fn the_end_of_a_previous_secret_is_an_event() {
    let receiver = Receiver::start();
    let keyward = start(&[receiver.wanting("key.previous_secret_ended")]);
    let key = keyward.key_in("acme", json!({}));
    let rotate = format!("{}/rotate", key.path);
    keyward
        .admin
        .post(&rotate, json!({"overlap_seconds": 600}))
        .ok();

    let previous = format!("{}/previous-secret", key.path);
    keyward.admin.delete(&previous).answers(204);
    assert_eq!(receiver.events(1)[0]["data"]["target"], key.id);
}

#[test]
fn a_threshold_is_told_of_once_across_a_fleet() {
    let receiver = Receiver::start();
    let webhook = receiver.wanting("quota.threshold");
    let config = format!("{LONG_REDIS_TIMEOUT}routes: [{{path: /a}}]\nwebhooks: [{webhook}]");
    let fleet = Fleet::<2>::start(&config);
    let [first, _] = &fleet.replicas;
    let key = first.key(json!({"limits": {"hour": 10, "day": 10}}));
    let mut stacks = fleet.replicas.iter().cycle();
    let mut send = |count| {
        stacks
            .by_ref()
            .take(count)
            .for_each(|stack| drop(stack.get("/a").key(&key).send()))
    };
    send(8);
    let nearly = &receiver.events(1)[0]["data"];
    assert_eq!(
        json!([
            nearly["percent"],
            nearly["used"],
            nearly["limit"],
            nearly["window"],
            nearly["key_id"]
        ]),
        json!([80, 8, 10, "day", key.id])
    );
    send(8);
    receiver.events(2);
    first.recorded(16);
    let stored = deliveries(&first.keyward, "");
    assert_eq!(
        sorted(&stored, |one| one["body"]["data"]["percent"].clone()),
        json!([100, 80])
    );
}

#[test]
fn a_meters_threshold_goes_by_what_is_used_and_not_by_the_hold() {
    let receiver = Receiver::start();
    let config = format!(
        "meters: {{rows: {{from: {{header: x-rows}}, reserve: 100}}}}
limits: {{rows: {{meter: rows, limits: {{month: 100}}}}}}
routes: [{{path: /a, meter: rows, limit: rows}}]
webhooks: [{}]",
        receiver.wanting("quota.threshold")
    );
    let stack = Stack::start_on(SETUP, &config);
    let key = stack.key(json!({}));
    for rows in ["5", "80"] {
        stack
            .get("/a")
            .key(&key)
            .upstream_sets("x-rows", rows)
            .passes();
    }
    let data = &receiver.events(1)[0]["data"];
    assert_eq!(
        json!([data["percent"], data["used"], data["meter"]]),
        json!([80, 85, "rows"])
    );
    stack.recorded(2);
    assert_eq!(deliveries(&stack.keyward, "").len(), 1);
}

#[test]
fn a_reload_adds_a_receiver() {
    let receiver = Receiver::start();
    let keyward = start(&[]);
    keyward.folder.write(
        "keyward.yaml",
        format!("webhooks: [{}]", receiver.wanting("'key.*'")),
    );
    keyward.signal("HUP");
    keyward.logged("reloaded");
    keyward
        .admin
        .post(&format!("{ACME}/keys"), json!({"name": "a"}))
        .created();
    assert_eq!(receiver.events(1)[0]["type"], "key.created");
}

#[test]
fn each_mistake_in_a_webhook_is_named() {
    let cases = [
        ("url: 'ftp://a', secret_env: HOOK_SECRET", "webhooks[0].url"),
        (
            "url: 'http://a:b@localhost', secret_env: HOOK_SECRET",
            "Leave the user and the password out",
        ),
        (
            "url: 'http://localhost'",
            "secret_env: This field is required",
        ),
        (
            "url: 'http://localhost', secret_env: UNSET",
            "UNSET is not set",
        ),
        (
            "url: 'http://localhost', secret_env: SHORT",
            "at least 16 bytes in base64",
        ),
        (
            "url: 'http://localhost', secret_env: HOOK_SECRET, events: key.craeted",
            "Did you mean `key.created`?",
        ),
    ];
    for (fields, expected) in cases {
        let folder = Folder::with_config(&format!("webhooks: [{{{fields}}}]")).env("SHORT", "hush");
        let output = folder.run("check", 1);
        assert!(
            output.contains(expected) && !output.contains("hush"),
            "{fields}: {output}"
        );
    }
}
