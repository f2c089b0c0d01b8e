//! Check and rate limit calls, as Envoy would make them.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use envoy_types::pb::envoy::config::core::v3::{Address, SocketAddress, address, socket_address};
use envoy_types::pb::envoy::extensions::common::ratelimit::v3::{
    RateLimitDescriptor, rate_limit_descriptor,
};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer, Request};
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest, CheckResponse};
use envoy_types::pb::envoy::service::ratelimit::v3::RateLimitRequest;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_response::Code;
use envoy_types::pb::google::protobuf::{Struct, Timestamp, Value, value::Kind};
use prost::Message;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::grpc::{drive, frame};
use super::template::Template;
use super::traffic::{HEADERS, HOST, KEY, PATH, PUBLIC_ROUTE, ROUTE, Traffic};

const CHECK: &str = "envoy.service.auth.v3.Authorization/Check";
const RATE_LIMIT: &str = "envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
const HEALTH: &str = "grpc.health.v1.Health/Check";
pub const REQUEST_ID: &str = "7d2f6c1e-5b0a-4c3d-9e8f-1a2b3c4d5e6f";

/// As much of a `CheckResponse` as shows that it admits.
#[derive(Message)]
struct CheckView {
    #[prost(message, tag = "1")]
    status: Option<StatusView>,
    #[prost(bytes = "bytes", tag = "3")]
    ok_response: Bytes,
}

#[derive(Message)]
struct StatusView {
    #[prost(int32, tag = "1")]
    code: i32,
}

#[derive(Message)]
struct RateLimitView {
    #[prost(int32, tag = "1")]
    overall_code: i32,
    #[prost(bytes = "bytes", repeated, tag = "3")]
    response_headers: Vec<Bytes>,
}

pub fn loopback(port: u32) -> Option<Address> {
    socket("127.0.0.1", port)
}

fn socket(address: &str, port: u32) -> Option<Address> {
    let port_specifier = Some(socket_address::PortSpecifier::PortValue(port));
    let socket = SocketAddress {
        address: address.into(),
        port_specifier,
        ..SocketAddress::default()
    };
    Some(Address {
        address: Some(address::Address::SocketAddress(socket)),
    })
}

pub fn metadata<const N: usize>(fields: [(&str, &str); N]) -> Struct {
    let string_value = |text: &str| Value {
        kind: Some(Kind::StringValue(text.into())),
    };
    let fields = fields.map(|(name, text)| (name.into(), string_value(text)));
    Struct {
        fields: fields.into(),
    }
}

/// With 12 headers. Unless it says that the rate limit filters are in place, Keyward spends the
/// quota inline.
fn check_template(rate_limit_filters: bool) -> Template {
    Template::new(
        frame(&check_request(rate_limit_filters, loopback(50_000))),
        &[KEY, ROUTE],
    )
}

fn check_request(rate_limit_filters: bool, peer: Option<Address>) -> CheckRequest {
    let other_headers = [
        (":authority", HOST),
        (":method", "GET"),
        (":path", PATH),
        (":scheme", "http"),
        ("x-api-key", KEY),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-proto", "http"),
        ("x-request-id", REQUEST_ID),
    ];
    let http = HttpRequest {
        id: "12345678901234567890".into(),
        method: "GET".into(),
        headers: HEADERS
            .into_iter()
            .chain(other_headers)
            .map(|(name, value)| (name.into(), value.into()))
            .collect(),
        path: PATH.into(),
        host: HOST.into(),
        scheme: "http".into(),
        protocol: "HTTP/1.1".into(),
        ..HttpRequest::default()
    };
    let mut extensions = vec!["keyward_appends_xff"];
    if rate_limit_filters {
        extensions.push("keyward_ratelimit");
    }
    let attributes = AttributeContext {
        source: Some(Peer {
            address: peer,
            ..Peer::default()
        }),
        destination: Some(Peer {
            address: loopback(8_080),
            ..Peer::default()
        }),
        request: Some(Request {
            time: Some(Timestamp {
                seconds: 1_800_000_000,
                nanos: 1_000,
            }),
            http: Some(http),
        }),
        context_extensions: extensions
            .into_iter()
            .map(|name| (name.into(), "true".into()))
            .collect(),
        ..AttributeContext::default()
    };
    CheckRequest {
        attributes: Some(attributes),
    }
}

