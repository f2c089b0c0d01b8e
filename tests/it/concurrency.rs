//! Requests in progress at once: a slot is held for as long as its request lasts, and no longer.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::sleep;

use serde_json::json;

use crate::harness::clock::SECOND;
use crate::harness::{
    Envoy, Feed, Fleet, Key, LONG_REDIS_TIMEOUT, Stack, Stream, Tweak, wait_until,
};
use crate::route_limits::{admitted, state_of};

const CONFIG: &str = "
limits:
  exports: {limits: {concurrent: 4}}
  alone: {limits: {concurrent: 1}}
routes:
  - {path: /export, limit: exports}
  - {path: /events, limit: exports, live: true}
  - {path: /strict, limit: exports, on_quota_error: closed}
  - {path: /alone, limit: alone}";
/// A slot's lease is 25 s.
const PAST_THE_LEASE: u32 = 28;

fn start_fleet<const N: usize>() -> Fleet<N> {
    Fleet::start(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}"))
}

/// A response that lasts until it is dropped.
fn hold(stack: &Stack, key: &Key, path: &str) -> (Stream, Feed) {
    let feed = stack.upstream.feed();
    (stack.get(path).key(key).events_from(&feed).open(), feed)
}

fn taken(stack: &Stack, key: &Key) -> u64 {
    state_of(stack, key, "exports")["used"].as_u64().unwrap()
}

/// Fails if only the lease frees them.
#[track_caller]
fn assert_all_are_given_back(stack: &Stack, key: &Key) {
    let began = std::time::Instant::now();
    wait_until("the slots", || taken(stack, key) == 0);
    assert!(
        began.elapsed() < 15 * SECOND,
        "the slots were held for their leases"
    );
}

/// BerriAI/litellm#16011
#[test]
fn four_over_three_replicas_is_four() {
    let fleet = start_fleet::<3>();
    let [a, b, c] = &fleet.replicas;
    let key = a.key(json!({}));
    let mut held = Vec::from([a, b, c, a].map(|stack| hold(stack, &key, "/export")));
    for stack in &fleet.replicas {
        assert_eq!(admitted(1, "exports", || stack.get("/export").key(&key)), 0);
    }
    held.pop();
    wait_until("a slot", || b.get("/export").key(&key).send().status == 200);
}

#[test]
fn a_slot_is_given_back_however_the_response_ends() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    let (ended_by_upstream, feed) = hold(&stack, &key, "/export");
    let (left_by_client, _feed) = hold(&stack, &key, "/export");
    let (shaped, _feed) = hold(&stack, &key, "/events");
    assert_eq!(taken(&stack, &key), 3);
    stack
        .get("/export")
        .key(&key)
        .upstream_sets("status", "500")
        .answers(500);
    drop(feed);
    ended_by_upstream.rest();
    drop((left_by_client, shaped));
    assert_all_are_given_back(&stack, &key);
}

/// Half of the clients leave at once, which is mostly during the check, and half a moment later.
fn abandon_requests(stack: &Stack, key: &Key, count: usize) {
    let request = format!("GET /export HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\n\r\n");
    for number in 0..count {
        let mut socket = TcpStream::connect(stack.envoy.port.addr).unwrap();
        socket.write_all(request.as_bytes()).unwrap();
        sleep(SECOND / 5_000 * (number % 2 * (number % 20)) as u32);
    }
}

/// BerriAI/litellm#27955 and #20256
#[test]
fn a_thousand_abandoned_requests_later_every_slot_is_free() {
    for tweaks in [&[][..], &[Tweak::FirstRelease]] {
        let stack = Stack::tweaked(CONFIG, tweaks);
        let key =
            stack.key(json!({"overrides": {"named_limits": {"exports": {"concurrent": 1_000}}}}));
        stack.get("/export").key(&key).passes();
        abandon_requests(&stack, &key, 1_000);
        assert!(state_of(&stack, &key, "plan")["used"].as_u64() > Some(100));
        assert_all_are_given_back(&stack, &key);
    }
}

#[test]
fn abandoned_slots_are_free_although_another_replica_hears_of_them() {
    let Fleet {
        replicas: [mut checking, hearing],
        postgres: _postgres,
        redis: _redis,
        links: _links,
    } = start_fleet();
    let elsewhere = Tweak::LogsTo(hearing.keyward.addr("grpc"));
    checking = Stack::in_front_of(checking.keyward, &[elsewhere]);
    let key =
        hearing.key(json!({"overrides": {"named_limits": {"exports": {"concurrent": 1_000}}}}));
    checking.get("/export").key(&key).passes();
    abandon_requests(&checking, &key, 1_000);
    assert!(state_of(&hearing, &key, "plan")["used"].as_u64() > Some(100));
    assert_all_are_given_back(&hearing, &key);
}

