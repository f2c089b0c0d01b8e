//! Meters behind an Envoy that has no ext_proc filter.

use serde_json::json;

use crate::harness::{Stack, Tweak};
use crate::meters::{CONFIG, chat, wait_for_use};

#[test]
fn headers_and_bytes_need_only_the_access_log_and_a_body_needs_more() {
    for tweak in [Tweak::AuthzOnly, Tweak::FirstRelease] {
        let stack = Stack::tweaked(CONFIG, &[tweak]);
        let key = stack.key(json!({}));
        stack
            .get("/rows")
            .key(&key)
            .upstream_sets("x-rows-returned", "42")
            .passes();
        stack
            .get("/bytes")
            .key(&key)
            .upstream_sets("body", "12345")
            .answers(200);
        stack
            .get("/bytes")
            .key(&key)
            .upstream_sets("status", "404")
            .answers(404);
        chat(&stack, &key).refused(503, "metering_not_wired");

        assert_eq!(stack.metered("rows", 4), (42, 0));
        assert_eq!(stack.metered("bytes", 4), (5, 0));
        wait_for_use(&stack, &key, "rows", 42);
        wait_for_use(&stack, &key, "bytes", 5);
        wait_for_use(&stack, &key, "budget", 0);
    }
}
