//! An HTTP client that sends paths and headers exactly as written.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::http::{self, HeaderValue};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde_json::Value;

use super::clock::HANG_TIMEOUT;
use super::{Feed, Response, Stream, UpstreamRequest, block_on};

/// One caller of one server.
#[derive(Clone)]
pub struct Client {
    pool: legacy::Client<HttpConnector, Body>,
    addr: SocketAddr,
    bearer: Option<String>,
}

impl Client {
    pub fn new(addr: SocketAddr) -> Self {
        Self {
            pool: legacy::Client::builder(TokioExecutor::new()).build_http(),
            addr,
            bearer: None,
        }
    }

    pub fn http2(addr: SocketAddr) -> Self {
        Self {
            pool: legacy::Client::builder(TokioExecutor::new())
                .http2_only(true)
                .build_http(),
            addr,
            bearer: None,
        }
    }

    pub fn with_bearer(&self, token: &str) -> Self {
        Self {
            bearer: Some(token.to_owned()),
            ..self.clone()
        }
    }

    pub fn request(&self, method: &str, target: &str) -> Request {
        let head = http::Request::builder()
            .method(method)
            .uri(format!("http://{}{target}", self.addr));
        let request = Request {
            pool: self.pool.clone(),
            head,
            body: Vec::new(),
        };
        match &self.bearer {
            Some(token) => request.bearer(token),
            None => request,
        }
    }

    pub fn get(&self, target: &str) -> Request {
        self.request("GET", target)
    }

    pub fn delete(&self, target: &str) -> Request {
        self.request("DELETE", target)
    }

    pub fn post(&self, target: &str, body: Value) -> Request {
        self.request("POST", target).json(body.to_string())
    }

    pub fn put(&self, target: &str, body: Value) -> Request {
        self.request("PUT", target).json(body.to_string())
    }

    pub fn patch(&self, target: &str, body: Value) -> Request {
        self.request("PATCH", target).json(body.to_string())
    }
}

#[must_use = "a request does nothing until it is sent"]
pub struct Request {
    pool: legacy::Client<HttpConnector, Body>,
    head: http::request::Builder,
    body: Vec<u8>,
}

