//! No decision rests on a row older than a replica's place in the change log, wherever PostgreSQL's
//! address leads.

use serde_json::json;

use crate::harness::{
    ACME, Condition, Key, LONG_REDIS_TIMEOUT, Link, PostgresServer, Redis, Stack, start_replicas,
    wait_until,
};

/// Two replicas, each with a link of its own that leads to the primary at first.
struct Cluster {
    replicas: [Stack; 2],
    links: [Link; 2],
    primary: PostgresServer,
    standby: PostgresServer,
    _redis: Redis,
}

fn start_cluster() -> Cluster {
    let primary = PostgresServer::primary();
    let redis = Redis::start();
    let links = [(); 2].map(|()| Link::to(primary.addr()));
    let urls = links
        .each_ref()
        .map(|link| PostgresServer::url_via(link.addr));
    let replicas = start_replicas(
        &format!("{LONG_REDIS_TIMEOUT}routes: [{{path: /x}}]"),
        urls,
        &redis,
    );
    Cluster {
        replicas,
        links,
        standby: primary.standby(),
        primary,
        _redis: redis,
    }
}

fn status(replica: &Stack, key: &Key) -> u16 {
    replica.get("/x").key(key).send().status
}

/// New keys work at once, and revoked ones stop at once.
fn assert_follows_writes(writer: &Stack, reader: &Stack) {
    for _ in 0..8 {
        let key = writer.key(json!({}));
        assert_eq!(reader.flood(3, 1, |_| reader.get("/x").key(&key)), [200; 3]);
        writer.keyward.revoke(&key);
        reader.get("/x").key(&key).refused(401, "key_revoked");
    }
}

#[test]
fn a_visit_to_a_lagging_standby_leaves_nothing_behind() {
    let Cluster {
        replicas: [a, b],
        links,
        primary,
        standby,
        _redis,
    } = start_cluster();
    let cached = a.key(json!({}));
    let uncached = a.key(json!({}));
    b.get("/x").key(&cached).passes();
    standby.catch_up_with(&primary);

    links[1].fail_over_to(standby.addr());
    let line = b.keyward.logged("PostgreSQL is out of reach");
    assert!(line.contains("leads to a standby"));
    b.get("/x").key(&cached).passes();
    b.get("/x").key(&uncached).refused(503, "unavailable");
    b.admin().get(ACME).refused(503, "unavailable");

    links[1].redirect_to(primary.addr());
    b.keyward.logged("PostgreSQL is back");
    assert_follows_writes(&a, &b);
    assert_eq!(b.keyward.metric("keyward_lost_writes"), 0.0);
}

#[test]
fn a_promoted_standby_that_lacks_a_revocation_does_not_let_its_key_back_in() {
    let Cluster {
        replicas,
        links,
        primary,
        standby,
        _redis,
    } = start_cluster();
    let [a, b] = &replicas;
    let untouched = a.key(json!({}));
    let revoked = a.key(json!({}));
    assert_eq!(status(b, &untouched), 200);
    assert_eq!(status(b, &revoked), 200);
    standby.catch_up_with(&primary);
    standby.disconnect();
    a.keyward.revoke(&revoked);
    let never_copied = a.key(json!({}));
    b.get("/x").key(&never_copied).passes();

    for link in &links {
        link.redirect_to(standby.addr());
    }
    drop(primary);
    standby.promote();
    for replica in &replicas {
        wait_until("the new primary", || {
            assert_ne!(status(replica, &revoked), 200);
            status(replica, &never_copied) == 401
        });
        assert_eq!(status(replica, &untouched), 200);
        assert_eq!(status(replica, &revoked), 503);
        replica.keyward.logged(&format!(
            "lost an acknowledged write to the key {} of the workspace acme",
            revoked.id
        ));
        wait_until("the gauge", || {
            replica.keyward.metric("keyward_lost_writes") == 1.0
        });
    }
    assert_follows_writes(a, b);

    b.keyward.revoke(&revoked);
    for replica in &replicas {
        replica.get("/x").key(&revoked).refused(401, "key_revoked");
        wait_until("the gauge", || {
            replica.keyward.metric("keyward_lost_writes") == 0.0
        });
    }
}

#[test]
fn connections_to_an_old_primary_that_still_runs_are_given_up() {
    let Cluster {
        replicas: [a, b],
        links,
        primary,
        standby,
        _redis,
    } = start_cluster();
    standby.catch_up_with(&primary);
    standby.promote();
    links[0].fail_over_to(standby.addr());
    // Only a new connection shows `b` the new primary: that of its first write.
    links[1].redirect_to(standby.addr());
    b.key(json!({}));
    wait_until("the first replica", || {
        a.admin().get(ACME).send().status == 200
    });
    assert_follows_writes(&a, &b);
}

/// Waits until both replicas listen for changes on this server.
fn await_listeners(server: &PostgresServer) {
    let listeners = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
    wait_until("the listeners", || server.query(listeners) == ["2"]);
}

fn await_primary(replicas: &[Stack], primary: &PostgresServer) {
    for replica in replicas {
        let found = format!("primary is at {}", primary.addr());
        replica.keyward.logged(&found);
        wait_until("the primary", || {
            replica.admin().get(ACME).send().status == 200
        });
    }
    await_listeners(primary);
}

fn start_with_hosts(hosts: String, parameter: &str, redis: &Redis) -> [Stack; 2] {
    let url = format!("{}&{parameter}", PostgresServer::url_via(hosts));
    let config = format!("{LONG_REDIS_TIMEOUT}routes: [{{path: /x}}]");
    start_replicas(&config, [url.clone(), url], redis)
}

#[test]
fn of_several_hosts_the_promoted_one_takes_over_from_one_that_falls_silent() {
    let primary = PostgresServer::primary();
    let standby = primary.standby();
    let redis = Redis::start();
    let link = Link::to(primary.addr());
    let hosts = format!("{},{}", standby.addr(), link.addr);
    // That is longer than the change feed waits for any one attempt.
    let replicas = start_with_hosts(hosts, "connect_timeout=5", &redis);
    await_listeners(&primary);

    standby.catch_up_with(&primary);
    link.set(Condition::Silent);
    standby.promote();
    await_primary(&replicas, &standby);
    assert_follows_writes(&replicas[0], &replicas[1]);
}

#[test]
fn read_write_leaves_a_primary_that_was_made_read_only_and_does_not_go_back() {
    let old = PostgresServer::primary();
    let new = old.standby();
    let redis = Redis::start();
    let hosts = format!("{},{}", old.addr(), new.addr());
    let replicas = start_with_hosts(hosts, "target_session_attrs=read-write", &redis);
    await_listeners(&old);
    let set_read_only = |value: &str| {
        old.query(&format!(
            "ALTER SYSTEM SET default_transaction_read_only = {value}"
        ));
        old.query("SELECT pg_reload_conf()");
    };

    new.catch_up_with(&old);
    new.promote();
    set_read_only("on");
    await_primary(&replicas, &new);
    let key = replicas[0].key(json!({}));

    set_read_only("off");
    new.query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'keyward'");
    await_primary(&replicas, &new);
    replicas[1].get("/x").key(&key).passes();
    assert_follows_writes(&replicas[0], &replicas[1]);
}
