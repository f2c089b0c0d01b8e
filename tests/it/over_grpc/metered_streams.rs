//! Holds whose access-log entry comes twice, or never.

use serde_json::json;

use crate::harness::{Fleet, LONG_REDIS_TIMEOUT, Stack};
use crate::metered_streams::{CONFIG, WORD, chat, open_chat, start, used};

#[test]
fn a_request_that_two_access_logs_report_is_settled_once() {
    let fleet = Fleet::<1>::start(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let [in_a_fleet] = fleet.replicas;
    for mut stack in [Stack::start(CONFIG), in_a_fleet] {
        stack.rewire("", |config| {
            let start = config.find("          # Usage, in batches.").unwrap();
            let end = config.find("          # Frees the slots").unwrap();
            let copy = config[start..end].replace("log_name: keyward", "log_name: again");
            [&config[..end], &copy, &config[end..]].concat()
        });
        let key = stack.key(json!({}));
        chat(&stack, &key, json!({})).passes();
        chat(&stack, &key, json!({}))
            .upstream_sets("status", "500")
            .answers(500);
        stack.recorded(2);
        assert_eq!(used(&stack, &key, "budget"), 100);
    }
}

#[test]
fn the_hold_of_a_stream_whose_envoy_is_killed_stands() {
    let (stack, key) = start();
    let (mut stream, feed) = open_chat(&stack, &key);
    feed.send(WORD);
    stream.read_until("Hi");
    stack.envoy_process().signal("KILL");
    stream.rest();
    assert_eq!(used(&stack, &key, "budget"), 100);
}
