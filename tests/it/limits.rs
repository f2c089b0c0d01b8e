//! Past each limit comes a clear refusal, and within caps on memory, CPU time and open files.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::clock::HANG_TIMEOUT;
use crate::harness::{ACME, ADMIN_TOKEN, Folder, Keyward, Request, Stack, sha256_hex, wait_until};

fn start_capped() -> Stack {
    let folder = Folder::with_config("routes: [{path: /x}]").capped();
    Stack::around(Keyward::start_in(&folder, ""), &[])
}

fn connect_and_send(keyward: &Keyward, listener: &str, sent: &str) -> TcpStream {
    let mut stream = TcpStream::connect(keyward.addr(listener)).unwrap();
    stream.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
    stream.write_all(sent.as_bytes()).unwrap();
    stream
}

/// What arrives before the server hangs up, which it must.
fn read_until_closed(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into()
}

/// The head of a request that creates a key, with this header to frame its body.
fn post_head(framing: &str) -> String {
    format!(
        "POST {ACME}/keys HTTP/1.1\r\n\
         host: a\r\n\
         authorization: Bearer {ADMIN_TOKEN}\r\n\
         connection: close\r\n\
         {framing}\r\n\r\n"
    )
}

fn create_key(stack: &Stack, body: String) -> Request {
    let path = format!("{ACME}/keys");
    stack.admin().request("POST", &path).json(body)
}

#[test]
fn a_config_past_a_limit_is_refused_by_name() {
    let routes = |count: usize| {
        let lines: String = (0..count).map(|n| format!("- {{path: /r{n}}}\n")).collect();
        format!("routes:\n{lines}")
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
fn a_key_may_have_256_permissions_and_no_more() {
    let stack = start_capped();
    let create_with = |count: usize| {
        let permissions: Vec<_> = (0..count).map(|n| format!("p:{n}")).collect();
        let body = json!({"name": "k", "permissions": permissions});
        create_key(&stack, body.to_string())
    };
    create_with(256).created();
    create_with(257).invalid(&["permissions"]);
}

#[test]
fn a_body_nested_more_than_64_deep_is_refused_by_name() {
    let stack = start_capped();
    let is_too_deep = |depth: usize| {
        let body = format!("{}{}", "[".repeat(depth), "]".repeat(depth));
        let refusal = create_key(&stack, body).refused(400, "validation_failed");
        refusal.reason().contains("more than 64 deep")
    };
    assert!(!is_too_deep(64));
    assert!(is_too_deep(65));
    assert!(is_too_deep(1_000_000));
}

#[test]
fn a_body_over_4_mib_is_refused_whether_announced_or_chunked() {
    let stack = start_capped();
    let padded = |bytes: usize| format!("{{\"name\": \"k\"}}{}", " ".repeat(bytes - 13));
    let limit = 4 << 20;
    create_key(&stack, padded(limit)).created();

    let too_many = limit + 1;
    let announced = post_head(&format!("content-length: {too_many}"));
    let chunked_head = post_head("transfer-encoding: chunked");
    let chunked = format!("{chunked_head}{too_many:x}\r\n{}", padded(too_many));
    let streams = [announced, chunked].map(|sent| connect_and_send(&stack.keyward, "admin", &sent));
    for stream in streams {
        assert!(read_until_closed(stream).contains("payload_too_large"));
    }
}

#[test]
fn bodies_with_very_many_values_are_refused_within_the_cap_on_memory() {
    let stack = start_capped();
    for (values, says) in [
        (500_000, "Expected an object"),
        (2_000_000, "more than 500000 values"),
    ] {
        let body = format!("[{}0]", "0,".repeat(values - 2));
        let create = || create_key(&stack, body.clone());
        let refusal = create().refused(400, "validation_failed");
        assert!(refusal.reason().contains(says));
        assert_eq!(stack.flood(8, 1, |_| create()), [400; 8]);
    }
    // The server still takes writes and decides requests.
    stack.get("/x").key(stack.key(json!({}))).passes();
}

#[test]
fn a_key_may_be_512_bytes_long_and_no_longer() {
    let stack = start_capped();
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
    let keyward = &start_capped().keyward;
    let silent = ["grpc", "admin", "ops"].map(|listener| connect_and_send(keyward, listener, ""));
    let in_headers = connect_and_send(keyward, "admin", "GET /v1/plans HTTP/1.1\r\nhost");
    let in_body = connect_and_send(
        keyward,
        "admin",
        &format!("{}{{", post_head("content-length: 9")),
    );
    let signing_in = connect_and_send(
        keyward,
        "admin",
        "POST /console/sign-in HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\n",
    );

    assert!(read_until_closed(signing_in).starts_with("HTTP/1.1 408"));
    assert!(read_until_closed(in_body).contains("request_timeout"));
    for stream in silent.into_iter().chain([in_headers]) {
        assert_eq!(read_until_closed(stream), "");
    }
}

#[test]
fn idle_connections_lock_nobody_out() {
    let stack = start_capped();
    // More connections than the server may have files open. The test drops each one that the server
    // has closed, to stay within its own limit on open files.
    let mut idle = VecDeque::new();
    for _ in 0..1_500 {
        idle.push_back(connect_and_send(&stack.keyward, "admin", "GET /"));
        if idle.len() > 420 {
            assert_eq!(read_until_closed(idle.pop_front().unwrap()), "");
        }
    }
    stack.get("/x").key(stack.key(json!({}))).passes();
}

#[test]
fn busy_connections_are_bounded_and_readiness_still_answers() {
    let stack = start_capped();

    let busy: Vec<_> = (0..256)
        .map(|_| connect_and_send(&stack.keyward, "admin", &post_head("content-length: 9")))
        .collect();
    let mut further = Vec::new();
    wait_until("a refusal", || {
        // One of ours may have come while a probe had the last place.
        further.push(connect_and_send(
            &stack.keyward,
            "admin",
            &post_head("content-length: 9"),
        ));
        stack.admin().get("/v1/plans").send().status == 503
    });
    stack.keyward.ops.get("/readyz").answers(200);
    drop((busy, further));
    wait_until("room", || {
        stack.admin().get("/v1/plans").send().status == 200
    });
}
