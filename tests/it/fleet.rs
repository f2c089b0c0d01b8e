//! Several replicas: a write reaches all of them before it is answered.

use serde_json::json;

use crate::harness::Condition::{Cut, Deaf, HoldingLookups, Silent, Whole};
use crate::harness::{ACME, Fleet, PATIENT, wait_until};
use crate::lifecycle::{rotate, step};

const ROUTES: &str = "routes: [{path: /open, access: public}, {path: /x}, {path: /guarded, permission: 'a:b'}, {path: '/sites/{site}'}]";

#[test]
fn every_kind_of_write_reaches_warm_replicas_that_hear_no_notification() {
    let fleet = Fleet::<3>::start(&format!("{PATIENT}{ROUTES}"));
    let (writer, admin) = (&fleet.replicas[0], fleet.replicas[0].admin());
    let (role, subscriber) = (format!("{ACME}/roles/r"), format!("{ACME}/subscribers/s"));
    admin.put(&role, json!({"permissions": ["a:b"]})).ok();
    admin.put(&subscriber, json!({})).ok();
    let (key, theirs) = (
        writer.key(json!({"role": "r"})),
        writer.key(json!({"subscriber": "s"})),
    );
    let everywhere = |path: &str, key: &dyn std::fmt::Display, status: u16| {
        fleet
            .replicas
            .iter()
            .rev()
            .for_each(|replica| drop(replica.get(path).key(key).answers(status)));
    };
    everywhere("/guarded", &key, 200);
    everywhere("/sites/shop", &theirs, 404);
    everywhere("/x", &"imported", 401);
    fleet.links.iter().for_each(|link| link.set(Deaf));

    admin.put(&role, json!({})).ok();
    everywhere("/guarded", &key, 403);
    writer.keyward.site("acme", "shop");
    everywhere("/sites/shop", &theirs, 200);
    admin.put(&subscriber, json!({"status": "suspended"})).ok();
    everywhere("/x", &theirs, 403);
    admin
        .post(
            &format!("{ACME}/keys/import"),
            json!({"keys": [{"name": "i", "sha256": crate::harness::sha256_hex("imported")}]}),
        )
        .ok();
    everywhere("/x", &"imported", 200);
    writer.keyward.revoke(&key);
    everywhere("/x", &key, 401);
    step(writer, &key, "restore").ok();
    everywhere("/x", &key, 200);
    let rotated = rotate(writer, &key, 0);
    everywhere("/x", &key, 401);
    everywhere("/x", &rotated, 200);
    writer
        .keyward
        .put_plan("acme", json!({"limits": {"day": 1}}));
    everywhere("/x", &rotated, 429);
    admin.delete(ACME).answers(204);
    everywhere("/x", &rotated, 401);
}

#[test]
fn a_crowd_over_three_replicas_gets_exactly_the_limit_for_few_look_ups() {
    let fleet = Fleet::<3>::start(&format!("{PATIENT}{ROUTES}"));
    let [a, b, _] = &fleet.replicas;
    let lookups = || fleet.links.each_ref().map(|link| link.lookups());
    let key = a.key(json!({"limits": {"day": 100}}));
    let statuses = a.flood(100, 10, |caller| {
        fleet.replicas[caller % 3].get("/x").key(&key)
    });
    assert_eq!(
        [200, 429].map(|status| statuses.iter().filter(|found| **found == status).count()),
        [100, 900]
    );
    assert!(lookups().iter().all(|count| *count <= 1), "{:?}", lookups());

    // Redis spares the second replica a look-up, and an edit of another key evicts nothing.
    let (shared, corrupt, before) = (a.key(json!({})), a.key(json!({})), lookups());
    for (replica, key) in [(a, &shared), (a, &corrupt), (b, &shared)] {
        replica.get("/x").key(key).passes();
    }
    a.keyward.revoke(&key);
    for name in fleet.redis.cli("KEYS keyward:c:*").lines() {
        // It still parses, so only its signature gives it away.
        fleet.redis.cli(&format!("APPEND {name} \t"));
    }
    b.get("/x").key(&shared).passes();
    assert_eq!(lookups()[1], before[1]);
    b.get("/x").key(&corrupt).passes();
    assert_eq!(lookups()[1], before[1] + 1);
}

#[test]
fn neither_a_freeze_nor_a_late_cache_fill_nor_a_restore_brings_a_key_back() {
    let mut fleet = Fleet::<2>::start(&format!("{PATIENT}{ROUTES}"));
    let [a, b] = &mut fleet.replicas;
    let [frozen, filled, lost] = [(); 3].map(|()| a.key(json!({})));
    b.get("/x").key(&frozen).passes();
    b.keyward.signal("STOP");
    a.keyward.revoke(&frozen);
    b.keyward.signal("CONT");
    b.get("/x").key(&frozen).refused(401, "key_revoked");

    let before = fleet.links[1].lookups();
    fleet.links[1].set(HoldingLookups);
    std::thread::scope(|scope| {
        scope.spawn(|| b.get("/x").key(&filled).send());
        wait_until("the look-up", || fleet.links[1].lookups() > before);
        a.admin().delete(&filled.path).answers(204);
        fleet.links[1].set(Whole);
    });
    for replica in [&b, &a] {
        replica.get("/x").key(&filled).refused(401, "key_invalid");
    }

    // As after a failover that lost a write: the same revision, in another history.
    b.get("/x").key(&lost).passes();
    fleet
        .postgres
        .query("DELETE FROM keys; UPDATE changes SET stamp = stamp # 1");
    a.keyward.put_plan("other", json!({}));
    b.get("/x").key(&lost).refused(401, "key_invalid");
}

#[test]
fn a_replica_that_is_cut_off_serves_what_it_has_for_max_stale_and_then_503() {
    for outage in [Cut, Silent] {
        let fleet = Fleet::<2>::start(&format!("cache: {{max_stale: 7s}}\n{PATIENT}{ROUTES}"));
        let [a, b] = &fleet.replicas;
        let (warm, cold) = (a.key(json!({})), a.key(json!({})));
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
            b.keyward
                .ops
                .get("/readyz")
                .send()
                .body
                .contains("database")
        });
        b.get("/x").key(&warm).refused(503, "unavailable");
        b.get("/open").passes();

        fleet.links[1].set(Whole);
        wait_until("readiness", || {
            b.keyward.ops.get("/readyz").send().status == 200
        });
        b.get("/x").key(&warm).refused(401, "key_revoked");
        b.get("/x").key(&cold).passes();
    }
}
