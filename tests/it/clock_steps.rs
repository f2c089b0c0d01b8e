//! A wall clock that is set back under a running server, through libfaketime.

use std::path::PathBuf;
use std::thread::sleep;

use serde_json::json;

use crate::harness::clock::{HOUR, SECOND, left_in};
use crate::harness::{Folder, Key, Keyward, LONG_REDIS_TIMEOUT, Redis, Stack};

fn find_libfaketime() -> PathBuf {
    let architectures = std::fs::read_dir("/usr/lib")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let folders = ["/usr/lib", "/usr/lib64"]
        .map(PathBuf::from)
        .into_iter()
        .chain(architectures);
    let mut files = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    files
        .find(|file| file.exists())
        .expect("this test needs libfaketime: run scripts/test")
}

/// Sets how far the server's clock is ahead. The rename keeps it from reading half a file.
fn set_offset(folder: &Folder, seconds: i64) {
    folder.write("offset.new", format!("{seconds:+}\n"));
    std::fs::rename(folder.path("offset.new"), folder.path("offset")).unwrap();
}

fn assert_steady_traffic_passes(stack: &Stack, key: &Key) {
    for _ in 0..5 {
        stack.get("/x").key(key).passes();
        sleep(SECOND / 2);
    }
}

fn assert_quotas_survive_a_step_back(folder: Folder) {
    let offset_file = folder.path("offset");
    let folder = folder
        .env("LD_PRELOAD", find_libfaketime().display())
        .env("FAKETIME_DONT_FAKE_MONOTONIC", 1)
        .env("FAKETIME_TIMESTAMP_FILE", offset_file.display())
        .env("FAKETIME_NO_CACHE", 1);
    // Five minutes into an hour, so that the step leaves it.
    let offset = left_in(HOUR).as_secs() as i64 + 300;
    set_offset(&folder, offset);
    let mut stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let steady = stack.key(json!({"limits": {"second": 3}}));
    let spent = stack.key(json!({"limits": {"day": 1}}));
    stack.get("/x").key(&steady).passes();
    stack.get("/x").key(&spent).passes();

    set_offset(&folder, offset - 600);
    assert_steady_traffic_passes(&stack, &steady);
    stack.get("/x").key(&spent).refused(429, "rate_limited");

    stack.keyward.stop("TERM");
    set_offset(&folder, offset - 1_200);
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
