//! The limiter on each kind of Redis, and while Redis fails.

use serde_json::json;

use crate::harness::clock::SECOND;
use crate::harness::{
    CertificateAuthority, Folder, Key, Keyward, LONG_REDIS_TIMEOUT, Port, Redis,
    SHORT_REDIS_TIMEOUT, Stack, eventually, wait_until,
};
use crate::quotas::{CONFIG, assert_quota_scenarios, count_admitted};
use crate::serve::ANY_PORTS;

fn folder_with_redis(url: &str) -> Folder {
    Folder::with_config(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}")).env("KEYWARD_REDIS_URL", url)
}

fn start_stack(url: &str) -> Stack {
    Stack::around(Keyward::start_in(&folder_with_redis(url), ""), &[])
}

/// The output of a server that must refuse to start with this URL.
#[track_caller]
fn start_up_failure(url: &str) -> String {
    folder_with_redis(url).run(&format!("serve {ANY_PORTS}"), 1)
}

/// Runs every quota scenario, and checks that the limiter never fell back to local counters.
fn assert_counts_in_redis(stack: &Stack) {
    assert_quota_scenarios(stack);
    let log = stack.keyward.log();
    assert!(!log.contains("Redis"), "{log}");
}

/// What is left, by Redis's own count, once it is in use again.
fn remaining(stack: &Stack, key: &Key) -> u64 {
    let quota = || stack.admin().get(&format!("{}/quota", key.path)).send();
    eventually("Redis", || {
        quota().json()["windows"][0]["remaining"].as_u64()
    })
}

#[test]
fn a_single_node_counts_quotas_in_counters_that_expire() {
    let redis = Redis::start();
    let stack = start_stack(&redis.url());
    assert_counts_in_redis(&stack);
    let names = redis.cli("KEYS keyward:q:*");
    assert!(names.lines().count() > 10);
    for name in names.lines() {
        let ttl: i64 = redis.cli(&format!("TTL {name}")).parse().unwrap();
        assert!(ttl > 0, "{name}");
    }
}

#[test]
fn a_count_outlasts_a_flush_of_scripts_and_a_demotion() {
    let redis = Redis::start();
    let other = Redis::start();
    let stack = start_stack(&redis.url());
    let key = stack.key(json!({"limits": {"day": 10}}));
    assert_eq!(count_admitted(&stack, &key, 2), 2);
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
fn tls_with_a_private_ca_and_an_acl_user_works_and_a_wrong_url_is_explained() {
    let files = Folder::empty();
    CertificateAuthority::new(&files, "ca").issue(&files, "server");
    CertificateAuthority::new(&files, "other");
    let settings = "port 0
        tls-port PORT
        tls-cert-file server.crt
        tls-key-file server.key
        tls-auth-clients no
        user default off
        user app on >p@ss/word ~keyward:* +get +set +mget +psetex +time +eval +evalsha +ping";
    let redis = Redis::configured(files.clone(), settings);
    let url = |login: &str, ca: &str| {
        format!(
            "rediss://{login}@{}?ca_file={}",
            redis.port.addr,
            files.path(ca).display()
        )
    };
    assert_counts_in_redis(&start_stack(&url("app:p%40ss%2Fword", "ca.crt")));

    for (url, cause) in [
        (url("app:s3cret", "ca.crt"), "WRONGPASS"),
        (url("app:s3cret", "other.crt"), "certificate"),
        (url("app:s3cret", "absent.crt"), "ca_file"),
        ("redis://:s3cret@127.0.0.1:port".into(), "host and port"),
        ("memcached://:s3cret@127.0.0.1".into(), "redis://"),
    ] {
        let output = start_up_failure(&url);
        assert!(output.contains("Redis"), "{output}");
        assert!(output.contains(cause), "{output}");
        assert!(!output.contains("s3cret"), "{output}");
    }
}

#[test]
fn a_slow_redis_is_given_redis_timeout_to_connect() {
    let redis = Redis::configured(Folder::empty(), "user app on >pw ~* +@all");
    let url = redis.url().replace("//", "//app:wrong@");
    redis.process.signal("STOP");
    let output = std::thread::scope(|scope| {
        let starting = scope.spawn(|| start_up_failure(&url));
        std::thread::sleep(4 * SECOND);
        redis.process.signal("CONT");
        starting.join().unwrap()
    });
    assert!(output.contains("WRONGPASS"), "{output}");
}

#[test]
fn what_would_never_count_stops_start_up() {
    let limited = Redis::configured(Folder::empty(), "user app on >pw ~* +@all -select -time");
    let bus = Port::reserve();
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
        assert!(start_up_failure(&url).contains(cause), "{url}");
    }
}

#[test]
fn a_count_outlasts_a_sentinel_failover() {
    let ([primary, replica, sentinel], url) = Redis::with_sentinel();
    let stack = start_stack(&url);
    assert_counts_in_redis(&stack);

    let key = stack.key(json!({"limits": {"day": 10}}));
    assert_eq!(count_admitted(&stack, &key, 3), 3);
    wait_until("the replica to catch up", || {
        primary.cli("KEYS keyward:q:*").len() == replica.cli("KEYS keyward:q:*").len()
    });
    wait_until("a failover to start", || {
        sentinel.cli("SENTINEL FAILOVER main") == "OK"
    });
    stack.keyward.logged("Redis is back");
    assert_eq!(count_admitted(&stack, &key, 9), 7);
    assert!(replica.cli("ROLE").starts_with("master"));
}

