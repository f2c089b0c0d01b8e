//! The limiter on each kind of Redis, and while Redis fails.

use serde_json::json;

use crate::harness::{Authority, Folder, Key, Keyward, PATIENT, Port, Redis, Stack, wait_until};
use crate::quotas::{CONFIG, admitted, keeps_every_promise};

fn folder(url: &str) -> Folder {
    Folder::with_config(&format!("{PATIENT}{CONFIG}")).env("KEYWARD_REDIS_URL", url)
}

fn stack(url: &str) -> Stack {
    Stack::around(Keyward::start_in(&folder(url), ""), &[])
}

/// Every promise, and none of them kept by the fallback.
fn counts_in_redis(stack: &Stack) {
    keeps_every_promise(stack);
    assert!(
        !stack.keyward.log().contains("Redis"),
        "{}",
        stack.keyward.log()
    );
}

/// What is left, by Redis's own count, once it is in use again.
fn remaining(stack: &Stack, key: &Key) -> u64 {
    let quota = || stack.admin().get(&format!("{}/quota", key.path)).send();
    crate::harness::eventually("Redis", || {
        quota().json()["windows"][0]["remaining"].as_u64()
    })
}

#[test]
fn a_single_node_with_a_demotion_and_a_flush_of_scripts() {
    let (redis, other) = (Redis::start(), Redis::start());
    let stack = stack(&redis.url());
    counts_in_redis(&stack);
    let names = redis.cli("KEYS keyward:q:*");
    assert!(
        names.lines().count() > 10
            && names
                .lines()
                .all(|name| redis.cli(&format!("TTL {name}")).parse::<i64>().unwrap() > 0)
    );

    let key = stack.key(json!({"limits": {"day": 10}}));
    assert_eq!(admitted(&stack, &key, 2), 2);
    redis.cli("SCRIPT FLUSH");
    assert_eq!(stack.get("/strict").key(&key).answers(200).quota(), (10, 7));

    other.follow(&redis);
    other.cli("REPLICAOF NO ONE");
    redis.follow(&other);
    stack.get("/strict").key(&key).refused(503, "unavailable");
    stack.get("/x").key(&key).passes();
    redis.cli("REPLICAOF NO ONE");
    assert_eq!(remaining(&stack, &key), 7);
}

#[test]
fn tls_with_a_private_ca_and_an_acl_user() {
    let files = Folder::empty();
    Authority::new(&files, "ca").issue(&files, "server");
    Authority::new(&files, "other");
    let settings = "port 0\ntls-port PORT\ntls-cert-file server.crt\ntls-key-file server.key\ntls-auth-clients no
                    user default off\nuser app on >p@ss/word ~keyward:* +get +set +mget +psetex +time +eval +evalsha +ping";
    let redis = Redis::configured(files.clone(), settings);
    let url = |login: &str, ca: &str| {
        format!(
            "rediss://{login}@{}?ca_file={}",
            redis.port.addr,
            files.path(ca).display()
        )
    };
    counts_in_redis(&stack(&url("app:p%40ss%2Fword", "ca.crt")));

    for (url, cause) in [
        (url("app:s3cret", "ca.crt"), "WRONGPASS"),
        (url("app:s3cret", "other.crt"), "certificate"),
        (url("app:s3cret", "absent.crt"), "ca_file"),
        ("redis://:s3cret@127.0.0.1:port".into(), "host and port"),
        ("memcached://:s3cret@127.0.0.1".into(), "redis://"),
    ] {
        let output = folder(&url).run("serve --ops-addr 127.0.0.1:0", 1);
        assert!(
            output.contains("Redis") && output.contains(cause) && !output.contains("s3cret"),
            "{output}"
        );
    }
}

#[test]
fn what_would_never_count_stops_start_up() {
    let (limited, bus) = (
        Redis::configured(Folder::empty(), "user app on >pw ~* +@all -select -time"),
        Port::reserve(),
    );
    let shard = Redis::configured(
        Folder::empty(),
        &format!("cluster-enabled yes\ncluster-port {}", bus.addr.port()),
    );
    shard.cli("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster", || {
        shard.cli("CLUSTER INFO").contains("cluster_state:ok")
    });
    let as_app = limited.url().replace("//", "//app:pw@");
    for (url, cause) in [
        (format!("{as_app}/2"), "select"),
        (as_app, "command"),
        (shard.url(), "redis+cluster://"),
        (shard.url() + "/1", "redis+cluster://"),
    ] {
        assert!(
            folder(&url)
                .run("serve --ops-addr 127.0.0.1:0", 1)
                .contains(cause),
            "{url}"
        );
    }
}

#[test]
fn sentinel_with_a_failover() {
    let ([primary, replica, sentinel], url) = Redis::with_sentinel();
    let stack = stack(&url);
    counts_in_redis(&stack);

    let key = stack.key(json!({"limits": {"day": 10}}));
    assert_eq!(admitted(&stack, &key, 3), 3);
    wait_until("the replica to catch up", || {
        primary.cli("KEYS keyward:q:*").len() == replica.cli("KEYS keyward:q:*").len()
    });
    wait_until("a failover to start", || {
        sentinel.cli("SENTINEL FAILOVER main") == "OK"
    });
    stack.keyward.logged("Redis is back");
    assert_eq!(admitted(&stack, &key, 9), 7);
    assert!(replica.cli("ROLE").starts_with("master"));
}

