//! What well-behaved HTTP clients do passes the shipped Envoy config.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::json;

use super::SETUP;
use crate::harness::{Folder, Nginx, Stack};

const CONFIG: &str = r#"routes: [{path: /health, access: public}, {path: "/{*rest}"}]"#;

fn status_line(stack: &Stack, request: &str) -> String {
    let mut connection = TcpStream::connect(stack.envoy.port.addr).unwrap();
    connection.write_all(request.as_bytes()).unwrap();
    BufReader::new(connection).lines().next().unwrap().unwrap()
}

/// Returns the status, and how many bytes of the body curl sent.
fn upload(stack: &Stack, key: &str, flags: &[&str], bytes: usize) -> String {
    let folder = Folder::empty();
    folder.write("body", vec![b'x'; bytes]);
    let mut curl = Command::new("curl");
    curl.current_dir(folder.path(""))
        .args(["-s", "--noproxy", "*", "-o", "answer"])
        .args(["-w", "%{http_code} %{size_upload}"])
        // It gives up sooner than it would send the body unasked.
        .args(["--max-time", "20", "--expect100-timeout", "30"])
        .args(["-H", "Expect: 100-continue"])
        .args(flags)
        .args(["-H", &format!("x-api-key: {key}")])
        .arg(format!("http://{}/upload", stack.envoy.port.addr));
    String::from_utf8(curl.output().unwrap().stdout).unwrap()
}

#[test]
fn a_health_check_in_http_1_0_is_served_without_a_host() {
    let stack = Stack::start_on(SETUP, CONFIG);
    assert_eq!(
        status_line(&stack, "GET /health HTTP/1.0\r\n\r\n"),
        "HTTP/1.0 200 OK"
    );
    assert_eq!(
        status_line(&stack, "GET /orders HTTP/1.0\r\n\r\n"),
        "HTTP/1.0 401 Unauthorized"
    );
}

#[test]
fn nginx_passes_requests_on_in_http_1_0() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let nginx = Nginx::start(stack.envoy.port.addr, "proxy_http_version 1.0;");
    nginx.client.get("/orders").refused(401, "key_missing");
    let key = stack.key(json!({}));
    let seen = nginx.client.post("/orders", json!("abc")).key(key).passes();
    assert_eq!(seen.body_bytes, 5);
}

#[test]
fn a_client_that_expects_100_is_refused_before_it_sends_its_body() {
    let stack = Stack::start_on(SETUP, CONFIG);
    for flags in [
        ["--data-binary", "@body"],
        ["--form", "file=@body"],
        ["--upload-file", "body"],
    ] {
        assert_eq!(
            upload(&stack, "not-a-key", &flags, 20_000_000),
            "401 0",
            "{flags:?}"
        );
    }
}

#[test]
fn a_client_that_expects_100_is_told_to_go_on() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    for bytes in [10, 20_000_000] {
        assert_eq!(
            upload(&stack, &key.secret, &["--data-binary", "@body"], bytes),
            format!("200 {bytes}")
        );
    }
    assert_eq!(stack.billed_for(2), 2);
}

#[test]
fn a_form_that_waits_for_100_counts_as_unread() {
    let stack = Stack::start_on(
        SETUP,
        "auth: {body_overrides: [form]}\nroutes: [{path: /upload, methods: POST}]",
    );
    let key = stack.key(json!({}));
    let outcome = upload(&stack, &key.secret, &["--data-binary", "@body"], 10);
    assert_eq!(outcome, "403 0");
}

#[test]
fn a_refusal_leaves_the_connection_open_for_the_next_request() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let health = "GET /health HTTP/1.1\r\nhost: a\r\n\r\n";
    let refused = "GET /orders HTTP/1.1\r\nhost: a\r\n\r\n";
    let with_body = "POST /orders HTTP/1.1\r\nhost: a\r\n\
                     content-type: application/json\r\ncontent-length: 2\r\n\r\n{}";
    let last = "GET /health HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n";
    let mut client = TcpStream::connect(stack.envoy.port.addr).unwrap();
    let pipelined = [health, refused, refused, refused, with_body, last].concat();
    client.write_all(pipelined.as_bytes()).unwrap();

    let mut answers = String::new();
    client.read_to_string(&mut answers).unwrap();
    let responses = answers.split("HTTP/1.1 ").skip(1);
    let statuses: Vec<&str> = responses.map(|response| &response[..3]).collect();
    assert_eq!(statuses, ["200", "401", "401", "401", "401", "200"]);
}

#[test]
fn offers_to_upgrade_and_rare_methods_are_served() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    for (start, headers) in [
        ("GET /", "Connection: Upgrade\r\nUpgrade: TLS/1.2\r\n"),
        (
            "GET /",
            "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n",
        ),
        ("GET /", "Connection: Upgrade\r\nUpgrade: WebTransport\r\n"),
        ("GET /", "Connection: upgrade\r\n"),
        ("GET http://api.test/orders", ""),
        ("PROPFIND /", ""),
        ("PURGE /", ""),
    ] {
        let request =
            format!("{start} HTTP/1.1\r\nHost: api.test\r\nx-api-key: {key}\r\n{headers}\r\n");
        assert_eq!(
            status_line(&stack, &request),
            "HTTP/1.1 200 OK",
            "{start} {headers}"
        );
    }
}

#[test]
fn a_redirect_that_envoy_follows_is_not_billed() {
    let mut stack = Stack::start_on(SETUP, CONFIG);
    let follow_redirects = |config: String| {
        config.replace(
            "timeout: 0s #",
            "internal_redirect_policy: {}\n                  timeout: 0s #",
        )
    };
    stack.rewire("", follow_redirects);
    let request = stack
        .get("/old")
        .key(stack.key(json!({})))
        .upstream_sets("status", "302");
    request
        .upstream_sets("location", "http://api.test/new")
        .refused(401, "key_missing");
    assert_eq!(stack.billed_for(1), 0);
}

#[test]
fn naming_a_grpc_content_type_does_not_make_a_plain_response_free() {
    let mut stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    for (protocol, sent) in [("http1", 2), ("http2", 4)] {
        stack.rewire(&format!("--upstream-protocol {protocol}"), |config| config);
        for content_type in ["application/grpc", "application/grpc-web"] {
            stack
                .get("/report")
                .key(&key)
                .header("content-type", content_type)
                .answers(200);
        }
        assert_eq!(stack.billed_for(sent), sent);
    }
}
