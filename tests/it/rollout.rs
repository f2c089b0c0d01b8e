//! Services in separate processes, and replicas that come and go under load.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use crate::harness::{
    Client, Envoy, Folder, Keyward, PATIENT, Port, Postgres, Redis, Upstream, wait_until,
};

fn fleet_folder(redis: &Redis, config: &str) -> Folder {
    let folder = Folder::with_config(&format!(
        "{PATIENT}{config}\nroutes: [{{path: /x, on_quota_error: closed}}]"
    ));
    folder
        .env("KEYWARD_DATABASE_URL", Postgres::new().url())
        .env("KEYWARD_REDIS_URL", redis.url())
}

#[test]
fn a_gateway_a_companion_and_a_sidecar_work_as_one() {
    let (redis, upstream) = (Redis::start(), Upstream::start());
    let folder = fleet_folder(&redis, "");
    let [gateway, sidecar] = ["authz,usage", "admin"]
        .map(|services| Keyward::start_in(&folder, &format!("--services {services}")));
    let companion = Keyward::start_in(
        &Folder::empty().env("KEYWARD_REDIS_URL", redis.url()),
        "--services ratelimit",
    );
    assert!(
        !companion.folder.path("keyward-data").exists()
            && !gateway.log().contains("listener=admin")
    );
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

    assert!(
        Folder::empty()
            .run("serve --services admin --ops-addr 127.0.0.1:0", 1)
            .contains("--database-url")
    );
    Keyward::start_in(&Folder::empty(), "--services ratelimit")
        .logged("N replicas admit N times the limit");
}

#[test]
fn new_replicas_get_load_and_a_rolling_restart_fails_no_request() {
    let (redis, upstream, ports) = (
        Redis::start(),
        Upstream::start(),
        [(); 3].map(|()| Port::reserve()),
    );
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

    let (done, sent) = (AtomicBool::new(false), AtomicUsize::new(0));
    let load = |client: &Client| {
        while !done.load(SeqCst) && sent.fetch_add(1, SeqCst) < 200_000 {
            client.get("/x").key(&key).passes();
        }
    };
    let serves = |replica: &Keyward| {
        wait_until("a replica to get load", || {
            envoy.client.get("/x").refused(401, "key_missing").status == 401
                && replica.log().contains("key_missing")
        });
    };
    std::thread::scope(|scope| {
        (0..3).for_each(|_| drop(scope.spawn(|| load(&envoy.client))));
        replicas.extend(ports[1..].iter().map(start));
        replicas.iter().for_each(serves);
        replicas[0].logged("reached its maximum age");
        for replica in &mut replicas {
            assert!(replica.stop("TERM").success());
            replica.start_again();
            serves(replica);
        }
        done.store(true, SeqCst);
    });
    assert_eq!(
        replicas[0].admin.get(&format!("{}/quota", key.path)).ok()["windows"][0]["used"],
        sent.load(SeqCst)
    );
}