fn ensure_admitted(answer: &Bytes) -> Result<()> {
    let CheckView {
        status,
        ok_response,
    } = CheckView::decode(answer.clone())?;
    let admits = status.is_some_and(|status| status.code == 0) && !ok_response.is_empty();
    ensure!(
        admits,
        "refused: {}",
        String::from_utf8_lossy(answer).replace(char::is_control, " ")
    );
    Ok(())
}

/// Checks with an inline quota, for this long. Returns how many.
pub async fn check(addr: SocketAddr, traffic: &Traffic, length: Duration) -> Result<usize> {
    check_for(addr, traffic, length, |answer| ensure_admitted(&answer)).await
}

/// The same checks, to a Keyward whose `auth.mode` is `off`.
pub async fn check_undecided(
    addr: SocketAddr,
    traffic: &Traffic,
    length: Duration,
) -> Result<usize> {
    let verify = |answer| {
        ensure_admitted(&answer)?;
        let names_a_key = answer.windows(6).any(|part| part == b"key-id");
        ensure!(!names_a_key, "a check was decided");
        Ok(())
    };
    check_for(addr, traffic, length, verify).await
}

async fn check_for(
    addr: SocketAddr,
    traffic: &Traffic,
    length: Duration,
    verify: impl Fn(Bytes) -> Result<()>,
) -> Result<usize> {
    let template = check_template(false);
    let began = Instant::now();
    let next = || {
        if began.elapsed() >= length {
            return None;
        }
        let key = traffic.next_key();
        Some((key, traffic.request(&template, key).into()))
    };
    drive(addr, CHECK, next, |_, answer| verify(answer)).await
}

/// Health checks for this long. Returns how many.
pub async fn health(addr: SocketAddr, length: Duration) -> Result<usize> {
    let request = Bytes::from(frame(&HealthCheckRequest::default()));
    let began = Instant::now();
    let next = || (began.elapsed() < length).then(|| (0, request.clone()));
    let verify = |_, answer| {
        let status = HealthCheckResponse::decode(answer)?.status();
        ensure!(status == ServingStatus::Serving, "it is {status:?}");
        Ok(())
    };
    drive(addr, HEALTH, next, verify).await
}

/// Takes the next number from a counter that the streams share, until it reaches `end`.
fn next_index(counter: &Cell<usize>, end: usize) -> Option<usize> {
    let index = counter.get();
    if index >= end {
        return None;
    }
    counter.set(index + 1);
    Some(index)
}

/// Checks of this many different unknown keys, 1,024 at a time, from 10,000 loopback addresses in
/// turn. Returns how many were refused as unknown; the rest must have been refused unread.
pub async fn check_unknown_keys(addr: SocketAddr, count: usize) -> Result<usize> {
    const PEER: &str = "127.1.xxx.yyy";
    let template = Template::new(
        frame(&check_request(false, socket(PEER, 50_000))),
        &[KEY, ROUTE, PEER],
    );
    let sent = Cell::new(0);
    let unknown = Cell::new(0);
    let verify = |_, answer: Bytes| {
        let says = |code: &str| {
            answer
                .windows(code.len())
                .any(|part| part == code.as_bytes())
        };
        ensure!(
            ensure_admitted(&answer).is_err()
                && ["key_invalid", "too_many_failures", "unavailable"]
                    .into_iter()
                    .any(says)
        );
        unknown.update(|count| count + usize::from(says("key_invalid")));
        Ok(())
    };
    // In parts, so that no connection reaches its maximum age.
    while sent.get() < count {
        let end = count.min(sent.get() + 200_000);
        let next = || {
            let index = next_index(&sent, end)?;
            let key = format!("{index:0>0$}", KEY.len());
            let peer = format!("127.1.{}.{}", 100 + index % 100, 100 + index / 100 % 100);
            Some((
                index,
                template
                    .with(&[key.as_bytes(), b"r000000", peer.as_bytes()])
                    .into(),
            ))
        };
        futures_util::future::try_join_all((0..16).map(|_| drive(addr, CHECK, &next, &verify)))
            .await?;
    }
    Ok(unknown.get())
}

