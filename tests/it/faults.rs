//! When Keyward, its store or the upstream is away.

use serde_json::json;

use crate::harness::{Envoy, Port, SqliteFile, Stack};

const CONFIG: &str = "routes: [{path: /open, access: public}, {path: /x}]";

#[test]
fn without_keyward_nothing_gets_through_and_acknowledged_writes_outlive_it() {
    let mut stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    let revoked = stack.key(json!({}));
    stack.get("/x").key(&key).passes();
    stack.keyward.revoke(&revoked);

    stack.keyward.stop("KILL");
    stack.get("/x").key(&key).refused(503, "unavailable");
    stack
        .get("/open")
        .header("x-request-id", "chosen-by-the-client")
        .refused(503, "unavailable");

    stack.start_keyward_again();
    stack.get("/x").key(&key).passes();
    stack.get("/x").key(&revoked).refused(401, "key_revoked");
}

#[test]
fn a_store_that_cannot_answer_gives_503_and_that_is_not_remembered() {
    let stack = Stack::start(CONFIG);
    let warm = stack.key(json!({}));
    let cold = stack.key(json!({}));
    stack.get("/x").key(&warm).passes();
    let mut database = SqliteFile::of(&stack.keyward);

    database.break_lookups();
    stack.get("/x").key(&warm).passes();
    stack.get("/x").key("unknown").refused(503, "unavailable");
    let refusal = stack.get("/x").key(&cold).refused(503, "unavailable");
    // It is Keyward's own answer, which Envoy has left alone.
    stack
        .keyward
        .logged(refusal.header("x-keyward-request").unwrap());
    assert!(
        !refusal.reason().contains("gateway could not reach"),
        "{refusal}"
    );

    database.restore_lookups();
    stack.get("/x").key(&cold).passes();
    stack.get("/x").key("unknown").refused(401, "key_invalid");
}

#[test]
fn the_upstreams_own_503_is_untouched() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    let response = stack
        .get("/x")
        .key(&key)
        .upstream_sets("status", "503")
        .answers(503);
    assert_eq!(response.json()["target"], "/x");
}

#[test]
fn a_dead_upstream_gives_a_problem() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    let nobody = Port::reserve();
    let envoy = Envoy::start(stack.keyward.addr("grpc"), nobody.addr, &[]);
    envoy.client.get("/x").key(&key).refused(503, "unavailable");
    envoy.client.get("/open").refused(503, "unavailable");
}
