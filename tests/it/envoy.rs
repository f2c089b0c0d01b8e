//! Host names, HTTP/2 and WebSockets under the shipped Envoy config.

use serde_json::json;

use super::SETUP;
use crate::harness::{Client, Stack};

#[test]
fn a_client_may_speak_http2() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    let key = stack.key(json!({"limits": {"day": 2}}));

    let http2 = Client::http2(stack.envoy.port.addr);
    http2.get("/x").refused(401, "key_missing");
    http2.get("/x").key(&key).passes();
    assert_eq!(http2.get("/x").key(&key).answers(200).quota(), (2, 0));
}

#[test]
fn a_websocket_handshake_needs_a_key_and_uses_quota() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    let key = stack.key(json!({"limits": {"day": 1}}));

    let handshake = || {
        let headers = [("connection", "upgrade"), ("upgrade", "websocket")];
        let request = stack.get("/x").upstream_sets("status", "101");
        headers.into_iter().fold(request, |request, (name, value)| {
            request.header(name, value).upstream_sets(name, value)
        })
    };
    handshake().refused(401, "key_missing");
    assert_eq!(handshake().key(&key).answers(101).quota(), (1, 0));
    handshake().key(&key).refused(429, "rate_limited");
}
