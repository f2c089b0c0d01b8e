//! Services in separate processes, and replicas that come and go under load.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use crate::harness::clock::SECOND;
use crate::harness::{
    Client, Envoy, Folder, Keyward, LONG_REDIS_TIMEOUT, Port, Postgres, Redis, Stack, Upstream,
    wait_until,
};

fn fleet_folder(redis: &Redis, config: &str) -> Folder {
    let folder = Folder::with_config(&format!(
        "{LONG_REDIS_TIMEOUT}{config}\nroutes: [{{path: /x, on_quota_error: closed}}]"
    ));
    folder
        .env("KEYWARD_DATABASE_URL", Postgres::new().url())
        .env("KEYWARD_REDIS_URL", redis.url())
}

#[test]
fn a_gateway_a_companion_and_a_sidecar_work_as_one() {
    let redis = Redis::start();
    let upstream = Upstream::start();
    let folder = fleet_folder(&redis, "");
    let gateway = Keyward::start_in(&folder, "--services authz,usage");
    let sidecar = Keyward::start_in(&folder, "--services admin");
    let companion = Keyward::start_in(
        &Folder::empty().env("KEYWARD_REDIS_URL", redis.url()),
        "--services ratelimit",
    );
    assert!(!companion.folder.path("keyward-data").exists());
    assert!(!gateway.log().contains("listener=admin"));
    let envoy = Envoy::edited(gateway.addr("grpc"), upstream.addr, |config| {
        let config = Envoy::with_cluster(&config, "companion", companion.addr("grpc"));
        let (front, back) = config.split_at(config.find("- name: keyward.quota\n").unwrap());
        format!(
            "{front}{}",
            back.replacen("cluster_name: keyward", "cluster_name: companion", 2)
        )
    });

    sidecar.workspace("acme", json!({"limits": {"day": 2}}));
    let key = sidecar.key_in("acme", json!({}));
    assert_eq!(
        [(); 3].map(|()| envoy.client.get("/x").key(&key).send().status),
        [200, 200, 429]
    );
    assert_eq!(
        sidecar.admin.get(&format!("{}/quota", key.path)).ok()["windows"][0]["used"],
        2
    );
    wait_until("usage", || sidecar.total_requests(&key) == 3);
    sidecar.revoke(&key);
    envoy.client.get("/x").key(&key).refused(401, "key_revoked");
}

#[test]
fn the_admin_service_alone_needs_a_shared_database() {
    let output = Folder::empty().run("serve --services admin --ops-addr 127.0.0.1:0", 1);
    assert!(output.contains("--database-url"));
}

#[test]
fn the_rate_limit_service_alone_warns_that_it_has_no_redis() {
    Keyward::start_in(&Folder::empty(), "--services ratelimit")
        .logged("N replicas admit N times the limit");
}

#[test]
fn new_replicas_get_load_and_a_rolling_restart_fails_no_request() {
    let redis = Redis::start();
    let upstream = Upstream::start();
    let ports = [(); 3].map(|()| Port::reserve());
    let folder = fleet_folder(&redis, "max_connection_age: 1s\ndrain_delay: 300ms")
        .env("KEYWARD_LOG", "debug");
    let start = |port: &Port| {
        Keyward::start_exactly(
            &folder,
            &format!(
                "--grpc-addr {} --admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0",
                port.addr
            ),
        )
    };
    let mut replicas = vec![start(&ports[0])];
    replicas[0].workspace("acme", json!({"limits": {"day": 1_000_000}}));
    let key = replicas[0].key_in("acme", json!({}));
    let envoy = Envoy::edited(ports[0].addr, upstream.addr, |config| {
        let endpoint = &config[config.rfind("        - endpoint:").unwrap()..];
        let others = ports[1..].iter().map(|port| {
            endpoint.replace(
                &ports[0].addr.port().to_string(),
                &port.addr.port().to_string(),
            )
        });
        format!("{config}{}", others.collect::<String>())
    });

    let done = AtomicBool::new(false);
    let sent = AtomicUsize::new(0);
    let load = |client: &Client| {
        while !done.load(SeqCst) && sent.fetch_add(1, SeqCst) < 200_000 {
            client.get("/x").key(&key).passes();
        }
    };
    let wait_for_load = |replica: &Keyward| {
        wait_until("a replica to get load", || {
            envoy.client.get("/x").refused(401, "key_missing");
            replica.log().contains("key_missing")
        });
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| load(&envoy.client));
        }
        replicas.extend(ports[1..].iter().map(start));
        for replica in &replicas {
            wait_for_load(replica);
        }
        replicas[0].logged("reached its maximum age");
        for replica in &mut replicas {
            assert!(replica.stop("TERM").success());
            replica.start_again();
            wait_for_load(replica);
        }
        done.store(true, SeqCst);
    });
    assert_eq!(
        replicas[0].admin.get(&format!("{}/quota", key.path)).ok()["windows"][0]["used"],
        sent.load(SeqCst)
    );
}

/// Its loss is how Keyward learns that an idle Envoy has died.
#[test]
fn a_connection_with_only_health_checks_does_not_age() {
    let folder = Folder::with_config("max_connection_age: 1s\nroutes: [{path: /x}]")
        .env("KEYWARD_LOG", "debug");
    let stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    std::thread::sleep(3 * SECOND);
    assert!(!stack.keyward.log().contains("reached its maximum age"));

    stack.get("/x").refused(401, "key_missing");
    stack.keyward.logged("reached its maximum age");
}
