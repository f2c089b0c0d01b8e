//! Clients that do not read their shaped responses cannot make Envoy keep them all.

use serde_json::json;

use crate::harness::{Client, Stack, Stream, wait_until};
use crate::profiles::profile;

const CLIENTS: usize = 30;
const BODY_MIB: usize = 14;

fn assert_stalled_clients_are_cut_off(connect: fn(std::net::SocketAddr) -> Client) {
    let stack = Stack::start("routes: [{path: /stats, data_type: playerStats}, {path: /plain}]");
    let redacting = profile(
        &stack,
        "historical",
        json!({"identity_redaction": {"playerId": true}}),
    );
    let key = stack.key(json!({"historical_profile": redacting}));
    let body = format!("[\"{}\"]", "x".repeat(BODY_MIB << 20));
    let open = |path| {
        let feed = stack.upstream.feed();
        feed.send(&body);
        let request = connect(stack.envoy.port.addr)
            .get(path)
            .key(&key)
            .body_from(&feed);
        drop(feed);
        request.open()
    };
    let unshaped = open("/plain");
    let before = stack.envoy_process().resident_mib();
    let stalled: Vec<Stream> = (0..CLIENTS).map(|_| open("/stats")).collect();

    wait_until("Envoy to let go", || {
        stack.envoy_process().resident_mib() < before + 220
    });
    stack.get("/plain").key(&key).passes();
    assert_eq!(unshaped.rest().len(), body.len());
    assert_eq!(open("/stats").rest().len(), body.len());
    let whole = stalled
        .into_iter()
        .map(Stream::rest)
        .filter(|received| received.len() == body.len())
        .count();
    assert!(whole < CLIENTS * 2 / 3, "{whole} were kept");
}

#[test]
fn stalled_http1_clients_are_cut_off() {
    assert_stalled_clients_are_cut_off(Client::new);
}

#[test]
fn stalled_http2_clients_are_cut_off() {
    assert_stalled_clients_are_cut_off(Client::http2);
}
