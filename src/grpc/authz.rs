//! `envoy.service.auth.v3.Authorization`. It never answers with a gRPC error, since Envoy may be set to fail open.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use prost::Message;
use tonic::body::Body;
use tonic::server::NamedService;
use tonic::{Response, Status};

use super::backlog::{self, Place};
use super::check_reply;
use super::router::Answer;
use super::views::authorization_server::{Authorization, AuthorizationServer};
use super::views::{CheckRequest, CheckResponse, Pair};
use crate::gateway::{Decision, Gateway};
use crate::model::time::Timestamp;
use crate::policy::request::{ProxyFeatures, Request};
use crate::telemetry::{METRICS, Span};

/// Above Envoy's largest allowance for headers, and any body that it is set to send along.
const MAX_MESSAGE_BYTES: usize = 64 << 20;

pub struct Authz(Arc<Gateway>);

pub fn authz_service(gateway: Arc<Gateway>) -> Shedding {
    let server = AuthorizationServer::new(Authz(gateway.clone()))
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    Shedding { server, gateway }
}

/// Refuses a check unread while the backlog is full.
#[derive(Clone)]
pub struct Shedding {
    server: AuthorizationServer<Authz>,
    gateway: Arc<Gateway>,
}

impl NamedService for Shedding {
    const NAME: &str = AuthorizationServer::<Authz>::NAME;
}

impl tower::Service<hyper::Request<Incoming>> for Shedding {
    type Response = hyper::Response<Body>;
    type Error = Infallible;
    type Future = Answer;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: hyper::Request<Incoming>) -> Answer {
        let Some(place) = Place::take() else {
            return Box::pin(std::future::ready(Ok(shed(&self.gateway))));
        };
        self.server.call(request.map(|body| {
            // The place goes when the body does.
            body.map_frame(move |frame| {
                let _held = &place;
                frame
            })
        }))
    }
}

fn shed(gateway: &Gateway) -> hyper::Response<Body> {
    let reply = check_reply::encode(&Decision::overloaded(&gateway.policy.load()));
    let frame = [
        &[0][..],
        &(reply.encoded_len() as u32).to_be_bytes(),
        &reply.encode_to_vec(),
    ]
    .concat();
    let trailers = HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from(0))]);
    let body = Full::from(frame).with_trailers(std::future::ready(Some(Ok(trailers))));
    let mut response = hyper::Response::new(Body::new(body));
    response
        .headers_mut()
        .insert(CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
}

#[tonic::async_trait]
impl Authorization for Authz {
    async fn check(
        &self,
        call: tonic::Request<CheckRequest>,
    ) -> Result<Response<CheckResponse>, Status> {
        let (began, span) = (
            Instant::now(),
            Span::continuing("keyward.check", call.metadata()),
        );
        let mut request = request(call.get_ref()).unwrap_or_default();
        // The rate limit filter fails open, so a busy core spends the quota here. That saves it a call too.
        request.proxy.rate_limit_filters &= !backlog::is_busy(began);
        let decision = self.0.decide(&request, Timestamp::now()).await;
        METRICS
            .decision_seconds
            .observe(began.elapsed().as_secs_f64());
        if let Some(span) = span {
            span.end(decision.id, decision.refusal);
        }
        Ok(Response::new(check_reply::encode(&decision)))
    }
}

fn request(check: &CheckRequest) -> Option<Request<'_>> {
    let attributes = check.attributes.as_ref()?;
    let http = attributes.request.as_ref()?.http.as_ref()?;
    let peer = || {
        str::from_utf8(
            &attributes
                .source
                .as_ref()?
                .address
                .as_ref()?
                .socket_address
                .as_ref()?
                .address,
        )
        .ok()
    };
    let marked = |name: &str| {
        attributes
            .context_extensions
            .iter()
            .any(|pair| pair.key == name && pair.value != "false")
    };
    let headers = http
        .headers
        .iter()
        .chain(http.header_map.iter().flat_map(|raw| &raw.headers));
    Some(Request {
        method: &http.method,
        host: &http.host,
        target: &http.path,
        headers: headers.map(name_and_value).collect(),
        body: if http.raw_body.is_empty() {
            &http.body
        } else {
            &http.raw_body
        },
        // A link-local address comes with its zone.
        peer: peer().and_then(|address| address.split('%').next()?.parse().ok()),
        proxy: ProxyFeatures {
            rate_limit_filters: marked("keyward_ratelimit"),
            sends_body: marked("keyward_body"),
            shaping: marked("keyward_shaping"),
            appends_forwarded_for: marked("keyward_appends_xff"),
        },
    })
}

fn name_and_value(pair: &Pair) -> (&[u8], &[u8]) {
    (
        &pair.key,
        if pair.value.is_empty() {
            &pair.raw_value
        } else {
            &pair.value
        },
    )
}

#[cfg(test)]
mod tests {
    use envoy_types::pb::envoy::config::core::v3 as core;
    use envoy_types::pb::envoy::service::auth::v3 as auth;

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
        let read = request(&view).unwrap();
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
