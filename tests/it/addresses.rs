//! Whose address a request has, and `allowed_ips`. The addresses here are only ever header values.

use serde_json::json;

use super::SETUP;
use crate::harness::{Stack, Tweak};

#[test]
fn an_untrusted_peer_cannot_claim_an_address() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    let office = stack.key(json!({"allowed_ips": ["203.0.113.7"]}));
    let local = stack.key(json!({"allowed_ips": ["127.0.0.0/8"]}));

    stack.get("/x").key(&local).passes();
    stack.get("/x").key(&office).refused(403, "ip_not_allowed");
    assert!(
        !stack.keyward.log().contains("trusted_proxies"),
        "Envoy's own entry is no reason for a hint"
    );

    for header in [
        "x-forwarded-for",
        "x-forwarded-for",
        "x-envoy-external-address",
        "x-real-ip",
    ] {
        stack
            .get("/x")
            .key(&office)
            .header(header, "203.0.113.7")
            .refused(403, "ip_not_allowed");
        stack
            .get("/x")
            .key(&local)
            .header(header, "203.0.113.7")
            .passes();
    }
    stack.keyward.logged("trusted_proxies");
    let log = stack.keyward.log();
    let hints = log.lines().filter(|line| line.contains("trusted_proxies"));
    assert_eq!(hints.count(), 1);
}

/// The test is a trusted proxy on Envoy's own host, for which Envoy appends the host's address, not
/// loopback.
#[test]
fn trusted_proxies_are_stepped_over_from_the_right() {
    let config = "auth: {trusted_proxies: [127.0.0.1/32, 198.51.100.0/24]}\nroutes: [{path: /x}]";
    for stack in Stack::with_each(
        SETUP,
        config,
        &[&[], &[Tweak::HeadersAsMap], &[Tweak::AuthzOnly]],
    ) {
        let key = stack
            .key(json!({"allowed_ips": ["203.0.113.7", "203.0.113.128/25", "2001:db8:1::/48"]}));

        for chain in [
            "203.0.113.7",
            "203.0.113.200",
            "2001:db8:1:2::3",
            "::ffff:203.0.113.7",
            "203.0.113.7, 198.51.100.1,198.51.100.2",
            "junk, 203.0.113.8, 203.0.113.7",
        ] {
            stack.get("/x").key(&key).forwarded_for(chain).passes();
        }
        for chain in [
            "203.0.113.8",
            "2001:db8:2::1",
            "203.0.113.7, 203.0.113.8",
            "203.0.113.7, unknown",
            "198.51.100.1",
        ] {
            stack
                .get("/x")
                .key(&key)
                .forwarded_for(chain)
                .refused(403, "ip_not_allowed");
        }
        stack
            .get("/x")
            .key(&key)
            .forwarded_for("203.0.113.7")
            .forwarded_for("198.51.100.1")
            .passes();
        stack
            .get("/x")
            .key(&key)
            .forwarded_for("203.0.113.7")
            .forwarded_for("203.0.113.8")
            .refused(403, "ip_not_allowed");

        stack.get("/x").key(&key).refused(403, "ip_not_allowed");
        stack
            .get("/x")
            .key(stack.key(json!({"allowed_ips": ["127.0.0.1"]})))
            .passes();
        stack
            .get("/x")
            .key(stack.key(json!({})))
            .forwarded_for("unknown")
            .passes();
    }
}
