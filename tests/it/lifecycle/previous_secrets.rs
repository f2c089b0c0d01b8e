//! The secret that a rotation leaves working: what a key shows of it, and ending it early.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{SETUP, rotate, step};
use crate::harness::{
    ACME, Fleet, Key, LONG_REDIS_TIMEOUT, Request, Setup, Stack, Visitor, eventually, wait_until,
};
use crate::rest::list;

const CONFIG: &str = "
routes:
  - {path: /x}
  - {path: /untracked, track_usage: false}
  - {path: /guarded, permission: 'a:b'}
  - {path: /live, live: true}";

pub fn previous_secret(stack: &Stack, key: &Key) -> Value {
    let shown = stack.admin().get(&key.path).ok();
    shown.get("previous_secret").unwrap().clone()
}

pub fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

fn end_previous_secret(stack: &Stack, key: &Key) -> Request {
    stack
        .admin()
        .delete(&format!("{}/previous-secret", key.path))
}

#[track_caller]
fn wait_for_use(stack: &Stack, key: &Key) -> Timestamp {
    eventually("the previous secret's use", || {
        let last_use = &previous_secret(stack, key)["last_used_at"];
        last_use.is_string().then(|| time(last_use))
    })
}

#[test]
fn every_answer_with_a_key_shows_its_previous_secret() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let plain = stack.key(json!({}));
    let key = stack.key(json!({}));
    assert_eq!(previous_secret(&stack, &key), Value::Null);

    let rotation = json!({"overlap_seconds": 3600});
    let rotated = stack
        .admin()
        .post(&format!("{}/rotate", key.path), rotation)
        .ok();
    let shown = &rotated["previous_secret"];
    let left = time(&shown["expires_at"]).duration_since(Timestamp::now());
    assert!((3500..=3600).contains(&left.as_secs()), "{left}");
    assert_eq!(shown.get("last_used_at"), Some(&Value::Null));

    assert_eq!(previous_secret(&stack, &key), *shown);
    let edited = stack.admin().patch(&key.path, json!({"name": "b"})).ok();
    assert_eq!(edited["previous_secret"], *shown);
    assert_eq!(
        step(&stack, &key, "restore").ok()["previous_secret"],
        *shown
    );
    let listed = stack.admin().get(&format!("{ACME}/keys")).ok();
    let in_list = |key: &Key| {
        let mut items = listed["items"].as_array().unwrap().iter();
        items.find(|item| item["id"] == key.id).unwrap()["previous_secret"].clone()
    };
    assert_eq!(in_list(&key), *shown);
    assert_eq!(in_list(&plain), Value::Null);
}

fn assert_only_the_old_secrets_uses_count(stack: &Stack) {
    let moved_on = stack.key(json!({}));
    stack.get("/x").key(&moved_on).passes();
    let new = rotate(stack, &moved_on, 3600);
    stack.get("/x").key(&new).passes();

    let uses: [&dyn Fn(&Key); 4] = [
        &|key| drop(stack.get("/x").key(key).passes()),
        &|key| drop(stack.get("/untracked").key(key).passes()),
        &|key| drop(stack.get("/guarded").key(key).answers(403)),
        &|key| drop(stack.admin().with_bearer(&key.secret).get("/v1/plans").ok()),
    ];
    let used = uses.map(|use_it| {
        let old = stack.key(json!({}));
        rotate(stack, &old, 3600);
        use_it(&old);
        old
    });
    let [first_use, ..] = used.each_ref().map(|key| wait_for_use(stack, key));
    assert_eq!(
        previous_secret(stack, &moved_on)["last_used_at"],
        Value::Null
    );

    // This time the secret is cached.
    stack.get("/x").key(&used[0]).passes();
    wait_until("the later use", || {
        wait_for_use(stack, &used[0]) > first_use
    });
}

#[test]
fn its_last_use_is_any_use_of_the_old_secret_since_the_rotation() {
    assert_only_the_old_secrets_uses_count(&Stack::start_on(SETUP, CONFIG));
    if SETUP == Setup::Sqlite {
        assert_only_the_old_secrets_uses_count(&Stack::start_on(Setup::Module, CONFIG));
    }
}

#[test]
fn a_use_just_before_a_stop_is_kept() {
    let mut stack = Stack::start_on(SETUP, CONFIG);
    let keys = [(); 2].map(|()| stack.key(json!({})));
    for key in &keys {
        rotate(&stack, key, 3600);
    }
    stack.get("/x").key(&keys[0]).passes();
    wait_for_use(&stack, &keys[0]);

    // It comes in the pause after that write.
    stack.get("/x").key(&keys[1]).passes();
    stack.keyward.stop("TERM");
    stack.keyward.start_again();
    assert!(previous_secret(&stack, &keys[1])["last_used_at"].is_string());
}

