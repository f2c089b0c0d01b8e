//! Random writes, requests and faults at once. No request may be decided on a state older than the
//! last write that was acknowledged before it began.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::harness::Condition::{DroppingNotifications, Healthy};
use crate::harness::{
    Key, LONG_REDIS_TIMEOUT, Link, PostgresServer, Redis, Request, Stack, UpstreamRequest,
    start_replicas, wait_until,
};

const SEED: u64 = 0x6b65_7977;
const FAULTS: usize = 12;

/// A key's states are numbered. In an odd one it is revoked, and in an even one its metadata holds
/// the number.
struct TrackedKey {
    key: Key,
    /// The newest state that a write has started to store.
    begun: AtomicU64,
    /// The newest state whose write has been answered.
    acknowledged: AtomicU64,
}

fn is_revoked(state: u64) -> bool {
    state % 2 == 1
}

fn sum_of_acknowledged_states(keys: &[TrackedKey]) -> u64 {
    keys.iter().map(|key| key.acknowledged.load(SeqCst)).sum()
}

fn retry_until_ok(request: impl Fn() -> Request) {
    wait_until("a write", || request().send().status == 200);
}

/// Moves the key to a later state. A revoked key is restored. An active one is revoked if `revoke`
/// is set, and otherwise edited. Each key must have only one writer.
fn write(replica: &Stack, tracked: &TrackedKey, revoke: bool) {
    let path = &tracked.key.path;
    let current = tracked.begun.load(SeqCst);
    let next = if revoke || is_revoked(current) {
        current + 1
    } else {
        current + 2
    };
    tracked.begun.store(next, SeqCst);
    if !is_revoked(next) {
        let edit = json!({"metadata": {"state": next.to_string()}});
        retry_until_ok(|| replica.admin().patch(path, edit.clone()));
    }
    if is_revoked(next) != is_revoked(current) {
        let step = if is_revoked(next) {
            "revoke"
        } else {
            "restore"
        };
        retry_until_ok(|| replica.admin().request("POST", &format!("{path}/{step}")));
    }
    tracked.acknowledged.store(next, SeqCst);
}

/// The state on which a request was decided.
enum Decision {
    /// One that the key could have had while the request was under way.
    Current,
    /// Another one. The text describes the request.
    Stale(String),
}

/// Sends a request with the key. Returns `None` for a 503, which decides nothing.
fn read(replica: &Stack, tracked: &TrackedKey) -> Option<Decision> {
    let oldest = tracked.acknowledged.load(SeqCst);
    let response = replica.get("/x").key(&tracked.key).send();
    let possible = oldest..=tracked.begun.load(SeqCst);
    let is_current = match response.status {
        503 => return None,
        200 => {
            let seen: UpstreamRequest = serde_json::from_value(response.json()).unwrap();
            let state = seen.header("x-keyward-meta-state").unwrap();
            possible.contains(&state.parse().unwrap())
        }
        _ => response.json()["code"] == "key_revoked" && possible.clone().any(is_revoked),
    };
    if is_current {
        Some(Decision::Current)
    } else {
        Some(Decision::Stale(format!("states {possible:?}: {response}")))
    }
}

/// Each thread has a stream of its own, so that its choices do not depend on scheduling.
fn seeded_rng(stream: usize) -> StdRng {
    StdRng::seed_from_u64(SEED + stream as u64)
}

#[test]
fn no_request_is_decided_on_a_state_that_an_acknowledged_write_replaced() {
    let primary = PostgresServer::primary();
    let mut redis = Redis::start();
    let links = [(); 3].map(|()| Link::to(primary.addr()));
    let config = format!("cache: {{max_stale: 0s}}\n{LONG_REDIS_TIMEOUT}routes: [{{path: /x}}]");
    let urls = links
        .each_ref()
        .map(|link| PostgresServer::url_via(link.addr));
    let replicas = &start_replicas(&config, urls, &redis);
    let standby = primary.standby();
    let keys = &[(); 4].map(|()| TrackedKey {
        key: replicas[0].key(json!({"metadata": {"state": "0"}})),
        begun: AtomicU64::new(0),
        acknowledged: AtomicU64::new(0),
    });
    let writing = &AtomicBool::new(true);
    let reading = &AtomicBool::new(true);

    let decisions: Vec<_> = scope(|scope| {
        let writers = [0, 1].map(|index| {
            let mut random = seeded_rng(index);
            let own_keys = &keys[2 * index..];
            scope.spawn(move || {
                while writing.load(SeqCst) {
                    let replica = &replicas[random.random_range(0..3)];
                    let key = &own_keys[random.random_range(0..2)];
                    let revoke = random.random_bool(0.5);
                    write(replica, key, revoke);
                }
            })
        });
        let readers = [0, 1, 2].map(|index| {
            let mut random = seeded_rng(10 + index);
            scope.spawn(move || {
                let mut decisions = Vec::new();
                while reading.load(SeqCst) {
                    let key = &keys[random.random_range(0..4)];
                    decisions.extend(read(&replicas[index], key));
                }
                decisions
            })
        });

        let mut random = seeded_rng(20);
        for round in 0..FAULTS {
            let victim = random.random_range(0..3);
            let pause = Duration::from_millis(random.random_range(300..2_800));
            links[victim].set(if random.random_bool(0.6) {
                DroppingNotifications
            } else {
                Healthy
            });
            match round % 4 {
                // A replica freezes.
                0 => {
                    replicas[victim].keyward.signal("STOP");
                    sleep(pause);
                    replicas[victim].keyward.signal("CONT");
                }
                // Redis takes a snapshot, which it goes back to in the next round.
                1 => {
                    redis.cli("SAVE");
                    sleep(pause / 2);
                }
                2 => {
                    redis.process.signal("KILL");
                    redis.process.wait();
                    redis.start_again();
                    sleep(pause / 2);
                }
                // A replica's address for PostgreSQL leads to the standby for a while.
                _ => {
                    links[victim].fail_over_to(standby.addr());
                    sleep(pause);
                    links[victim].redirect_to(primary.addr());
                }
            }
        }

        // At the end, the standby is promoted without the writes of the last moments.
        standby.catch_up_with(&primary);
        standby.disconnect();
        let copied = sum_of_acknowledged_states(keys);
        wait_until("more writes", || {
            sum_of_acknowledged_states(keys) > copied + 12
        });
        writing.store(false, SeqCst);
        for writer in writers {
            writer.join().unwrap();
        }
        for link in &links {
            link.redirect_to(standby.addr());
        }
        drop(primary);
        standby.promote();
        for replica in replicas {
            replica.keyward.logged("lost an acknowledged write");
        }
        reading.store(false, SeqCst);
        readers
            .into_iter()
            .flat_map(|reader| reader.join().unwrap())
            .collect()
    });

    let stale: Vec<_> = decisions
        .iter()
        .filter_map(|decision| match decision {
            Decision::Current => None,
            Decision::Stale(request) => Some(request),
        })
        .collect();
    assert!(
        stale.is_empty(),
        "{} of {} were decided on an old state, the first in {}",
        stale.len(),
        decisions.len(),
        stale[0]
    );
    let states = sum_of_acknowledged_states(keys);
    assert!(
        decisions.len() > 100 && states > 10,
        "{} requests and {states} states prove little",
        decisions.len()
    );
}
