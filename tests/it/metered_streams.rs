//! Meters on streams: what the client and the upstream see, and what is charged when one breaks.

use std::io::{Read, Write};
use std::net::TcpStream;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use super::SETUP;
use crate::harness::clock::SECOND;
use crate::harness::{
    Feed, Fleet, Key, LONG_REDIS_TIMEOUT, Request, SHORT_REDIS_TIMEOUT, Stack, Stream, wait_until,
};
use crate::profiles::profile;
use crate::route_limits::state_of;

pub const CONFIG: &str = "
meters:
  tokens: {from: openai, reserve: 100}
  claude: {from: anthropic, reserve: 100}
  player: {from: {json: /0/playerId}, reserve: 100}
limits:
  budget: {meter: tokens, limits: {day: 1000}}
  claude: {meter: claude, limits: {day: 1000}}
routes:
  - {path: /v1/chat/completions, meter: tokens, limit: budget}
  - {path: /v1/responses, meter: tokens, limit: budget}
  - {path: /v1/messages, meter: claude, limit: claude}
  - {path: /matches, meter: tokens, limit: budget, data_type: playerStats, records: /items}
  - {path: /players, meter: player, data_type: playerStats}";

pub const WORD: &str = "data: {\"choices\":[{\"delta\":{\"content\":\"Hi\"}}],\"usage\":null}\n\n";
const USAGE: &str =
    "data: {\"choices\":[],\"usage\":{\"prompt_tokens\":7,\"completion_tokens\":5}}\n\n";
const DONE: &str = "data: [DONE]\n\n";

pub fn start() -> (Stack, Key) {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    (stack, key)
}

pub fn chat(stack: &Stack, key: &Key, body: Value) -> Request {
    stack.post("/v1/chat/completions", body).key(key)
}

fn open(stack: &Stack, request: Request) -> (Stream, Feed) {
    let feed = stack.upstream.feed();
    (request.events_from(&feed).open(), feed)
}

pub fn open_chat(stack: &Stack, key: &Key) -> (Stream, Feed) {
    open(stack, chat(stack, key, json!({"stream": true})))
}

pub fn used(stack: &Stack, key: &Key, limit: &str) -> u64 {
    state_of(stack, key, limit)["used"].as_u64().unwrap()
}

