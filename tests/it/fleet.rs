//! Several replicas: a write reaches all of them before it is answered.

use serde_json::json;

use crate::harness::Condition::{Cut, DroppingNotifications, Healthy, HoldingLookups, Silent};
use crate::harness::{ACME, Fleet, LONG_REDIS_TIMEOUT, sha256_hex, wait_until};
use crate::lifecycle::{rotate, step};

const ROUTES: &str = "
routes:
  - {path: /open, access: public}
  - {path: /x}
  - {path: /guarded, permission: 'a:b'}
  - {path: '/sites/{site}'}";

#[test]
fn every_kind_of_write_reaches_warm_replicas_that_hear_no_notification() {
    let fleet = Fleet::<3>::start(&format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let writer = &fleet.replicas[0];
    let admin = writer.admin();
    let role = format!("{ACME}/roles/r");
    let subscriber = format!("{ACME}/subscribers/s");
    admin.put(&role, json!({"permissions": ["a:b"]})).ok();
    admin.put(&subscriber, json!({})).ok();
    let key = writer.key(json!({"role": "r"}));
    let subscriber_key = writer.key(json!({"subscriber": "s"}));
    let assert_everywhere = |path: &str, key: &dyn std::fmt::Display, status: u16| {
        // The writer is asked last, so that the others get no time to catch up.
        for replica in fleet.replicas.iter().rev() {
            replica.get(path).key(key).answers(status);
        }
    };
    assert_everywhere("/guarded", &key, 200);
    assert_everywhere("/sites/shop", &subscriber_key, 404);
    assert_everywhere("/x", &"imported", 401);
    for link in &fleet.links {
        link.set(DroppingNotifications);
    }

    admin.put(&role, json!({})).ok();
    assert_everywhere("/guarded", &key, 403);
    writer.keyward.site("acme", "shop");
    assert_everywhere("/sites/shop", &subscriber_key, 200);
    admin.put(&subscriber, json!({"status": "suspended"})).ok();
    assert_everywhere("/x", &subscriber_key, 403);
    admin
        .post(
            &format!("{ACME}/keys/import"),
            json!({"keys": [{"name": "i", "sha256": sha256_hex("imported")}]}),
        )
        .ok();
    assert_everywhere("/x", &"imported", 200);
    writer.keyward.revoke(&key);
    assert_everywhere("/x", &key, 401);
    step(writer, &key, "restore").ok();
    assert_everywhere("/x", &key, 200);
    let rotated = rotate(writer, &key, 0);
    assert_everywhere("/x", &key, 401);
    assert_everywhere("/x", &rotated, 200);
    writer
        .keyward
        .put_plan("acme", json!({"limits": {"day": 1}}));
    assert_everywhere("/x", &rotated, 429);
    admin.delete(ACME).answers(204);
    assert_everywhere("/x", &rotated, 401);
}

#[test]
fn a_crowd_over_three_replicas_gets_exactly_the_limit_for_few_look_ups() {
    let fleet = Fleet::<3>::start(&format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let a = &fleet.replicas[0];
    let lookups = || fleet.links.each_ref().map(|link| link.lookups());
    let key = a.key(json!({"limits": {"day": 100}}));
    let statuses = a.flood(100, 10, |caller| {
        fleet.replicas[caller % 3].get("/x").key(&key)
    });
    let count = |wanted| statuses.iter().filter(|&&status| status == wanted).count();
    assert_eq!(count(200), 100);
    assert_eq!(count(429), 900);
    assert!(lookups().iter().all(|count| *count <= 1), "{:?}", lookups());
}

#[test]
fn redis_spares_a_second_replica_the_look_up_unless_its_entry_was_altered() {
    let fleet = Fleet::<2>::start(&format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let [a, b] = &fleet.replicas;
    let lookups_by_b = || fleet.links[1].lookups();
    let unrelated = a.key(json!({}));
    a.get("/x").key(&unrelated).passes();
    b.get("/x").key(&unrelated).passes();
    let shared = a.key(json!({}));
    let corrupt = a.key(json!({}));
    let before = lookups_by_b();
    for (replica, key) in [(a, &shared), (a, &corrupt), (b, &shared)] {
        replica.get("/x").key(key).passes();
    }
    // An edit of another key evicts nothing.
    a.keyward.revoke(&unrelated);
    for name in fleet.redis.cli("KEYS keyward:c:*").lines() {
        // It still parses, so only its signature gives it away.
        fleet.redis.cli(&format!("APPEND {name} \t"));
    }
    b.get("/x").key(&shared).passes();
    assert_eq!(lookups_by_b(), before);
    b.get("/x").key(&corrupt).passes();
    assert_eq!(lookups_by_b(), before + 1);
}

#[test]
fn a_replica_that_was_frozen_during_a_revocation_refuses_the_key() {
    let fleet = Fleet::<2>::start(&format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let [a, b] = &fleet.replicas;
    let frozen = a.key(json!({}));
    b.get("/x").key(&frozen).passes();
    b.keyward.signal("STOP");
    a.keyward.revoke(&frozen);
    b.keyward.signal("CONT");
    b.get("/x").key(&frozen).refused(401, "key_revoked");
}

#[test]
fn a_late_cache_fill_does_not_bring_a_deleted_key_back() {
    let fleet = Fleet::<2>::start(&format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let [a, b] = &fleet.replicas;
    let filled = a.key(json!({}));
    let before = fleet.links[1].lookups();
    fleet.links[1].set(HoldingLookups);
    std::thread::scope(|scope| {
        scope.spawn(|| b.get("/x").key(&filled).send());
        wait_until("the look-up", || fleet.links[1].lookups() > before);
        a.admin().delete(&filled.path).answers(204);
        fleet.links[1].set(Healthy);
    });
    for replica in [b, a] {
        replica.get("/x").key(&filled).refused(401, "key_invalid");
    }
}

#[test]
fn a_cached_key_does_not_outlive_a_restore_of_the_database() {
    let fleet = Fleet::<2>::start(&format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let [a, b] = &fleet.replicas;
    let lost = a.key(json!({}));
    b.get("/x").key(&lost).passes();

    // As after a failover that lost a write: the same revision, in another history.
    fleet
        .postgres
        .query("DELETE FROM keys; UPDATE changes SET stamp = stamp # 1");
    a.keyward.put_plan("other", json!({}));
    b.get("/x").key(&lost).refused(401, "key_invalid");
}

#[test]
fn a_replica_that_is_cut_off_serves_what_it_has_for_max_stale_and_then_503() {
    for outage in [Cut, Silent] {
        let fleet = Fleet::<2>::start(&format!(
            "cache: {{max_stale: 7s}}\n{LONG_REDIS_TIMEOUT}{ROUTES}"
        ));
        let [a, b] = &fleet.replicas;
        let warm = a.key(json!({}));
        let cold = a.key(json!({}));
        b.get("/x").key(&warm).passes();
        b.get("/x").key("unknown").refused(401, "key_invalid");

        fleet.links[1].set(outage);
        b.keyward.logged("PostgreSQL is out of reach");
        a.keyward.revoke(&warm);
        b.get("/x").key(&warm).passes();
        b.keyward.ops.get("/readyz").answers(200);
        for key in [&cold.secret, "unknown"] {
            b.get("/x").key(key).refused(503, "unavailable");
        }
        wait_until("max_stale to pass", || {
            let readiness = b.keyward.ops.get("/readyz").send();
            readiness.body.contains("database")
        });
        b.get("/x").key(&warm).refused(503, "unavailable");
        b.get("/open").passes();

        fleet.links[1].set(Healthy);
        wait_until("readiness", || {
            b.keyward.ops.get("/readyz").send().status == 200
        });
        b.get("/x").key(&warm).refused(401, "key_revoked");
        b.get("/x").key(&cold).passes();
    }
}
