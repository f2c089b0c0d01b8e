//! A wall clock that is set back under a running server, through libfaketime.

use std::thread::sleep;

use serde_json::json;

use crate::harness::clock::{HOUR, SECOND, left_in};
use crate::harness::{Folder, Key, Keyward, LONG_REDIS_TIMEOUT, Redis, Stack};

fn assert_steady_traffic_passes(stack: &Stack, key: &Key) {
    for _ in 0..5 {
        stack.get("/x").key(key).passes();
        sleep(SECOND / 2);
    }
}

fn assert_quotas_survive_a_step_back(folder: Folder) {
    let folder = folder.with_fake_clock();
    // Five minutes into an hour, so that the step leaves it.
    let offset = left_in(HOUR).as_secs() as i64 + 300;
    folder.set_clock_ahead(offset);
    let mut stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let steady = stack.key(json!({"limits": {"second": 3}}));
    let spent = stack.key(json!({"limits": {"day": 1}}));
    stack.get("/x").key(&steady).passes();
    stack.get("/x").key(&spent).passes();

    folder.set_clock_ahead(offset - 600);
    assert_steady_traffic_passes(&stack, &steady);
    stack.get("/x").key(&spent).refused(429, "rate_limited");

    stack.keyward.stop("TERM");
    folder.set_clock_ahead(offset - 1_200);
    stack.start_keyward_again();
    assert_steady_traffic_passes(&stack, &steady);
    stack.get("/x").key(&spent).refused(429, "rate_limited");
}

#[test]
fn quotas_in_memory_survive_a_step_back() {
    assert_quotas_survive_a_step_back(Folder::with_config("routes: [{path: /x}]"));
}

/// Redis keeps its own time here. The unit tests of the script set that back.
#[test]
fn quotas_in_redis_survive_a_step_back() {
    let redis = Redis::start();
    let config = format!("{LONG_REDIS_TIMEOUT}routes: [{{path: /x, on_quota_error: closed}}]");
    let folder = Folder::with_config(&config).env("KEYWARD_REDIS_URL", redis.url());
    assert_quotas_survive_a_step_back(folder);
}
