//! Requests in progress at once: a slot is held for as long as its request lasts, and no longer.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use super::SETUP;
use crate::harness::clock::SECOND;
use crate::harness::{
    Feed, Fleet, Key, LONG_REDIS_TIMEOUT, SHORT_REDIS_TIMEOUT, Stack, Stream, Tweak, wait_until,
};
use crate::route_limits::{admitted, state_of};

pub const CONFIG: &str = "
limits:
  exports: {limits: {concurrent: 4}}
  alone: {limits: {concurrent: 1}}
routes:
  - {path: /export, limit: exports}
  - {path: /events, limit: exports, live: true}
  - {path: /strict, limit: exports, on_quota_error: closed}
  - {path: /alone, limit: alone}";

pub fn start_fleet<const N: usize>() -> Fleet<N> {
    Fleet::start_on(SETUP, &format!("{LONG_REDIS_TIMEOUT}{CONFIG}"))
}

/// A response that lasts until it is dropped.
pub fn hold(stack: &Stack, key: &Key, path: &str) -> (Stream, Feed) {
    let feed = stack.upstream.feed();
    (stack.get(path).key(key).events_from(&feed).open(), feed)
}

pub fn taken(stack: &Stack, key: &Key) -> u64 {
    state_of(stack, key, "exports")["used"].as_u64().unwrap()
}

/// Fails if only the lease frees them.
#[track_caller]
pub fn assert_all_are_given_back(stack: &Stack, key: &Key) {
    let began = Instant::now();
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
    let stack = Stack::start_on(SETUP, CONFIG);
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

/// Calls `break_off` with a range of short pauses, until 100 more of the key's requests have been
/// charged. A busy Envoy sees a request and its end together and makes no check, so the pauses grow
/// with each round.
fn repeat_until_charged(stack: &Stack, key: &Key, break_off: impl Fn(Duration)) {
    let charged = || state_of(stack, key, "plan")["used"].as_u64().unwrap();
    let enough = charged() + 100;
    let mut step = SECOND / 10_000;
    wait_until("requests to be charged", || {
        for number in 0..100 {
            break_off(step * (number % 10));
        }
        step = step * 3 / 2;
        charged() >= enough
    });
}

/// The clients leave before the check, during it, or a moment after it.
pub fn abandon_requests(stack: &Stack, key: &Key) {
    let request = format!("GET /export HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\n\r\n");
    repeat_until_charged(stack, key, |pause| {
        let mut socket = TcpStream::connect(stack.envoy.port.addr).unwrap();
        socket.write_all(request.as_bytes()).unwrap();
        sleep(pause);
    });
}

/// BerriAI/litellm#27955 and #20256
#[test]
fn hundreds_of_abandoned_requests_later_every_slot_is_free() {
    for stack in Stack::with_each(SETUP, CONFIG, &[&[], &[Tweak::FirstRelease]]) {
        let key =
            stack.key(json!({"overrides": {"named_limits": {"exports": {"concurrent": 1_000}}}}));
        stack.get("/export").key(&key).passes();
        abandon_requests(&stack, &key);
        assert_all_are_given_back(&stack, &key);
    }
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
    let stack = Stack::start_on(SETUP, &format!("auth: {{mode: shadow}}{CONFIG}"));
    let key = stack.key(json!({}));
    let _held = [(); 3].map(|()| hold(&stack, &key, "/alone"));
    let series = "keyward_limits_exceeded_total{limit=\"alone\",outcome=\"shadow\"}";
    assert_eq!(stack.keyward.metric(series), 2.0);
}

#[test]
fn a_malformed_body_leaks_no_slot() {
    for stack in Stack::with_each(SETUP, CONFIG, &[&[], &[Tweak::FirstRelease]]) {
        let key =
            stack.key(json!({"overrides": {"named_limits": {"exports": {"concurrent": 1_000}}}}));
        stack.get("/export").key(&key).passes();
        let request = format!(
            "POST /export HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\ncontent-type: a/b\r\n\
             transfer-encoding: chunked\r\n\r\n"
        );
        repeat_until_charged(&stack, &key, |pause| {
            let mut socket = TcpStream::connect(stack.envoy.port.addr).unwrap();
            socket.write_all(request.as_bytes()).unwrap();
            sleep(pause);
            socket.write_all(b"zz\r\n").unwrap();
            socket.read_exact(&mut [0]).unwrap();
        });
        assert_all_are_given_back(&stack, &key);
    }
}

#[test]
fn a_request_that_ends_while_redis_is_frozen_frees_its_slot_when_it_wakes() {
    let fleet = Fleet::<1>::start_on(SETUP, &format!("{SHORT_REDIS_TIMEOUT}{CONFIG}"));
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
    let mut stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    let (client, _server) = stack.open_websocket("/export", &key);

    sleep(SECOND / 2);
    assert_eq!(taken(&stack, &key), 1);
    drop(client);
    assert_all_are_given_back(&stack, &key);
}
