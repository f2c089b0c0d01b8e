//! A proxy in front of the REST API that records each call, and can answer in the server's place.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::terminal::Terminal;
use crate::harness::{Keyward, block_on};

#[derive(Debug, Clone, PartialEq)]
pub struct Call {
    pub method: String,
    pub path: String,
    pub query: String,
    pub body: Value,
    pub status: u16,
}

pub struct Recorder {
    /// Its commands go through the proxy.
    pub terminal: Terminal,
    calls: Arc<Mutex<Vec<Call>>>,
    server: JoinHandle<()>,
}

impl Recorder {
    pub fn start(keyward: &Keyward) -> Self {
        Self::intercepting(keyward, |_| None)
    }

    /// A call that `intercept` has an answer for does not reach the server.
    pub fn intercepting(keyward: &Keyward, intercept: fn(&Call) -> Option<Response>) -> Self {
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let calls = Arc::new(Mutex::new(Vec::new()));
        let recorded = calls.clone();
        let admin_url = keyward.admin_url();
        let relay = async move |request: Request| {
            let (call, response) = relay(request, &admin_url, intercept).await;
            recorded.lock().unwrap().push(call);
            response
        };
        let runtime = block_on(async { tokio::runtime::Handle::current() });
        let app = Router::new().fallback(relay);
        Self {
            terminal: Terminal::of(keyward).at(&url),
            calls,
            server: runtime.spawn(async { axum::serve(listener, app).await.unwrap() }),
        }
    }

    /// The calls since the last time.
    pub fn take(&self) -> Vec<Call> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn relay(
    request: Request,
    admin_url: &str,
    intercept: fn(&Call) -> Option<Response>,
) -> (Call, Response) {
    let (mut head, body) = request.into_parts();
    let body = to_bytes(body, usize::MAX).await.unwrap();
    let mut call = Call {
        method: head.method.to_string(),
        path: head.uri.path().into(),
        query: head.uri.query().unwrap_or_default().into(),
        body: serde_json::from_slice(&body).unwrap_or_default(),
        status: 0,
    };
    let intercepted = intercept(&call);
    let response = match intercepted {
        Some(response) => response,
        None => {
            head.uri = format!("{admin_url}{}", head.uri).parse().unwrap();
            let client = Client::builder(TokioExecutor::new()).build_http::<Body>();
            let request = Request::from_parts(head, Body::from(body));
            client.request(request).await.unwrap().into_response()
        }
    };
    call.status = response.status().as_u16();
    (call, response)
}