#[test]
fn ending_it_leaves_the_new_secret_and_one_audit_entry() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let old = stack.key(json!({"role": "owner"}));
    let session = Visitor::sign_in(&stack.keyward, &old.secret);
    let new = rotate(&stack, &old, 3600);
    let shown = previous_secret(&stack, &old);
    session.get("/console/w/acme/keys").answers(200);
    stack.get("/x").key(&old).passes();

    for _ in 0..2 {
        end_previous_secret(&stack, &old).answers(204);
    }
    stack.get("/x").key(&old).refused(401, "key_invalid");
    session.get("/console/w/acme/keys").answers(303);
    stack.get("/x").key(&new).passes();
    assert_eq!(previous_secret(&stack, &old), Value::Null);

    let audit = format!("{ACME}/audit");
    assert_eq!(
        list(stack.admin(), &audit, "action")[..2],
        ["key.previous_secret_ended", "key.rotated"]
    );
    let change = &stack.admin().get(&audit).ok()["items"][0]["changes"]["previous_secret"];
    assert_eq!(change["from"]["expires_at"], shown["expires_at"]);
}

#[test]
fn a_stream_on_another_replica_counts_as_a_use_and_ends_with_it() {
    // A fleet is always on PostgreSQL, so this file's run on SQLite is free to try the module.
    let setup = match SETUP {
        Setup::Sqlite => Setup::Module,
        other => other,
    };
    let fleet = Fleet::<2>::start_on(setup, &format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let [here, there] = &fleet.replicas;
    let old = here.key(json!({}));
    let feed = there.upstream.feed();
    let mut stream = there.get("/live").key(&old).events_from(&feed).open();
    feed.send(": hi\n");
    assert_eq!(stream.read_until("\n"), ": hi\n");

    rotate(here, &old, 3600);
    wait_for_use(here, &old);
    end_previous_secret(here, &old).answers(204);
    there.get("/x").key(&old).refused(401, "key_invalid");
    assert_eq!(stream.rest(), "");
}

#[test]
fn two_rotations_in_a_row_show_and_end_both_old_secrets() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let first = stack.key(json!({}));
    let second = rotate(&stack, &first, 600);
    let first_end = time(&previous_secret(&stack, &first)["expires_at"]);
    stack.get("/x").key(&first).passes();
    let first_use = wait_for_use(&stack, &first);

    let third = rotate(&stack, &second, 3600);
    let shown = previous_secret(&stack, &third);
    assert!(time(&shown["expires_at"]) > first_end + SignedDuration::from_mins(49));
    assert_eq!(time(&shown["last_used_at"]), first_use);

    end_previous_secret(&stack, &third).answers(204);
    for old in [&first, &second] {
        stack.get("/x").key(old).refused(401, "key_invalid");
    }
    // The use of a secret that has ended says nothing of the next overlap.
    rotate(&stack, &third, 600);
    assert_eq!(previous_secret(&stack, &third)["last_used_at"], Value::Null);
}

#[test]
fn a_subscribers_previous_secret_belongs_to_the_new_row() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack
        .admin()
        .put(&format!("{ACME}/subscribers/s"), json!({}))
        .ok();
    let old = stack.key(json!({"subscriber": "s"}));
    let new = rotate(&stack, &old, 3600);
    stack.get("/x").key(&old).passes();

    wait_for_use(&stack, &new);
    assert_eq!(previous_secret(&stack, &old), Value::Null);
    end_previous_secret(&stack, &old).refused(409, "key_replaced");
    end_previous_secret(&stack, &new).answers(204);
    stack.get("/x").key(&old).refused(401, "key_invalid");
    stack.get("/x").key(&new).passes();
}

#[test]
fn it_is_gone_once_its_time_its_key_or_a_revocation_ends_it() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let revoked = stack.key(json!({}));
    rotate(&stack, &revoked, 3600);
    assert_eq!(
        stack.keyward.revoke(&revoked)["previous_secret"],
        Value::Null
    );
    assert_eq!(
        step(&stack, &revoked, "restore").ok()["previous_secret"],
        Value::Null
    );

    let expiring = stack.key(json!({"expires_in": "1h"}));
    rotate(&stack, &expiring, 86_400);
    let shown = stack.admin().get(&expiring.path).ok();
    assert_eq!(shown["previous_secret"]["expires_at"], shown["expires_at"]);

    let expiry = Timestamp::now() + SignedDuration::from_secs(2);
    let expired = stack.key(json!({"expires_at": expiry.to_string()}));
    rotate(&stack, &expired, 3600);
    let brief = stack.key(json!({}));
    rotate(&stack, &brief, 1);
    for key in [&expired, &brief] {
        wait_until("the overlap to end", || {
            previous_secret(&stack, key).is_null()
        });
        stack.get("/x").key(key).answers(401);
    }
}
