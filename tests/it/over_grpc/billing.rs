//! A live stream that the access log reports on.

use serde_json::json;

use crate::billing::{CONFIG, bill};
use crate::harness::{ACME, Stack, wait_until};

#[test]
fn a_live_stream_is_billed_while_it_is_open_and_counts_once() {
    let mut stack = Stack::start(CONFIG);
    let flush_often = |config: String| {
        config.replace(
            "access_log_flush_interval: 10s",
            "access_log_flush_interval: 0.2s",
        )
    };
    stack.rewire("", flush_often);
    let feed = stack.upstream.feed();
    let mut stream = stack
        .get("/live")
        .key(stack.key(json!({})))
        .events_from(&feed)
        .open();
    feed.send("event: matchStart\ndata: {}\n\n");
    stream.read_until("\n\n");

    let expected = [
        "acme live_connect_credits accepted 1 1",
        "acme live_connection_minutes accepted 0 1",
    ];
    wait_until("the open stream's bill", || {
        bill(&stack, &format!("{ACME}/usage/billing")) == expected
    });
    drop((feed, stream));
    wait_until("its end", || {
        stack.admin().get(&format!("{ACME}/usage/daily")).ok()["items"][89]["read_bytes"] == 28
    });
    assert_eq!(bill(&stack, &format!("{ACME}/usage/billing")), expected);
    stack.recorded(1);
}