/// envoyproxy/envoy#41219. The waits for the leases run side by side.
#[test]
fn a_stream_keeps_its_slot_past_the_lease_unless_its_envoy_is_killed() {
    let configs = [&[][..], &[Tweak::FirstRelease]];
    let fill = |tweaks| {
        // The checks' connections are closed long before the streams end.
        let stack = Stack::tweaked(&format!("max_connection_age: 1s{CONFIG}"), tweaks);
        let key = stack.key(json!({}));
        let held = [(); 4].map(|()| hold(&stack, &key, "/export"));
        (stack, key, held)
    };
    let living = configs.map(fill);
    let killed = configs.map(fill);
    sleep(3 * SECOND);
    for (stack, key, _) in &killed {
        assert_eq!(taken(stack, key), 4);
        stack.envoy.process.signal("KILL");
    }

    sleep(PAST_THE_LEASE * SECOND);
    for (stack, key, _) in &killed {
        assert_eq!(taken(stack, key), 0);
    }
    for (stack, key, _) in &living {
        assert_eq!(admitted(1, "exports", || stack.get("/export").key(key)), 0);
    }
}

#[test]
fn a_stream_has_its_slot_again_after_a_crash_of_keyward() {
    let mut stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    let held = hold(&stack, &key, "/export");
    stack.keyward.stop("KILL");
    stack.start_keyward_again();
    wait_until("the stream's next report", || taken(&stack, &key) == 1);
    drop(held);
    assert_all_are_given_back(&stack, &key);
}

#[test]
fn without_redis_an_open_route_counts_no_slots_and_a_closed_one_refuses() {
    let fleet = start_fleet::<1>();
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    fleet.redis.process.signal("KILL");
    let _held = [(); 5].map(|()| hold(stack, &key, "/export"));
    stack.get("/strict").key(&key).refused(503, "unavailable");
}

#[test]
fn in_the_gateways_shadow_mode_a_request_without_a_slot_passes() {
    let stack = Stack::start(&format!("auth: {{mode: shadow}}{CONFIG}"));
    let key = stack.key(json!({}));
    let _held = [(); 3].map(|()| hold(&stack, &key, "/alone"));
    let series = "keyward_limits_exceeded_total{limit=\"alone\",outcome=\"shadow\"}";
    assert_eq!(stack.keyward.metric(series), 2.0);
}

#[test]
fn a_malformed_body_leaks_no_slot() {
    for tweaks in [&[][..], &[Tweak::FirstRelease]] {
        let stack = Stack::tweaked(CONFIG, tweaks);
        let key =
            stack.key(json!({"overrides": {"named_limits": {"exports": {"concurrent": 1_000}}}}));
        stack.get("/export").key(&key).passes();
        let request = format!(
            "POST /export HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\ncontent-type: a/b\r\n\
             transfer-encoding: chunked\r\n\r\n"
        );
        for number in 0..100 {
            let mut socket = TcpStream::connect(stack.envoy.port.addr).unwrap();
            socket.write_all(request.as_bytes()).unwrap();
            sleep(SECOND / 5_000 * (number % 10));
            socket.write_all(b"zz\r\n").unwrap();
            socket.read_exact(&mut [0]).unwrap();
        }
        assert!(state_of(&stack, &key, "plan")["used"].as_u64() > Some(10));
        assert_all_are_given_back(&stack, &key);
    }
}

#[test]
fn a_request_that_ends_while_redis_is_frozen_frees_its_slot_when_it_wakes() {
    let fleet = start_fleet::<1>();
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    let held = [(); 4].map(|()| hold(stack, &key, "/export"));
    fleet.redis.process.signal("STOP");
    drop(held);
    stack.keyward.logged("Redis is out of reach");
    // By then the usage log has reported their ends too.
    stack.recorded(4);
    fleet.redis.process.signal("CONT");
    stack.keyward.logged("Redis is back");
    assert_all_are_given_back(stack, &key);
}

#[test]
fn a_websocket_holds_its_slot_until_it_is_closed() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    let upstream = TcpListener::bind("127.0.0.1:0").unwrap();
    let envoy = Envoy::start(
        stack.keyward.addr("grpc"),
        upstream.local_addr().unwrap(),
        &[],
    );
    let upgrade = "connection: upgrade\r\nupgrade: websocket\r\n\r\n";
    let mut client = TcpStream::connect(envoy.port.addr).unwrap();
    write!(
        client,
        "GET /export HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\n{upgrade}"
    )
    .unwrap();
    let (mut server, _) = upstream.accept().unwrap();
    server.read_exact(&mut [0]).unwrap();
    write!(server, "HTTP/1.1 101 Switching Protocols\r\n{upgrade}").unwrap();
    let mut status = [0; 12];
    client.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 101");

    sleep(SECOND / 2);
    assert_eq!(taken(&stack, &key), 1);
    drop(client);
    assert_all_are_given_back(&stack, &key);
}
