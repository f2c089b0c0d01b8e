//! `envoy.service.auth.v3.Authorization`. It never answers with a gRPC error, since Envoy may be
//! set to fail open.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use tonic::{Response, Status};

use super::shedding::LoadShedding;
use super::views::authorization_server::{Authorization, AuthorizationServer};
use super::views::{CheckRequest, CheckResponse, Pair, Time};
use super::{backlog, check_response, router};
use crate::gateway::Gateway;
use crate::model::time::Timestamp;
use crate::policy::request::{Headers, ProxyFeatures, Request};
use crate::telemetry::{METRICS, Span};

/// Above Envoy's largest allowance for headers, and any body that it is set to send along.
const MAX_MESSAGE_BYTES: usize = 64 << 20;

pub struct Authz(Arc<Gateway>);

pub fn authz_service(gateway: Arc<Gateway>) -> LoadShedding<Authz> {
    let server = AuthorizationServer::new(Authz(gateway.clone()))
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    LoadShedding { server, gateway }
}

#[tonic::async_trait]
impl Authorization for Authz {
    async fn check(
        &self,
        call: tonic::Request<CheckRequest>,
    ) -> Result<Response<CheckResponse>, Status> {
        let started = Instant::now();
        let span = Span::continuing("keyward.check", call.metadata());
        let mut request = borrow_request(call.get_ref()).unwrap_or_else(|| {
            tracing::debug!("a check describes no HTTP request, and is decided as an empty one");
            Request::default()
        });
        request.is_backlogged = backlog::is_busy(started);
        let link = router::current_link();
        request.link = Some(&link);

        let decision = self.0.decide(&request, Timestamp::now()).await;
        if let Some(ticket) = &decision.slots
            && context_extension(call.get_ref(), "keyward_slots") == Some(b"ends")
        {
            self.0.slots.expect_only_the_end(ticket);
        }

        METRICS
            .decision_seconds
            .observe(started.elapsed().as_secs_f64());
        if let Some(span) = span {
            span.end(decision.id, decision.refusal);
        }
        Ok(Response::new(check_response::encode(&decision)))
    }
}

fn borrow_request(check: &CheckRequest) -> Option<Request<'_>> {
    let attributes = check.attributes.as_ref()?;
    let request = attributes.request.as_ref()?;
    let http = request.http.as_ref()?;
    let extension = |name: &str| context_extension(check, name);
    let has_feature = |name| extension(name).is_some_and(|value| value != b"false");
    // Envoy fills one of the two, depending on `encode_raw_headers`.
    let raw_headers = http.header_map.iter().flat_map(|map| &map.headers);
    let headers = http.headers.iter().chain(raw_headers);
    let headers: Headers = headers.map(name_and_value).collect();
    let body = if http.raw_body.is_empty() {
        &http.body
    } else {
        &http.raw_body
    };
    // Envoy waits for the body's end or a full buffer. It calls the body partial only if it has cut
    // something off, and so not when the buffer is exactly full.
    let is_cut = headers.get("x-envoy-auth-partial-body").as_deref() == Some(b"true");
    let buffer_bytes: Option<usize> =
        extension("keyward_body").and_then(|size| str::from_utf8(size).ok()?.parse().ok());
    let is_body_whole = !is_cut && buffer_bytes.is_some_and(|size| body.len() < size);
    Some(Request {
        method: &http.method,
        host: &http.host,
        target: &http.path,
        headers,
        body,
        is_body_whole,
        peer: peer_address(check),
        started_at_micros: request.time.map_or(0, Time::micros),
        link: None,
        is_backlogged: false,
        proxy: ProxyFeatures {
            rate_limit_filters: has_feature("keyward_ratelimit"),
            slot_log: has_feature("keyward_slots"),
            shaping: has_feature("keyward_shaping"),
            metering: has_feature("keyward_metering"),
            appends_forwarded_for: has_feature("keyward_appends_xff"),
        },
    })
}

/// The Envoy config says in `context_extensions` which of Keyward's filters it has.
fn context_extension<'a>(check: &'a CheckRequest, name: &str) -> Option<&'a [u8]> {
    let mut extensions = check.attributes.as_ref()?.context_extensions.iter();
    Some(&extensions.find(|pair| pair.key == name)?.value)
}

fn peer_address(check: &CheckRequest) -> Option<IpAddr> {
    let source = check.attributes.as_ref()?.source.as_ref()?;
    let socket = source.address.as_ref()?.socket_address.as_ref()?;
    let text = str::from_utf8(&socket.address).ok()?;
    // A link-local address comes with its zone.
    text.split('%').next()?.parse().ok()
}

fn name_and_value(pair: &Pair) -> (&[u8], &[u8]) {
    let value = if pair.value.is_empty() {
        &pair.raw_value
    } else {
        &pair.value
    };
    (&pair.key, value)
}

#[cfg(test)]
mod tests {
    use envoy_types::pb::envoy::config::core::v3 as core;
    use envoy_types::pb::envoy::service::auth::v3 as auth;
    use prost::Message;

    use super::*;

    #[test]
    fn the_view_reads_what_envoy_types_writes() {
        let raw = core::HeaderValue {
            key: "raw".into(),
            raw_value: vec![0xff],
            ..Default::default()
        };
        let http = auth::attribute_context::HttpRequest {
            method: "PUT".into(),
            host: "api.test".into(),
            path: "/a?b".into(),
            scheme: "https".into(),
            headers: [("plain".into(), "text".into())].into(),
            header_map: Some(core::HeaderMap { headers: vec![raw] }),
            ..Default::default()
        };
        let socket = core::SocketAddress {
            address: "fe80::1%2".into(),
            ..Default::default()
        };
        let address = Some(core::Address {
            address: Some(core::address::Address::SocketAddress(socket)),
        });
        let attributes = auth::AttributeContext {
            source: Some(auth::attribute_context::Peer {
                address,
                ..Default::default()
            }),
            request: Some(auth::attribute_context::Request {
                http: Some(http),
                time: None,
            }),
            context_extensions: [("keyward_ratelimit".into(), "true".into())].into(),
            ..Default::default()
        };
        let view = CheckRequest::decode(
            &auth::CheckRequest {
                attributes: Some(attributes),
            }
            .encode_to_vec()[..],
        )
        .unwrap();
        let read = borrow_request(&view).unwrap();
        assert_eq!(
            (read.method, read.host, read.target),
            (&b"PUT"[..], &b"api.test"[..], &b"/a?b"[..])
        );
        assert_eq!(
            (
                &*read.headers.get("plain").unwrap(),
                &*read.headers.get("raw").unwrap()
            ),
            (&b"text"[..], &[0xff][..])
        );
        assert_eq!(read.peer, "fe80::1".parse().ok());
        assert!(read.proxy.rate_limit_filters && !read.proxy.appends_forwarded_for);
    }
}
