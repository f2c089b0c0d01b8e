//! The service behind Envoy. It answers every request with what it received.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Mutex;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::{HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinHandle;

use super::{RUNTIME, block_on};

pub struct Upstream {
    pub addr: SocketAddr,
    server: JoinHandle<()>,
}

impl Upstream {
    pub fn feed(&self) -> Feed {
        let id = rand::random();
        let (pieces, body) = unbounded_channel();
        FEEDS.lock().unwrap().insert(id, body);
        Feed { id, pieces }
    }

    pub fn start() -> Self {
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let addr = listener.local_addr().unwrap();
        let server = RUNTIME.spawn(async {
            axum::serve(listener, Router::new().fallback(echo))
                .await
                .unwrap()
        });
        Self { addr, server }
    }
}

/// The bodies that tests write piece by piece, by id.
static FEEDS: Mutex<BTreeMap<u64, UnboundedReceiver<Bytes>>> = Mutex::new(BTreeMap::new());

/// A response body under a test's control. Dropping it ends the body.
pub struct Feed {
    pub id: u64,
    pieces: UnboundedSender<Bytes>,
}

impl Feed {
    pub fn send(&self, piece: impl AsRef<[u8]>) {
        // The reader may be gone, which is what some tests are about.
        let _ = self.pieces.send(Bytes::copy_from_slice(piece.as_ref()));
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.server.abort();
    }
}

/// A request as it arrived.
#[derive(Debug, Serialize, Deserialize)]
pub struct UpstreamRequest {
    pub method: String,
    pub body_bytes: usize,
    /// Empty unless it is short.
    pub body: String,
    /// The path and the query.
    pub target: String,
    headers: Vec<(String, String)>,
}

impl UpstreamRequest {
    /// The value of a header, which must not be repeated.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut values = self
            .headers
            .iter()
            .filter(|(other, _)| other == name)
            .map(|(_, value)| value.as_str());
        let first = values.next();
        assert_eq!(values.next(), None, "{name} is repeated: {self:?}");
        first
    }

    /// The sorted names of the headers that an upstream could take for Keyward's.
    pub fn identity_headers(&self) -> Vec<&str> {
        let names = self.headers.iter().map(|(name, _)| name.as_str());
        let mut names: Vec<_> = names
            .filter(|name| name.replace('_', "-").starts_with("x-keyward-"))
            .collect();
        names.sort_unstable();
        names
    }

    /// Whether the text is anywhere in the target or a header's value.
    pub fn mentions(&self, text: &str) -> bool {
        self.target.contains(text) || self.headers.iter().any(|(_, value)| value.contains(text))
    }
}

/// A request header `x-reply-NAME` becomes the response header `NAME`, except for `status`, `body`
/// and `feed`. The query `feed=ID` asks for a feed as an event stream.
async fn echo(request: Request) -> Response {
    let (request, body) = request.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX)
        .await
        .unwrap_or_default();
    let headers = request.headers.iter();
    let headers = headers.map(|(name, value)| {
        (
            name.to_string(),
            String::from_utf8_lossy(value.as_bytes()).into(),
        )
    });
    let seen = UpstreamRequest {
        method: request.method.to_string(),
        body_bytes: body.len(),
        body: match body.len() {
            0..1_000 => String::from_utf8_lossy(&body).into(),
            _ => String::new(),
        },
        target: request.uri.to_string(),
        headers: headers.collect(),
    };
    let mut response = Json(seen).into_response();
    for (name, value) in &request.headers {
        match name.as_str().strip_prefix("x-reply-") {
            Some("status") => {
                *response.status_mut() = StatusCode::from_bytes(value.as_bytes()).unwrap()
            }
            Some("body") => *response.body_mut() = value.as_bytes().to_vec().into(),
            Some("feed") => {
                let id = value.to_str().unwrap().parse().unwrap();
                *response.body_mut() = take_feed_body(id);
            }
            Some("content-type") => {
                response.headers_mut().insert("content-type", value.clone());
            }
            Some(name) => {
                let name = HeaderName::try_from(name).unwrap();
                response.headers_mut().append(name, value.clone());
            }
            None => {}
        }
    }
    if let Some(id) = request
        .uri
        .query()
        .and_then(|query| query.strip_prefix("feed="))
    {
        let events = take_feed_body(id.parse().unwrap());
        response = ([("content-type", "text/event-stream")], events).into_response();
    }
    if request.headers.contains_key("x-reply-upgrade")
        || response.status() == StatusCode::NO_CONTENT
    {
        *response.body_mut() = Body::empty();
    }
    response
}

fn take_feed_body(id: u64) -> Body {
    let mut pieces = FEEDS.lock().unwrap().remove(&id).unwrap();
    let pieces = stream::poll_fn(move |task| pieces.poll_recv(task));
    Body::from_stream(pieces.map(Ok::<_, Infallible>))
}
