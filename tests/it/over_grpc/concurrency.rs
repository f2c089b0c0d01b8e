//! Slots, when Envoy and Keyward fail apart.

use std::thread::sleep;

use serde_json::json;

use crate::concurrency::{
    CONFIG, abandon_requests, assert_all_are_given_back, hold, start_fleet, taken,
};
use crate::harness::clock::SECOND;
use crate::harness::{Fleet, Stack, Tweak, wait_until};
use crate::route_limits::admitted;

/// A slot's lease is 25 s.
const PAST_THE_LEASE: u32 = 28;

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
    abandon_requests(&checking, &key);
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
        stack.envoy_process().signal("KILL");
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
