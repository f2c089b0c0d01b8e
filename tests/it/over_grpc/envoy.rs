//! How Envoy finds Keyward.

use serde_json::json;

use crate::harness::{Envoy, Stack};

#[test]
fn keyward_and_the_upstream_may_be_given_by_host_name() {
    let stack = Stack::start("routes: [{path: /x}]");
    let key = stack.key(json!({"limits": {"day": 2}}));

    let by_name = |port| format!("localhost:{port}");
    let envoy = Envoy::start(
        by_name(stack.keyward.addr("grpc").port()),
        by_name(stack.upstream.addr.port()),
        &[],
    );
    envoy.client.get("/x").key(&key).passes();
    // The rate limit service is reached by name too.
    assert_eq!(
        envoy.client.get("/x").key(&key).answers(200).quota(),
        (2, 0)
    );
}
