//! Runs `spend.lua` on a real Redis, and compares it with the in-process counters.

use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::{at, charge, rule};
use crate::model::limits::Window;
use crate::model::time::{DAY, HOUR, MINUTE, SECOND};
use crate::quota::QuotaResult;
use crate::quota::charge::Rule;
use crate::quota::local::LocalCounters;
use crate::quota::script::{self, ScriptReply};

/// A Redis server on a socket of its own.
struct RedisServer(std::process::Child, tempfile::TempDir);

impl RedisServer {
    fn start() -> (Self, redis::Connection) {
        let folder = tempfile::tempdir().unwrap();
        let mut command = std::process::Command::new("redis-server");
        command
            .args(["--port", "0", "--save", "", "--unixsocket", "socket"])
            .current_dir(&folder)
            .stdout(std::process::Stdio::null());
        let server = Self(
            command
                .spawn()
                .expect("this test needs redis-server: run scripts/test"),
            folder,
        );
        let client =
            redis::Client::open(format!("redis+unix://{}/socket", server.1.path().display()))
                .unwrap();
        let mut attempts = (0..2_000).inspect(|_| std::thread::sleep(Duration::from_millis(10)));
        (
            server,
            attempts.find_map(|_| client.get_connection().ok()).unwrap(),
        )
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

#[test]
fn the_script_agrees_with_the_counters_in_process() {
    compare_script_and_counters(0.0);
}

#[test]
fn the_script_agrees_with_the_counters_in_process_when_the_clock_is_set_back() {
    compare_script_and_counters(0.06);
}

fn compare_script_and_counters(share_of_steps_back: f64) {
    let (_server, mut connection) = RedisServer::start();
    // The test owns the clock, so it also keeps Redis from expiring anything by its own.
    let source = script::SOURCE
        .replace("redis.call('TIME')", "{ ARGV[2], ARGV[3] }")
        .replace("'%d', lifetime", "'%d', lifetime + 1e6");
    let lua = redis::Script::new(&source);
    let local = LocalCounters::default();
    let mut random = rand::rngs::StdRng::seed_from_u64(7);
    let mut now = at("2027-12-31T23:58:00Z");
    // How many charges were refused, and how many admitted.
    let mut outcomes = [0, 0];
    for _ in 0..1_500 {
        let longest =
            [300, 300, 300, 300, 20 * SECOND, 900 * SECOND, 2 * DAY][random.random_range(0..7)];
        now = now.plus(random.random_range(0..longest));
        if random.random_bool(share_of_steps_back) {
            let furthest =
                [2 * SECOND, 10 * MINUTE, 3 * HOUR, 3 * DAY, 70 * DAY][random.random_range(0..5)];
            now = now.plus(-random.random_range(0..furthest));
        }
        let mut one = || {
            let key = random.random_range(1..3);
            let sliding = random.random_bool(0.5);
            let mut rules: Vec<Rule> = Window::ALL
                .iter()
                .zip([4, 12, 25, 40, 300])
                .map(|(&window, limit)| {
                    rule(key, window, limit, sliding && window != Window::Month)
                })
                .collect();
            rules.retain(|_| random.random_bool(0.8));
            rules.push(Rule {
                enforced_limit: random.random_bool(0.8).then_some(30),
                ..rule(9, Window::Hour, 30, sliding)
            });
            charge(random.random_range(0..4), &rules)
        };
        let batch = [one(), one(), one()];
        // The replica's own clock is far off, and only has to name the right few months.
        let call = script::encode(
            batch.iter(),
            now.plus(random.random_range(-20 * DAY..20 * DAY)),
            now,
        );
        let reply: Vec<u8> = lua
            .key(call.keys)
            .arg(call.argument)
            .arg(now.0 / 1000)
            .arg(now.0 % 1000 * 1000)
            .invoke(&mut connection)
            .unwrap();
        let Ok(ScriptReply::Spent { readings, .. }) = script::decode(batch.iter(), &reply) else {
            panic!("the script counted nothing at {now}");
        };
        for (charge, remote) in batch.iter().zip(readings) {
            let own = local.spend(charge, now);
            assert_eq!(
                (remote.admitted, QuotaResult::new(charge, &remote).windows),
                (own.admitted, QuotaResult::new(charge, &own).windows),
                "at {now}"
            );
            outcomes[usize::from(own.admitted)] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}
