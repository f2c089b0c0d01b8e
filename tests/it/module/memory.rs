//! The module under valgrind, while requests end at every awkward moment. `scripts/test-memory` runs
//! it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::clock::{HANG_TIMEOUT, MINUTE, SECOND};
use crate::harness::console::between;
use crate::harness::{
    Client, Condition, Feed, Fleet, Folder, Key, Link, Port, Process, Stack, envoy_binary, module,
};

const CONFIG: &str = "
quota: {redis_timeout: 450ms}
auth: {guessing: {max_unknown_keys: 100000}}
meters: {rows: {from: {header: x-rows}, reserve: 1}}
limits:
  budget: {meter: rows, limits: {day: 1000000}}
  exports: {limits: {concurrent: 1000}}
routes:
  - {path: /events, live: true}
  - {path: /x, meter: rows, limit: [budget, exports]}";

/// Valgrind makes Envoy some fifty times slower.
fn wait_for_line(process: &Process, text: &str) {
    let began = Instant::now();
    while !process.log().contains(text) {
        assert!(began.elapsed() < 10 * MINUTE, "no {text:?} in the log");
        sleep(SECOND / 5);
    }
}

fn send(gateway: SocketAddr, start: &str, key: &str, rest: &str) -> TcpStream {
    let mut socket = TcpStream::connect(gateway).unwrap();
    socket.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
    let request = format!("{start} HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\n{rest}");
    socket.write_all(request.as_bytes()).unwrap();
    socket
}

/// Whole requests, forms, and bodies that turn out malformed. Each client leaves a little later than
/// the one before.
fn leave_early(gateway: SocketAddr, keys: impl Iterator<Item = String>) {
    let chunked = "transfer-encoding: chunked\r\n\r\n1\r\na\r\n";
    let shapes = [
        ("GET /x", "\r\n".to_owned()),
        ("GET /events", "\r\n".to_owned()),
        ("POST /x", format!("content-type: a/b\r\n{chunked}")),
        ("POST /x", format!("content-type: a/b\r\n{chunked}zz\r\n")),
        ("POST /x", chunked.to_owned()),
        ("POST /x", format!("{chunked}0\r\nx-sum: 1\r\n\r\n")),
        (
            "GET /x",
            "upgrade: websocket\r\nconnection: upgrade\r\n\r\n".to_owned(),
        ),
    ];
    for (number, (key, (start, rest))) in (0..).zip(keys.zip(shapes.iter().cycle())) {
        let _socket = send(gateway, start, &key, rest);
        sleep(Duration::from_millis(number % 11 * 20));
    }
}

/// The client resets each stream when its wait is over.
fn reset_http2_streams(gateway: SocketAddr, key: &Key) {
    let client = Client::http2(gateway);
    for number in 0..60 {
        let request = client.get("/x").key(key);
        request.give_up_after(Duration::from_millis(number * 5));
    }
}

/// Returns once the response has begun.
fn open_stream(other: &Stack, gateway: SocketAddr, key: &Key) -> (TcpStream, Feed) {
    loop {
        let feed = other.upstream.feed();
        let rest = format!("x-reply-feed: {}\r\n\r\n", feed.id);
        let mut socket = send(gateway, "GET /x", &key.secret, &rest);
        let mut status = [0; 12];
        socket.read_exact(&mut status).unwrap();
        if &status == b"HTTP/1.1 200" {
            return (socket, feed);
        }
        assert_eq!(&status, b"HTTP/1.1 503", "only slowness may refuse it");
    }
}

#[test]
#[ignore = "it takes minutes, and needs the module that scripts/test-memory builds"]
fn no_hook_touches_memory_that_it_must_not() {
    let fleet = Fleet::<1>::start(CONFIG);
    let [other] = &fleet.replicas;
    let link = Link::new();
    let [listen, grpc] = [(); 2].map(|()| Port::reserve());
    let folder = Folder::with_config(CONFIG)
        .env("KEYWARD_DATABASE_URL", fleet.postgres.url_via(link.addr))
        .env("KEYWARD_REDIS_URL", fleet.redis.url())
        .env("KEYWARD_SERVICES", "authz,shaping")
        .env("KEYWARD_GRPC_ADDR", grpc.addr)
        .env("KEYWARD_OPS_ADDR", "127.0.0.1:0");
    let flags = format!(
        "--upstream {} --grpc-addr {}",
        other.upstream.addr, grpc.addr
    );
    module::write_config(&folder, &listen, &flags, |config| config);
    let mut valgrind = Command::new("valgrind");
    valgrind
        .args([
            "--undef-value-errors=no",
            "--fair-sched=yes",
            "--num-callers=50",
        ])
        .arg(envoy_binary());
    let envoy = module::spawn_under(valgrind, &folder, "--disable-hot-restart");
    wait_for_line(&envoy, module::LISTENING);
    let gateway = listen.addr;
    let key = other.key(json!({}));
    let _open_at_the_exit = open_stream(other, gateway, &key);

    leave_early(gateway, std::iter::repeat_n(key.secret.clone(), 140));
    reset_http2_streams(gateway, &key);

    let uncached: Vec<Key> = (0..35).map(|_| other.key(json!({}))).collect();
    link.set(Condition::HoldingLookups);
    leave_early(gateway, uncached.iter().map(|key| key.secret.clone()));
    leave_early(gateway, (0..35).map(|number| format!("unknown-{number}")));
    Client::new(gateway)
        .get("/x")
        .key("waits")
        .refused(503, "unavailable");
    link.set(Condition::Healthy);

    let revoked = other.key(json!({}));
    let (mut cut_off, _feed) = open_stream(other, gateway, &revoked);
    other.keyward.revoke(&revoked);
    cut_off.read_to_end(&mut Vec::new()).unwrap();

    link.set(Condition::HoldingLookups);
    let _pending_at_the_exit = send(gateway, "GET /x", "pending", "\r\n");
    sleep(SECOND / 2);
    envoy.signal("TERM");
    wait_for_line(&envoy, "ERROR SUMMARY");
    let log = envoy.log();
    assert!(log.contains("ERROR SUMMARY: 0 errors"), "{log}");
    assert!(!log.contains("panicked"), "{log}");
    let allocations = between(&log, "total heap usage: ", " allocs")[0].replace(',', "");
    assert!(
        allocations.parse::<u64>().unwrap() > 10_000,
        "valgrind did not see the module's heap"
    );
}