/// One Check on the public route from each of this many addresses, all of which must be admitted.
pub async fn check_from_addresses(addr: SocketAddr, count: usize) -> Result<()> {
    const PEER: &str = "127.xxx.yyy.zzz";
    let template = Template::new(
        frame(&check_request(false, socket(PEER, 50_000))),
        &[ROUTE, PEER],
    );
    let sent = Cell::new(0);
    // In parts, so that no connection reaches its maximum age.
    while sent.get() < count {
        let end = count.min(sent.get() + 200_000);
        let next = || {
            let index = next_index(&sent, end)?;
            let [x, y, z] = [10_000, 100, 1].map(|unit| 100 + index / unit % 100);
            let peer = format!("127.{x}.{y}.{z}");
            Some((
                index,
                template
                    .with(&[PUBLIC_ROUTE.as_bytes(), peer.as_bytes()])
                    .into(),
            ))
        };
        drive(addr, CHECK, next, |_, answer| ensure_admitted(&answer)).await?;
    }
    Ok(())
}

/// One Check for each key, in order. With `rate_limit_filters` it uses no quota.
async fn sweep(
    addr: SocketAddr,
    traffic: &Traffic,
    rate_limit_filters: bool,
    read: impl Fn(usize, Bytes) -> Result<()>,
) -> Result<()> {
    let template = check_template(rate_limit_filters);
    let sent = Cell::new(0);
    // In parts, so that no connection reaches its maximum age.
    while sent.get() < traffic.keys() {
        let end = traffic.keys().min(sent.get() + 50_000);
        let next = || {
            let key = next_index(&sent, end)?;
            if !rate_limit_filters {
                traffic.charge(key);
            }
            Some((key, traffic.request(&template, key).into()))
        };
        drive(addr, CHECK, next, |key, answer| {
            ensure_admitted(&answer)?;
            read(key, answer)
        })
        .await?;
    }
    Ok(())
}

/// Has every key cached and counted.
pub async fn check_each_key(addr: SocketAddr, traffic: &Traffic) -> Result<()> {
    sweep(addr, traffic, false, |_, _| Ok(())).await
}

/// For each key, the text that a Check leaves for Envoy under this name.
pub async fn metadata_of_each_key(
    addr: SocketAddr,
    traffic: &Traffic,
    name: &str,
) -> Result<Vec<String>> {
    let texts = RefCell::new(vec![String::new(); traffic.keys()]);
    let read = |key: usize, answer| {
        let field = CheckResponse::decode(answer)?
            .dynamic_metadata
            .and_then(|mut all| all.fields.remove(name)?.kind);
        let Some(Kind::StringValue(text)) = field else {
            bail!("no `{name}` in the metadata")
        };
        texts.borrow_mut()[key] = text;
        Ok(())
    };
    sweep(addr, traffic, true, read).await?;
    Ok(texts.take())
}

pub fn rate_limit_frame(descriptor: String) -> Bytes {
    let entries = vec![rate_limit_descriptor::Entry {
        key: "quota".into(),
        value: descriptor,
    }];
    let descriptors = vec![RateLimitDescriptor {
        entries,
        ..RateLimitDescriptor::default()
    }];
    frame(&RateLimitRequest {
        domain: "keyward".into(),
        descriptors,
        hits_addend: 1,
    })
    .into()
}

/// Rate limit calls for this long, with a frame for each key. Returns how many.
pub async fn rate_limit(
    addr: SocketAddr,
    traffic: &Traffic,
    frames: &[Bytes],
    length: Duration,
) -> Result<usize> {
    let began = Instant::now();
    let next = || {
        if began.elapsed() >= length {
            return None;
        }
        let key = traffic.next_key();
        Some((key, frames[key].clone()))
    };
    let verify = |_, answer| {
        let view = RateLimitView::decode(answer)?;
        ensure!(
            view.overall_code == Code::Ok as i32 && view.response_headers.len() >= 3,
            "not admitted: {view:?}"
        );
        Ok(())
    };
    drive(addr, RATE_LIMIT, next, verify).await
}