#[test]
fn a_cluster_with_a_slot_that_moves() {
    let (shards, url) = Redis::cluster();
    let (shards, stack) = (shards.each_ref().map(|(shard, _)| shard), stack(&url));
    counts_in_redis(&stack);

    stack
        .keyward
        .workspace("mover", json!({"limits": {"day": 10}}));
    let key = stack.keyward.key_in("mover", json!({}));
    shards.iter().for_each(|shard| drop(shard.cli("FLUSHALL")));
    assert_eq!(admitted(&stack, &key, 3), 3);
    let from = shards
        .iter()
        .position(|shard| !shard.cli("KEYS keyward:q:*").is_empty())
        .unwrap();
    let (from, to, name) = (
        shards[from],
        shards[(from + 1) % 3],
        shards[from].cli("KEYS keyward:q:*"),
    );
    let slot = from.cli(&format!("CLUSTER KEYSLOT {name}"));
    to.cli(&format!(
        "CLUSTER SETSLOT {slot} IMPORTING {}",
        from.cli("CLUSTER MYID")
    ));
    from.cli(&format!(
        "CLUSTER SETSLOT {slot} MIGRATING {}",
        to.cli("CLUSTER MYID")
    ));
    assert_eq!(
        from.cli(&format!(
            "MIGRATE 127.0.0.1 {} {name} 0 5000",
            to.port.addr.port()
        )),
        "OK"
    );
    for shard in [to].into_iter().chain(shards) {
        shard.cli(&format!(
            "CLUSTER SETSLOT {slot} NODE {}",
            to.cli("CLUSTER MYID")
        ));
    }
    assert_eq!(admitted(&stack, &key, 9), 7);
}

#[test]
fn a_tls_cluster_that_announces_addresses_is_checked_against_the_name_in_the_url() {
    let files = Folder::empty();
    let authority = Authority::new(&files, "ca");
    authority.issue_for(&files, "named", &["localhost"]);
    authority.issue_for(&files, "stranger", &["elsewhere.test"]);
    authority.issue(&files, "addressed");
    let cluster_of = |certificates: [&str; 3]| {
        let (shards, _) = Redis::cluster_with(certificates.map(|name| {
            let folder = files.path("");
            let folder = folder.display();
            format!(
                "port 0\ntls-port PORT\ntls-cluster yes\ntls-auth-clients no\ntls-ca-cert-file {folder}/ca.crt
                 tls-cert-file {folder}/{name}.crt\ntls-key-file {folder}/{name}.key"
            )
        }));
        let url = format!(
            "rediss+cluster://localhost:{}?ca_file={}",
            shards[0].0.port.addr.port(),
            files.path("ca.crt").display()
        );
        (shards, url)
    };

    let (_shards, url) = cluster_of(["named", "named", "addressed"]);
    counts_in_redis(&stack(&url));
    assert!(
        folder(&url.replace("+cluster", ""))
            .run("serve --ops-addr 127.0.0.1:0", 1)
            .contains("rediss+cluster://")
    );

    let (_shards, url) = cluster_of(["named", "named", "stranger"]);
    assert!(
        folder(&url)
            .run("serve --ops-addr 127.0.0.1:0", 1)
            .contains("certificate")
    );
}

#[test]
fn a_frozen_or_dead_redis_costs_one_wait_and_nothing_is_replayed() {
    let mut redis = Redis::start();
    let mut stack = stack(&redis.url());
    let key = stack.key(json!({"limits": {"day": 5}}));
    assert_eq!(admitted(&stack, &key, 1), 1);

    redis.process.signal("STOP");
    // Each replica's own counters still bound a flood.
    assert_eq!(admitted(&stack, &key, 20), 5);
    stack.get("/strict").key(&key).refused(503, "unavailable");
    assert_eq!(
        stack.keyward.log().matches("Redis is out of reach").count(),
        1
    );
    stack.keyward.ops.get("/readyz").answers(200);
    let fallbacks = ["local", "refused"].map(|outcome| {
        stack.keyward.metric(&format!(
            "keyward_quota_fallbacks_total{{outcome=\"{outcome}\"}}"
        ))
    });
    assert_eq!(fallbacks, [20.0, 1.0]);
    wait_until("the gauge", || {
        stack.keyward.metric("keyward_redis_down") == 1.0
    });
    std::thread::sleep(crate::harness::clock::SECOND);
    redis.process.signal("CONT");
    assert_eq!(remaining(&stack, &key), 4);

    redis.process.signal("KILL");
    stack.keyward.stop("TERM");
    stack.start_keyward_again();
    stack.get("/x").key(stack.key(json!({}))).passes();
    redis.start_again();
    assert_eq!(remaining(&stack, &key), 5);
}
