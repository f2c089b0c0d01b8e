//! What happens to checks behind a backlog, and to honest callers beside a flood of unknown keys.

use envoy_types::pb::envoy::config::core::v3::{Address, SocketAddress, address};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer, Request};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest, CheckResponse};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use prost::Message;
use serde_json::json;
use tonic::transport::Channel;

use crate::harness::{Condition, Fleet, Keyward, LONG_REDIS_TIMEOUT, block_on};

const ROUTES: &str = "routes: [{path: /x}]";

fn check_request(key: &str, peer: &str) -> CheckRequest {
    let http = HttpRequest {
        method: "GET".into(),
        path: "/x".into(),
        headers: [("x-api-key".into(), key.into())].into(),
        ..Default::default()
    };
    let socket = address::Address::SocketAddress(SocketAddress {
        address: peer.into(),
        ..Default::default()
    });
    let attributes = AttributeContext {
        source: Some(Peer {
            address: Some(Address {
                address: Some(socket),
            }),
            ..Default::default()
        }),
        request: Some(Request {
            http: Some(http),
            time: None,
        }),
        context_extensions: [("keyward_ratelimit".into(), "true".into())].into(),
        ..Default::default()
    };
    CheckRequest {
        attributes: Some(attributes),
    }
}

/// The HTTP status that Envoy would give the client.
fn http_status(response: &CheckResponse) -> i32 {
    match &response.http_response {
        Some(HttpResponse::DeniedResponse(denied))
            if response.status.as_ref().unwrap().code != 0 =>
        {
            denied.status.unwrap().code
        }
        _ => 200,
    }
}

/// An uncompressed gRPC message: a zero, the length, and the bytes.
fn grpc_frame(request: &CheckRequest) -> bytes::Bytes {
    let message = request.encode_to_vec();
    let mut frame = vec![0];
    frame.extend((message.len() as u32).to_be_bytes());
    frame.extend(message);
    frame.into()
}

/// Whether the quota is left for Envoy's rate limit filter to spend.
fn defers_quota(response: &CheckResponse) -> bool {
    let metadata = response.dynamic_metadata.as_ref();
    metadata.is_some_and(|metadata| metadata.fields.contains_key("quota"))
}

#[test]
fn behind_a_backlog_quota_is_spent_at_once_and_then_checks_are_shed() {
    let keyward = Keyward::start(ROUTES);
    keyward.workspace("acme", json!({"limits": {"day": 100}}));
    let key = keyward.key_in("acme", json!({}));
    let frame = grpc_frame(&check_request(&key.secret, "127.0.0.1"));
    block_on(async {
        let socket = tokio::net::TcpStream::connect(keyward.addr("grpc")).await;
        let (client, connection) = h2::client::handshake(socket.unwrap()).await.unwrap();
        tokio::spawn(connection);
        // A call counts towards the backlog from its headers on, so one without a body waits in it.
        let begin = async || {
            let request =
                hyper::Request::post("http://keyward/envoy.service.auth.v3.Authorization/Check")
                    .header("content-type", "application/grpc");
            let mut client = client.clone().ready().await.unwrap();
            client
                .send_request(request.body(()).unwrap(), false)
                .unwrap()
        };
        let ask = async || {
            let (response, mut body) = begin().await;
            // A call that is shed may be closed before its body is sent.
            let _ = body.send_data(frame.clone(), true);
            let mut body = response.await.unwrap().into_body();
            let answer = CheckResponse::decode(&body.data().await.unwrap().unwrap()[5..]).unwrap();
            assert_eq!(body.trailers().await.unwrap().unwrap()["grpc-status"], "0");
            answer
        };

        let mut waiting = Vec::new();
        for (backlog, status, is_quota_deferred) in
            [(100, 200, true), (200, 200, false), (4_096, 503, false)]
        {
            while waiting.len() < backlog {
                waiting.push(begin().await);
            }
            let answer = ask().await;
            assert_eq!(http_status(&answer), status, "behind {backlog}");
            assert_eq!(defers_quota(&answer), is_quota_deferred, "behind {backlog}");
        }
        for (response, mut body) in waiting.split_off(4_000) {
            body.send_data(frame.clone(), true).unwrap();
            response.await.unwrap();
        }
        assert_eq!(http_status(&ask().await), 200);
    });
    assert_eq!(
        keyward.metric("keyward_decisions_total{code=\"unavailable\",route=\"\"}"),
        1.0
    );
}

#[test]
fn addresses_that_guess_get_only_a_share_of_the_look_ups() {
    let fleet = Fleet::<1>::start(&format!("{ROUTES}\n{LONG_REDIS_TIMEOUT}"));
    let [stack] = &fleet.replicas;
    let [link] = &fleet.links;
    let key = stack.key(json!({}));
    block_on(async {
        let channel = Channel::from_shared(format!("http://{}", stack.keyward.addr("grpc")))
            .unwrap()
            .connect()
            .await
            .unwrap();
        let ask = async |key: String, peer: String| {
            let mut client = AuthorizationClient::new(channel.clone());
            let response = client.check(check_request(&key, &peer)).await.unwrap();
            http_status(response.get_ref())
        };
        let guess = |number: usize| {
            ask(
                format!("guess-{number}"),
                format!("127.1.0.{}", number % 20),
            )
        };
        for number in 0..20 {
            assert_eq!(guess(number).await, 401);
        }

        link.set(Condition::HoldingLookups);
        let mut guesses: FuturesUnordered<_> = (20..620).map(guess).collect();
        for _ in 0..596 {
            assert_eq!(guesses.next().await, Some(503));
        }
        link.set(Condition::Healthy);
        let honest = ask(key.secret.clone(), "127.2.0.1".into());
        let (honest_status, _) = tokio::join!(honest, guesses.count());
        assert_eq!(honest_status, 200);
    });
    let asked = stack
        .keyward
        .metric("keyward_cache_lookups_total{tier=\"database\"}");
    assert!(asked < 60.0, "{asked} look-ups");
}