impl Request {
    /// Adds a header, beside any of the same name.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.head = self
            .head
            .header(name, HeaderValue::from_bytes(value.as_ref()).unwrap());
        self
    }

    pub fn key(self, key: impl fmt::Display) -> Self {
        self.header("x-api-key", key.to_string())
    }

    pub fn bearer(self, token: impl fmt::Display) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn origin(self, origin: &str) -> Self {
        self.header("origin", origin)
    }

    pub fn forwarded_for(self, chain: &str) -> Self {
        self.header("x-forwarded-for", chain)
    }

    /// Has the [`Upstream`](super::Upstream) put this header on its response.
    pub fn upstream_sets(self, name: &str, value: &str) -> Self {
        self.header(&format!("x-reply-{name}"), value)
    }

    /// Has the upstream answer with what the test sends to the feed.
    pub fn body_from(self, feed: &Feed) -> Self {
        self.upstream_sets("feed", &feed.id.to_string())
    }

    pub fn events_from(self, feed: &Feed) -> Self {
        self.body_from(feed)
            .upstream_sets("content-type", "text/event-stream")
    }

    /// Expects 200, and leaves the body to be read piece by piece.
    #[track_caller]
    pub fn open(self) -> Stream {
        let exchange = self
            .pool
            .request(self.head.body(Body::from(self.body)).unwrap());
        let response = block_on(async { tokio::time::timeout(HANG_TIMEOUT, exchange).await })
            .unwrap()
            .unwrap();
        assert_eq!(response.status(), 200);
        Stream::new(Body::new(response.into_body()))
    }

    /// Sends it, and drops it after this long, answered or not.
    pub fn give_up_after(self, patience: Duration) {
        let message = self.head.body(Body::from(self.body)).unwrap();
        let _ =
            block_on(async { tokio::time::timeout(patience, self.pool.request(message)).await });
    }

    /// Sends them all together, and returns their statuses. No response's body is read or dropped
    /// before the last has its status.
    pub fn send_at_once(requests: impl Iterator<Item = Self>) -> Vec<u16> {
        Self::open_at_once(requests).0
    }

    /// The same, and leaves their bodies to be read.
    pub fn open_at_once(requests: impl Iterator<Item = Self>) -> (Vec<u16>, Vec<Stream>) {
        let exchanges = requests.map(|request| {
            let message = request.head.body(Body::from(request.body)).unwrap();
            request.pool.request(message)
        });
        let all = futures_util::future::try_join_all(exchanges);
        let responses = block_on(async { tokio::time::timeout(HANG_TIMEOUT, all).await })
            .unwrap()
            .unwrap();
        responses
            .into_iter()
            .map(|response| {
                (
                    response.status().as_u16(),
                    Stream::new(Body::new(response.into_body())),
                )
            })
            .unzip()
    }

    pub fn json(self, body: impl Into<Vec<u8>>) -> Self {
        self.body("application/json", body)
    }

    pub fn body(mut self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self.header("content-type", content_type)
    }

    #[track_caller]
    pub fn send(self) -> Response {
        match self.try_send() {
            Ok(response) => response,
            Err(failure) => panic!("{failure}"),
        }
    }

    /// For a request whose connection may be closed before it is answered.
    pub fn try_send(self) -> Result<Response, String> {
        let request = self.head.body(Body::from(self.body)).unwrap();
        let summary = format!(
            "{} {} {:?}",
            request.method(),
            request.uri(),
            request.headers()
        );
        let exchange = async {
            let (head, body) = self.pool.request(request).await?.into_parts();
            Ok::<_, axum::BoxError>((head, to_bytes(Body::new(body), usize::MAX).await?))
        };
        let answer = block_on(async { tokio::time::timeout(HANG_TIMEOUT, exchange).await? });
        let (head, body) = answer.map_err(|error| format!("no answer to {summary}: {error:?}"))?;
        let body = String::from_utf8_lossy(&body).into_owned();
        Ok(Response {
            request: summary,
            status: head.status.as_u16(),
            headers: head.headers,
            body,
        })
    }

    /// Sends the request, and expects this status.
    #[track_caller]
    pub fn answers(self, status: u16) -> Response {
        let response = self.send();
        assert_eq!(response.status, status, "{response}");
        response
    }

    /// Expects the request to reach the upstream, and returns what arrived there.
    #[track_caller]
    pub fn passes(self) -> UpstreamRequest {
        serde_json::from_value(self.ok()).unwrap()
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        self.answers(200).json()
    }

    #[track_caller]
    pub fn created(self) -> Value {
        self.answers(201).json()
    }

    /// Expects a well-formed problem with this status and code.
    #[track_caller]
    pub fn refused(self, status: u16, code: &str) -> Response {
        let response = self.send();
        response.assert_problem(status, code);
        response
    }

    /// Expects a validation failure that names these fields and no others.
    #[track_caller]
    pub fn invalid(self, paths: &[&str]) {
        let response = self.refused(400, "validation_failed");
        let problem = response.json();
        let issues = problem["field_issues"].as_array().unwrap();
        for issue in issues {
            assert!(
                issue["code"].is_string() && issue["reason"].is_string(),
                "{response}"
            );
        }
        let mut named: Vec<_> = issues
            .iter()
            .map(|issue| issue["path"].as_str().unwrap())
            .collect();
        let mut expected = paths.to_vec();
        named.sort_unstable();
        expected.sort_unstable();
        assert_eq!(named, expected, "{response}");
        let only_field = match paths {
            [only] => Some(*only),
            _ => None,
        };
        assert_eq!(problem["field"].as_str(), only_field, "{response}");
    }
}
