//! Past each limit comes a clear refusal, and within caps on memory, CPU time and open files.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::clock::PATIENCE;
use crate::harness::{ACME, ADMIN_TOKEN, Folder, Keyward, Stack, sha256_hex, wait_until};

fn start() -> Stack {
    Stack::around(
        Keyward::start_in(&Folder::with_config("routes: [{path: /x}]").capped(), ""),
        &[],
    )
}

fn open(keyward: &Keyward, listener: &str, sent: &str) -> TcpStream {
    let mut stream = TcpStream::connect(keyward.addr(listener)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(sent.as_bytes()).unwrap();
    stream
}

/// What arrives before the server hangs up, which it must.
fn last_words(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into()
}

fn post(framing: &str) -> String {
    format!(
        "POST {ACME}/keys HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {ADMIN_TOKEN}\r\nconnection: close\r\n{framing}\r\n\r\n"
    )
}

#[test]
fn a_config_past_a_limit_is_refused_by_name() {
    let routes = |count: usize| {
        format!(
            "routes:\n{}",
            (0..count)
                .map(|n| format!("- {{path: /r{n}}}\n"))
                .collect::<String>()
        )
    };
    let aliases: String = (1..30)
        .map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1))
        .collect();
    let long_names = format!("{{{}: ", "k".repeat(250)).repeat(60);
    let folder = Folder::empty().capped();
    for (text, code, says) in [
        (routes(10_000), 0, "Routes: 10000"),
        (routes(10_001), 1, "At most 10000 entries"),
        (
            format!("routes: []\n#{}", " ".repeat(16 << 20)),
            1,
            "larger than the limit of 16 MiB",
        ),
        (
            format!("a0: &a0 x\n{aliases}"),
            1,
            "too large once its aliases are expanded",
        ),
        (
            format!("a:\n{}x", "- ".repeat(100_000)),
            1,
            "nested more than 64 deep",
        ),
        (
            format!("a:\n{}", "- 1\n".repeat(4_000_000)),
            1,
            "more than 500000 values",
        ),
        (
            format!("a: [{}1]", "1,".repeat(8_000_000)),
            1,
            "more than 500000 values",
        ),
        (
            format!("[{}1]", "1,".repeat(8_000_000)),
            1,
            "more than 500000 values",
        ),
        (
            format!(
                "a: {long_names}[{}1]{}",
                "1,".repeat(100_000),
                "}".repeat(60)
            ),
            1,
            "a: This field is not known",
        ),
    ] {
        folder.write("keyward.yaml", text);
        let output = folder.run("check", code);
        assert!(output.contains(says), "{output:.500}");
    }
}

#[test]
fn a_request_past_a_limit_is_refused_by_name() {
    let stack = start();
    let create = |body: String| {
        stack
            .admin()
            .request("POST", &format!("{ACME}/keys"))
            .json(body)
    };
    let with = |count: usize| {
        json!({"name": "k", "permissions": (0..count).map(|n| format!("p:{n}")).collect::<Vec<_>>()}).to_string()
    };
    create(with(256)).created();
    create(with(257)).invalid(&["permissions"]);
    let nested = |depth: usize| {
        create(format!("{}{}", "[".repeat(depth), "]".repeat(depth)))
            .refused(400, "validation_failed")
            .reason()
    };
    assert_eq!(
        [64, 65, 1_000_000].map(|depth| nested(depth).contains("more than 64 deep")),
        [false, true, true]
    );

    let padded = |bytes: usize| format!("{{\"name\": \"k\"}}{}", " ".repeat(bytes - 13));
    create(padded(4 << 20)).created();
    let announced = open(
        &stack.keyward,
        "admin",
        &post(&format!("content-length: {}", (4 << 20) + 1)),
    );
    let chunked = open(
        &stack.keyward,
        "admin",
        &format!(
            "{}400001\r\n{}",
            post("transfer-encoding: chunked"),
            padded((4 << 20) + 1)
        ),
    );
    assert!(
        [announced, chunked]
            .into_iter()
            .all(|stream| last_words(stream).contains("payload_too_large"))
    );
    for (values, says) in [
        (500_000, "Expected an object"),
        (2_000_000, "more than 500000 values"),
    ] {
        let body = format!("[{}0]", "0,".repeat(values - 2));
        assert!(
            create(body.clone())
                .refused(400, "validation_failed")
                .reason()
                .contains(says)
        );
        assert_eq!(stack.flood(8, 1, |_| create(body.clone())), [400; 8]);
    }

    let [longest, longer] = [512, 513].map(|bytes| "k".repeat(bytes));
    let rows = [&longest, &longer].map(|key| json!({"name": "k", "sha256": sha256_hex(key)}));
    stack
        .admin()
        .post(&format!("{ACME}/keys/import"), json!({"keys": rows}))
        .ok();
    stack.get("/x").key(longest).passes();
    stack.get("/x").key(longer).refused(401, "key_invalid");
}

#[test]
fn slow_clients_are_cut_off() {
    let keyward = &start().keyward;
    let silent = ["grpc", "admin", "ops"].map(|listener| open(keyward, listener, ""));
    let in_headers = open(keyward, "admin", "GET /v1/plans HTTP/1.1\r\nhost");
    let in_body = open(
        keyward,
        "admin",
        &format!("{}{{", post("content-length: 9")),
    );
    let signing_in = open(
        keyward,
        "admin",
        "POST /console/sign-in HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\n",
    );

    assert!(last_words(signing_in).starts_with("HTTP/1.1 408"));
    assert!(last_words(in_body).contains("request_timeout"));
    assert!(
        silent
            .into_iter()
            .chain([in_headers])
            .all(|stream| last_words(stream).is_empty())
    );
}

#[test]
fn idle_connections_lock_nobody_out_and_busy_ones_are_bounded() {
    let stack = start();
    // More than it may have files open. Those that it has closed are let go, to keep within our own allowance.
    let mut idle = std::collections::VecDeque::new();
    for _ in 0..1_500 {
        idle.push_back(open(&stack.keyward, "admin", "GET /"));
        if idle.len() > 420 {
            assert_eq!(last_words(idle.pop_front().unwrap()), "");
        }
    }
    stack.get("/x").key(stack.key(json!({}))).passes();
    drop(idle);

    let busy: Vec<_> = (0..256)
        .map(|_| open(&stack.keyward, "admin", &post("content-length: 9")))
        .collect();
    let mut further = Vec::new();
    wait_until("a refusal", || {
        // One of ours may have come while a probe had the last place.
        further.push(open(&stack.keyward, "admin", &post("content-length: 9")));
        stack.admin().get("/v1/plans").send().status == 503
    });
    stack.keyward.ops.get("/readyz").answers(200);
    drop((busy, further));
    wait_until("room", || {
        stack.admin().get("/v1/plans").send().status == 200
    });
}
