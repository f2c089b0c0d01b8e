//! Answers a check before its message is read, while the backlog is full.

use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::BufMut;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use hyper::{Request, Response};
use prost::Message;
use tonic::Status;
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::server::NamedService;

use super::backlog::BacklogSlot;
use super::check_response;
use super::router::ResponseFuture;
use super::views::authorization_server::{Authorization, AuthorizationServer};
use crate::gateway::Gateway;

pub struct LoadShedding<T> {
    pub(super) server: AuthorizationServer<T>,
    pub(super) gateway: Arc<Gateway>,
}

impl<T> Clone for LoadShedding<T> {
    fn clone(&self) -> Self {
        Self {
            server: self.server.clone(),
            gateway: self.gateway.clone(),
        }
    }
}

impl<T> NamedService for LoadShedding<T> {
    const NAME: &str = AuthorizationServer::<T>::NAME;
}

impl<T: Authorization> tower::Service<Request<Incoming>> for LoadShedding<T> {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Incoming>) -> ResponseFuture {
        let Some(slot) = BacklogSlot::try_acquire() else {
            // That is not known of an unread request, and Envoy converts the refusal.
            let is_grpc = false;
            let refusal = check_response::encode(&self.gateway.shed_load(is_grpc));
            return Box::pin(ready(Ok(unary_response(&refusal))));
        };
        // The body owns the slot, so the check leaves the backlog once its message has been read.
        let request = request.map(|body| {
            body.map_frame(move |frame| {
                let _owned = &slot;
                frame
            })
        });
        self.server.call(request)
    }
}

/// A successful gRPC response with one uncompressed message.
fn unary_response(message: &impl Message) -> Response<Body> {
    let encoded = message.encode_to_vec();
    let mut frame = Vec::with_capacity(5 + encoded.len());
    frame.put_u8(0);
    frame.put_u32(encoded.len() as u32);
    frame.put_slice(&encoded);

    let trailers = HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from(0))]);
    let body = Full::from(frame).with_trailers(ready(Some(Ok(trailers))));
    let mut response = Response::new(Body::new(body));
    response
        .headers_mut()
        .insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}
