//! Random writes, requests and faults at once. No request may be decided on a state older than the last write that was
//! acknowledged before it began.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::harness::Condition::{Deaf, Whole};
use crate::harness::{Key, Link, PATIENT, PostgresServer, Redis, Stack, start_replicas};

const SEED: u64 = 0x6b65_7977;
const FAULTS: usize = 12;

/// A key's states are numbered. In an odd one it is revoked, and in an even one its metadata holds the number.
struct Subject {
    key: Key,
    begun: AtomicU64,
    acknowledged: AtomicU64,
}

fn write(replica: &Stack, subject: &Subject, revoke: bool) {
    let insist = |request: &dyn Fn() -> crate::harness::Request| {
        crate::harness::wait_until("a write", || request().send().status == 200)
    };
    let (was, path) = (subject.begun.load(SeqCst), &subject.key.path);
    let next = if revoke || was % 2 == 1 {
        was + 1
    } else {
        was + 2
    };
    subject.begun.store(next, SeqCst);
    if next % 2 == 0 {
        insist(&|| {
            replica
                .admin()
                .patch(path, json!({"metadata": {"state": next.to_string()}}))
        });
    }
    if next % 2 != was % 2 {
        let step = if next % 2 == 1 { "revoke" } else { "restore" };
        insist(&|| replica.admin().request("POST", &format!("{path}/{step}")));
    }
    subject.acknowledged.store(next, SeqCst);
}

/// Whether the request was decided, and if wrongly, how.
fn read(replica: &Stack, subject: &Subject) -> Option<Result<(), String>> {
    let floor = subject.acknowledged.load(SeqCst);
    let response = replica.get("/x").key(&subject.key).send();
    let possible = floor..=subject.begun.load(SeqCst);
    let fits = match response.status {
        503 => return None,
        200 => {
            let seen: crate::harness::Seen = serde_json::from_value(response.json()).unwrap();
            possible.contains(
                &seen
                    .header("x-keyward-meta-state")
                    .unwrap()
                    .parse()
                    .unwrap(),
            )
        }
        _ => {
            response.json()["code"] == "key_revoked" && possible.clone().any(|state| state % 2 == 1)
        }
    };
    Some(if fits {
        Ok(())
    } else {
        Err(format!("states {possible:?}: {response}"))
    })
}

#[test]
fn no_request_is_decided_on_a_state_that_an_acknowledged_write_replaced() {
    let (primary, mut redis) = (PostgresServer::primary(), Redis::start());
    let links = [(); 3].map(|()| Link::to(primary.addr()));
    let config = format!("cache: {{max_stale: 0s}}\n{PATIENT}routes: [{{path: /x}}]");
    let replicas = start_replicas(
        &config,
        links
            .each_ref()
            .map(|link| PostgresServer::url_via(link.addr)),
        &redis,
    );
    let standby = primary.standby();
    let subjects = [(); 4].map(|()| Subject {
        key: replicas[0].key(json!({"metadata": {"state": "0"}})),
        begun: AtomicU64::new(0),
        acknowledged: AtomicU64::new(0),
    });
    let (replicas, subjects, done) = (&replicas, &subjects, &AtomicBool::new(false));
    let writing = &AtomicBool::new(true);
    let random = |stream: usize| StdRng::seed_from_u64(SEED + stream as u64);

    let verdicts: Vec<_> = scope(|scope| {
        let writers = [0, 1].map(|index| {
            let (mut random, own) = (random(index), &subjects[2 * index..]);
            scope.spawn(move || {
                while writing.load(SeqCst) {
                    write(
                        &replicas[random.random_range(0..3)],
                        &own[random.random_range(0..2)],
                        random.random_bool(0.5),
                    );
                }
            })
        });
        let readers = [0, 1, 2].map(|index| {
            let mut random = random(10 + index);
            let reads = std::iter::repeat_with(move || {
                read(&replicas[index], &subjects[random.random_range(0..4)])
            });
            scope.spawn(move || {
                reads
                    .take_while(|_| !done.load(SeqCst))
                    .flatten()
                    .collect::<Vec<_>>()
            })
        });

        let mut random = random(20);
        for round in 0..FAULTS {
            let (victim, pause) = (
                random.random_range(0..3),
                Duration::from_millis(random.random_range(300..2_800)),
            );
            links[victim].set(if random.random_bool(0.6) { Deaf } else { Whole });
            if round % 4 == 3 {
                links[victim].fail_over_to(standby.addr());
                sleep(pause);
                links[victim].lead_to(primary.addr());
            } else if round % 4 == 0 {
                replicas[victim].keyward.signal("STOP");
                sleep(pause);
                replicas[victim].keyward.signal("CONT");
            } else if round % 4 == 1 {
                redis.cli("SAVE");
                sleep(pause / 2);
            } else {
                redis.process.signal("KILL");
                redis.process.wait();
                redis.start_again();
                sleep(pause / 2);
            }
        }

        // At the end, the standby is promoted without the writes of the last moments.
        standby.catch_up_with(&primary);
        standby.disconnect();
        let acknowledged = || {
            subjects
                .iter()
                .map(|subject| subject.acknowledged.load(SeqCst))
                .sum::<u64>()
        };
        let copied = acknowledged();
        crate::harness::wait_until("more writes", || acknowledged() > copied + 12);
        writing.store(false, SeqCst);
        writers
            .into_iter()
            .for_each(|writer| writer.join().unwrap());
        links.iter().for_each(|link| link.lead_to(standby.addr()));
        drop(primary);
        standby.promote();
        replicas
            .iter()
            .for_each(|replica| drop(replica.keyward.logged("lost an acknowledged write")));
        done.store(true, SeqCst);
        readers
            .into_iter()
            .flat_map(|reader| reader.join().unwrap())
            .collect()
    });

    let wrong: Vec<_> = verdicts
        .iter()
        .filter_map(|verdict| verdict.as_ref().err())
        .collect();
    let states: u64 = subjects
        .iter()
        .map(|subject| subject.acknowledged.load(SeqCst))
        .sum();
    assert!(
        wrong.is_empty(),
        "{} of {} were decided on an old state, the first in {}",
        wrong.len(),
        verdicts.len(),
        wrong[0]
    );
    assert!(
        verdicts.len() > 100 && states > 10,
        "{} requests and {states} states prove little",
        verdicts.len()
    );
}