#[test]
fn only_a_streamed_completion_is_asked_for_its_usage() {
    let (stack, key) = start();
    let seen = chat(&stack, &key, json!({"stream": true}))
        .header("accept-encoding", "br")
        .header("content-md5", "of the body as it was sent")
        .passes();
    assert_eq!(
        seen.body,
        r#"{"stream":true,"stream_options":{"include_usage":true}}"#
    );
    assert_eq!(seen.header("accept-encoding"), None);
    assert_eq!(seen.header("content-md5"), None);

    for (path, body) in [
        ("/v1/chat/completions", r#"{ "stream": false }"#),
        ("/v1/chat/completions", r#"{"stream": true, oops}"#),
        ("/v1/chat/completions", ""),
        ("/v1/responses", r#"{"stream": true}"#),
    ] {
        assert_eq!(
            stack
                .request("POST", path)
                .key(&key)
                .json(body)
                .passes()
                .body,
            body
        );
    }
    assert_eq!(stack.metered("tokens", 5), (500, 500));
}

#[test]
fn a_large_request_and_a_large_response_pass_whole() {
    let (stack, key) = start();
    let image = "x".repeat(5 << 20);
    let body = json!({"messages": [image]});
    assert_eq!(
        chat(&stack, &key, body.clone()).passes().body_bytes,
        body.to_string().len()
    );

    let feed = stack.upstream.feed();
    let answer = json!({"data": image, "usage": {"prompt_tokens": 3}}).to_string();
    feed.send(&answer);
    let request = chat(&stack, &key, json!({})).body_from(&feed);
    drop(feed);
    assert!(request.answers(200).body == answer);
    assert_eq!(stack.metered("tokens", 2), (103, 100));
}

#[test]
fn each_event_goes_on_at_once_and_the_usage_only_to_a_client_that_asked() {
    let (stack, key) = start();
    for (include_usage, rest) in [(false, DONE.to_owned()), (true, [USAGE, DONE].concat())] {
        let body = json!({"stream": true, "stream_options": {"include_usage": include_usage}});
        let (mut stream, feed) = open(&stack, chat(&stack, &key, body));
        feed.send(WORD);
        assert_eq!(stream.read_until("\n\n"), WORD);
        feed.send([USAGE, DONE].concat());
        drop(feed);
        assert_eq!(stream.rest(), rest);
    }
    assert_eq!(used(&stack, &key, "budget"), 24);
    assert_eq!(stack.metered("tokens", 2), (24, 0));
}

/// BerriAI/litellm#33736
#[test]
fn an_abandoned_stream_is_not_free() {
    let (stack, key) = start();
    let (mut stream, feed) = open_chat(&stack, &key);
    feed.send(WORD);
    stream.read_until("Hi");
    drop(stream);

    let (mut stream, feed) = open(&stack, stack.post("/v1/messages", json!({})).key(&key));
    let usage = json!({"input_tokens": 400, "output_tokens": 1});
    feed.send(format!(
        "data: {}\n\n",
        json!({"type": "message_start", "message": {"usage": usage}})
    ));
    stream.read_until("\n\n");
    drop(stream);

    assert_eq!(stack.metered("tokens", 2), (100, 100));
    assert_eq!(stack.metered("claude", 2), (401, 401));
    assert_eq!(
        [used(&stack, &key, "budget"), used(&stack, &key, "claude")],
        [100, 401]
    );
    let series = "keyward_meter_estimates_total{cause=\"interrupted\",meter=\"claude\"}";
    assert_eq!(stack.keyward.metric(series), 1.0);
}

#[test]
fn a_client_that_leaves_unanswered_pays_only_if_the_upstream_was_called() {
    let (mut stack, key) = start();
    let begin_upload = |stack: &Stack| {
        let mut client = TcpStream::connect(stack.envoy.port.addr).unwrap();
        let head = format!("PUT /v1/responses HTTP/1.1\r\nhost: a\r\nx-api-key: {key}");
        write!(client, "{head}\r\ncontent-length: 100\r\n\r\n{{").unwrap();
        client
    };

    // The client is sure to leave between the decision and the upstream's call.
    let router = "- name: envoy.filters.http.router";
    let delay = "- name: delay
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault
              delay: {fixed_delay: 600s, percentage: {numerator: 100}}
          ";
    stack.rewire("", |config| {
        config.replace(router, &format!("{delay}{router}"))
    });
    let client = begin_upload(&stack);
    wait_until("the hold", || used(&stack, &key, "budget") == 100);
    std::thread::sleep(SECOND);
    drop(client);
    assert_eq!(stack.metered("tokens", 1), (0, 0));
    assert_eq!(used(&stack, &key, "budget"), 0);

    let upstream = stack.use_raw_upstream();
    let client = begin_upload(&stack);
    let (mut server, _) = upstream.accept().unwrap();
    server.read_exact(&mut [0]).unwrap();
    drop(client);
    assert_eq!(stack.metered("tokens", 2), (100, 100));
}

/// envoyproxy/ai-gateway#2563
#[test]
fn a_client_that_leaves_after_the_last_event_pays_the_final_figure_once() {
    let (stack, key) = start();
    for last in [DONE, ": still there\n\n"] {
        let (mut stream, feed) = open_chat(&stack, &key);
        feed.send(USAGE);
        feed.send(last);
        assert_eq!(stream.read_until("\n\n"), last);
    }
    assert_eq!(stack.metered("tokens", 2), (24, 0));
    assert_eq!(used(&stack, &key, "budget"), 24);
}

/// envoyproxy/ai-gateway#2177
#[test]
fn an_event_may_be_split_over_chunks_and_have_no_space() {
    let (stack, key) = start();
    let body = json!({"stream": true, "stream_options": {"include_usage": true}});
    let (mut stream, feed) = open(&stack, chat(&stack, &key, body));
    for piece in USAGE.replace("data: ", "data:").as_bytes().chunks(9) {
        feed.send(piece);
        stream.read_until(str::from_utf8(piece).unwrap());
    }
    drop(feed);
    assert_eq!(stream.rest(), "");
    assert_eq!(stack.metered("tokens", 1), (12, 0));
}

/// envoyproxy/ai-gateway#1927
#[test]
fn a_compressed_stream_is_metered() {
    let (stack, key) = start();
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder
        .write_all([WORD, USAGE, DONE].concat().as_bytes())
        .unwrap();
    let compressed = encoder.finish().unwrap();
    let answer = |include_usage: bool| {
        let feed = stack.upstream.feed();
        compressed.chunks(40).for_each(|chunk| feed.send(chunk));
        let body = json!({"stream": true, "stream_options": {"include_usage": include_usage}});
        let request = chat(&stack, &key, body).events_from(&feed);
        drop(feed);
        request
            .upstream_sets("content-encoding", "gzip")
            .answers(200)
    };

    let as_it_came = answer(true);
    assert_eq!(as_it_came.header("content-encoding"), Some("gzip"));
    assert_eq!(as_it_came.body, String::from_utf8_lossy(&compressed));
    let filtered = answer(false);
    assert_eq!(filtered.header("content-encoding"), None);
    assert_eq!(filtered.body, [WORD, DONE].concat());
    assert_eq!(stack.metered("tokens", 2), (24, 0));
}

#[test]
fn the_meter_reads_what_a_profile_then_removes() {
    let (stack, _) = start();
    let redaction = json!({"identity_redaction": {"playerId": true}});
    let key = stack.key(json!({"historical_profile": profile(&stack, "historical", redaction)}));
    let players = stack.get("/players").key(&key);
    assert_eq!(
        players.upstream_sets("body", r#"[{"playerId": 7}]"#).ok(),
        json!([{}])
    );

    let body = json!({"items": [{"playerId": 7}], "usage": {"prompt_tokens": 8}}).to_string();
    for request in [stack.get("/matches"), stack.post("/matches", json!({}))] {
        assert_eq!(
            request.key(&key).upstream_sets("body", &body).ok()["items"],
            json!([{}])
        );
    }
    assert_eq!(used(&stack, &key, "budget"), 16);
    assert_eq!(stack.metered("tokens", 3), (16, 0));
    assert_eq!(stack.metered("player", 3), (7, 0));
}

/// envoyproxy/ai-gateway#680
#[test]
fn two_hundred_requests_at_once_over_three_replicas_hold_to_the_budget() {
    let fleet = Fleet::<3>::start_on(SETUP, &format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let [first, ..] = &fleet.replicas;
    let key = first.key(json!({}));
    let feeds: Vec<Feed> = (0..200).map(|_| first.upstream.feed()).collect();
    let stacks = fleet.replicas.iter().cycle();
    let requests = stacks
        .zip(&feeds)
        .map(|(stack, feed)| chat(stack, &key, json!({})).events_from(feed));
    let (statuses, streams) = Request::open_at_once(requests);
    assert_eq!(statuses.iter().filter(|status| **status == 200).count(), 10);
    assert_eq!(
        statuses.iter().filter(|status| **status == 429).count(),
        190
    );

    // Each uses 20 more than it holds.
    for feed in feeds {
        feed.send("data: {\"usage\":{\"prompt_tokens\":120}}\n\n");
    }
    streams.into_iter().for_each(|stream| drop(stream.rest()));
    assert_eq!(first.metered("tokens", 200), (1_200, 0));
    assert_eq!(used(first, &key, "budget"), 1_200);
}

#[test]
fn a_stream_that_ends_while_redis_is_frozen_is_settled_when_it_wakes() {
    let fleet = Fleet::<1>::start_on(SETUP, &format!("{SHORT_REDIS_TIMEOUT}{CONFIG}"));
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    // The first call that meets the freeze is the settlement's own, and Redis runs it on waking.
    let (stream, feed) = open_chat(stack, &key);
    fleet.redis.process.signal("STOP");
    feed.send([USAGE, DONE].concat());
    drop(feed);
    assert_eq!(stream.rest(), DONE);
    stack.keyward.logged("Redis is out of reach");
    fleet.redis.process.signal("CONT");
    stack.keyward.logged("Redis is back");
    wait_until("the settlement", || used(stack, &key, "budget") != 100);
    stack.recorded(1);
    assert_eq!(used(stack, &key, "budget"), 12);
}

#[test]
fn a_refusal_by_holds_alone_does_not_send_the_client_away_until_the_window_ends() {
    let (stack, key) = start();
    let in_flight: Vec<_> = (0..10).map(|_| open_chat(&stack, &key)).collect();
    let refusal = chat(&stack, &key, json!({})).refused(429, "rate_limited");
    assert_eq!(refusal.number("retry-after"), 5);
    assert!(refusal.reason().contains("held by requests"), "{refusal}");
    drop(in_flight);
}
