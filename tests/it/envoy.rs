//! The rest of what the shipped Envoy config offers.

use serde_json::json;

use crate::harness::{Client, Envoy, Stack};

#[test]
fn host_names_http2_and_websockets_work() {
    let stack = Stack::start("routes: [{path: /x}]");
    let key = stack.key(json!({"limits": {"day": 3}}));

    let by_name = |port| format!("localhost:{port}");
    let envoy = Envoy::start(
        by_name(stack.keyward.addr("grpc").port()),
        by_name(stack.upstream.addr.port()),
        &[],
    );
    envoy.client.get("/x").key(&key).passes();

    let http2 = Client::http2(stack.envoy.port.addr);
    http2.get("/x").refused(401, "key_missing");
    http2.get("/x").key(&key).passes();

    let handshake = || {
        let headers = [("connection", "upgrade"), ("upgrade", "websocket")];
        let request = stack.get("/x").upstream_sets("status", "101");
        headers.into_iter().fold(request, |request, (name, value)| {
            request.header(name, value).upstream_sets(name, value)
        })
    };
    handshake().refused(401, "key_missing");
    assert_eq!(handshake().key(&key).answers(101).quota(), (3, 0));
    handshake().key(&key).refused(429, "rate_limited");
}
