//! Requests that last: they end with their keys, keep their slots, and are billed as they go.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;

use serde_json::json;

use crate::concurrency::{hold, taken};
use crate::harness::clock::{HANG_TIMEOUT, SECOND};
use crate::harness::{ACME, Fleet, LONG_REDIS_TIMEOUT, Setup, Stack, wait_until};
use crate::profiles::profile;

const CONFIG: &str = "routes: [{path: /x}]";

#[test]
fn a_revocation_on_any_replica_ends_that_keys_streams_and_no_others() {
    let fleet = Fleet::<2>::start_on(Setup::Module, &format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let [streaming, other] = &fleet.replicas;
    let revoked = other.key(json!({}));
    let kept = other.key(json!({}));
    let (ended, _feed) = hold(streaming, &revoked, "/x");
    let (mut going_on, feed) = hold(streaming, &kept, "/x");

    other.keyward.revoke(&revoked);
    assert_eq!(ended.rest(), "");
    streaming.keyward.logged("the rest of an open stream");
    feed.send("data: more\n\n");
    going_on.read_until("more");
    assert_eq!(streaming.billed_for(1), 1);
}

#[test]
fn a_suspension_ends_the_streams_of_a_workspace_and_those_that_reach_into_it() {
    let stack = Stack::start_on(Setup::Module, r#"routes: [{path: "/w/{workspace}"}]"#);
    stack.keyward.workspace("labs", json!({}));
    let own = stack.key(json!({}));
    let visiting = stack.keyward.key_in("labs", json!({"org_wide": true}));
    let open = [&own, &visiting].map(|key| hold(&stack, key, "/w/acme"));

    stack
        .admin()
        .patch(ACME, json!({"status": "suspended"}))
        .ok();
    for (stream, _feed) in open {
        assert_eq!(stream.rest(), "");
    }
}

#[test]
fn a_grpc_call_that_is_cut_off_before_any_message_is_not_billed() {
    let stack = Stack::start_on(Setup::Module, CONFIG);
    let key = stack.key(json!({}));
    let feed = stack.upstream.feed();
    let call = stack.request("POST", "/x").key(&key).body_from(&feed);
    let stream = call.body("application/grpc", "").open();
    stack.keyward.revoke(&key);
    stream.rest();
    assert_eq!(stack.billed_for(1), 0);
}

#[test]
fn a_revocation_closes_both_ends_of_a_websocket() {
    let mut stack = Stack::start_on(Setup::Module, CONFIG);
    let key = stack.key(json!({}));
    let (client, server) = stack.open_websocket("/x", &key);
    stack.keyward.revoke(&key);
    for mut end in [client, server] {
        end.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
        end.read_to_end(&mut Vec::new()).unwrap();
    }
}

#[test]
fn a_revocation_ends_an_upload_whether_or_not_its_answer_would_be_shaped() {
    let routes =
        "routes: [{path: /x}, {path: /live, live: true}, {path: /a, data_type: playerStats}]";
    let mut stack = Stack::start_on(Setup::Module, routes);
    let restricted = profile(
        &stack,
        "historical",
        json!({"identity_redaction": {"teamId": true}}),
    );
    let key = stack.key(json!({"historical_profile": restricted}));
    let upstream = stack.use_raw_upstream();
    let uploads = ["/x", "/live", "/a"].map(|path| {
        let mut client = TcpStream::connect(stack.envoy.port.addr).unwrap();
        let head = format!("PUT {path} HTTP/1.1\r\nhost: a\r\nx-api-key: {key}");
        write!(client, "{head}\r\ncontent-length: 100\r\n\r\na start").unwrap();
        (client, upstream.accept().unwrap().0)
    });

    stack.keyward.revoke(&key);
    for (_client, mut server) in uploads {
        server.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
        server.read_to_end(&mut Vec::new()).unwrap();
    }
    wait_until("each upload's refusal", || {
        let log = stack.keyward.log();
        log.matches("the rest of an open stream").count() == 3
    });
}

#[test]
fn a_stream_ends_when_its_key_is_deleted_or_expires() {
    let stack = Stack::start_on(Setup::Module, CONFIG);
    let deleted = stack.key(json!({}));
    let soon = jiff::Timestamp::now() + 5 * SECOND;
    let expiring = stack.key(json!({"expires_at": soon.to_string()}));
    let streams = [&deleted, &expiring].map(|key| hold(&stack, key, "/x"));
    stack.admin().delete(&deleted.path).answers(204);
    for (stream, _feed) in streams {
        assert_eq!(stream.rest(), "");
    }
}

#[test]
fn a_stream_is_not_ended_in_shadow_mode_but_as_soon_as_that_ends() {
    let stack = Stack::start_on(Setup::Module, &format!("auth: {{mode: shadow}}\n{CONFIG}"));
    let key = stack.key(json!({}));
    let (mut stream, feed) = hold(&stack, &key, "/x");
    stack.keyward.revoke(&key);
    sleep(SECOND);
    feed.send("data: more\n\n");
    stream.read_until("more\n\n");

    stack.keyward.folder.write("keyward.yaml", CONFIG);
    assert_eq!(stream.rest(), "");
}

#[test]
fn a_request_that_revokes_its_own_key_still_gets_its_answer() {
    let mut stack = Stack::start_on(Setup::Module, CONFIG);
    let key = stack.key(json!({}));
    let upstream = stack.use_raw_upstream();
    let mut client = TcpStream::connect(stack.envoy.port.addr).unwrap();
    let head = format!("GET /x HTTP/1.1\r\nhost: a\r\nconnection: close\r\nx-api-key: {key}");
    write!(client, "{head}\r\n\r\n").unwrap();
    let (mut server, _) = upstream.accept().unwrap();
    server.read_exact(&mut [0]).unwrap();

    stack.keyward.revoke(&key);
    sleep(SECOND);
    write!(
        server,
        "HTTP/1.1 200 OK\r\ncontent-length: 7\r\n\r\nrevoked"
    )
    .unwrap();
    let mut answer = String::new();
    client.read_to_string(&mut answer).unwrap();
    assert!(answer.ends_with("revoked"), "{answer}");
}

/// One wait serves both: a slot's lease is 25 s, and a live stream is stored once a minute.
#[test]
fn an_open_stream_keeps_its_slot_and_is_billed_as_it_goes() {
    let stack = Stack::start_on(Setup::Module, crate::concurrency::CONFIG);
    let key = stack.key(json!({}));
    let _held = hold(&stack, &key, "/events");

    sleep(58 * SECOND);
    assert_eq!(taken(&stack, &key), 1);
    let expected = [
        "acme live_connect_credits accepted 1 1",
        "acme live_connection_minutes accepted 0 2",
    ];
    wait_until("the open stream's bill", || {
        crate::billing::bill(&stack, &format!("{ACME}/usage/billing")) == expected
    });
}