#[test]
fn a_count_outlasts_the_move_of_its_slot_in_a_cluster() {
    let (shards, url) = Redis::cluster();
    let shards = shards.each_ref().map(|(shard, _)| shard);
    let stack = start_stack(&url);
    assert_counts_in_redis(&stack);

    stack
        .keyward
        .workspace("mover", json!({"limits": {"day": 10}}));
    let key = stack.keyward.key_in("mover", json!({}));
    for shard in shards {
        shard.cli("FLUSHALL");
    }
    assert_eq!(count_admitted(&stack, &key, 3), 3);
    let owner = shards
        .iter()
        .position(|shard| !shard.cli("KEYS keyward:q:*").is_empty())
        .unwrap();
    let from = shards[owner];
    let to = shards[(owner + 1) % 3];
    let from_id = from.cli("CLUSTER MYID");
    let to_id = to.cli("CLUSTER MYID");
    let name = from.cli("KEYS keyward:q:*");
    let slot = from.cli(&format!("CLUSTER KEYSLOT {name}"));

    to.cli(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.cli(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    let migrate = format!("MIGRATE 127.0.0.1 {} {name} 0 5000", to.port.addr.port());
    assert_eq!(from.cli(&migrate), "OK");
    for shard in [to].into_iter().chain(shards) {
        shard.cli(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    assert_eq!(count_admitted(&stack, &key, 9), 7);
}

#[test]
fn a_tls_cluster_that_announces_addresses_is_checked_against_the_name_in_the_url() {
    let files = Folder::empty();
    let authority = CertificateAuthority::new(&files, "ca");
    authority.issue_for(&files, "named", &["localhost"]);
    authority.issue_for(&files, "stranger", &["elsewhere.test"]);
    authority.issue(&files, "addressed");
    let cluster_of = |certificates: [&str; 3]| {
        let (shards, _) = Redis::cluster_with(certificates.map(|name| {
            let folder = files.path("");
            let folder = folder.display();
            format!(
                "port 0
                 tls-port PORT
                 tls-cluster yes
                 tls-auth-clients no
                 tls-ca-cert-file {folder}/ca.crt
                 tls-cert-file {folder}/{name}.crt
                 tls-key-file {folder}/{name}.key"
            )
        }));
        let (first, _) = &shards[0];
        let url = format!(
            "rediss+cluster://localhost:{}?ca_file={}",
            first.port.addr.port(),
            files.path("ca.crt").display()
        );
        (shards, url)
    };

    let (_shards, url) = cluster_of(["named", "named", "addressed"]);
    assert_counts_in_redis(&start_stack(&url));
    let as_single_node = url.replace("+cluster", "");
    assert!(start_up_failure(&as_single_node).contains("rediss+cluster://"));

    let (_shards, url) = cluster_of(["named", "named", "stranger"]);
    assert!(start_up_failure(&url).contains("certificate"));
}

#[test]
fn a_frozen_redis_costs_one_wait_and_nothing_is_replayed() {
    let redis = Redis::start();
    let folder = Folder::with_config(&format!("{SHORT_REDIS_TIMEOUT}{CONFIG}"))
        .env("KEYWARD_REDIS_URL", redis.url());
    let stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let key = stack.key(json!({"limits": {"day": 5}}));
    assert_eq!(count_admitted(&stack, &key, 1), 1);

    redis.process.signal("STOP");
    // Each replica's own counters still bound a flood.
    assert_eq!(count_admitted(&stack, &key, 20), 5);
    stack.get("/strict").key(&key).refused(503, "unavailable");
    assert_eq!(
        stack.keyward.log().matches("Redis is out of reach").count(),
        1
    );
    stack.keyward.ops.get("/readyz").answers(200);
    let fallbacks = |outcome| {
        let series = format!("keyward_quota_fallbacks_total{{outcome=\"{outcome}\"}}");
        stack.keyward.metric(&series)
    };
    assert_eq!(fallbacks("local"), 20.0);
    assert_eq!(fallbacks("refused"), 1.0);
    wait_until("the gauge", || {
        stack.keyward.metric("keyward_redis_down") == 1.0
    });
    std::thread::sleep(SECOND);
    redis.process.signal("CONT");
    assert_eq!(remaining(&stack, &key), 4);
}

#[test]
fn a_server_starts_while_redis_is_dead_and_uses_it_once_it_is_back() {
    let mut redis = Redis::start();
    let mut stack = start_stack(&redis.url());
    let key = stack.key(json!({"limits": {"day": 5}}));
    assert_eq!(count_admitted(&stack, &key, 1), 1);

    redis.process.signal("KILL");
    stack.keyward.stop("TERM");
    stack.start_keyward_again();
    stack.get("/x").key(stack.key(json!({}))).passes();
    redis.start_again();
    // Redis has come back empty.
    assert_eq!(remaining(&stack, &key), 5);
}
