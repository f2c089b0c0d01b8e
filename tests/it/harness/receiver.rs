//! A receiver of webhooks on loopback.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::{RUNTIME, block_on, eventually};

/// In the variable of the same name.
pub const HOOK_SECRET: &str = "whsec_YS13ZWJob29rLXNlY3JldC1mb3ItdGVzdHMtb25seQ==";
/// In a status's place.
const NEVER_ANSWER: u16 = 0;

pub struct Receiver {
    pub url: String,
    status: Arc<AtomicU16>,
    /// Each attempt's `webhook-id` and body.
    attempts: Arc<Mutex<Vec<(String, Value)>>>,
    server: JoinHandle<()>,
}

impl Receiver {
    pub fn start() -> Self {
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let status = Arc::new(AtomicU16::new(204));
        let attempts = Arc::new(Mutex::new(Vec::new()));
        let receive = {
            let status = status.clone();
            let attempts = attempts.clone();
            async move |headers: HeaderMap, body: String| {
                let id = headers["webhook-id"].to_str().unwrap().to_owned();
                let status = status.load(Relaxed);
                attempts
                    .lock()
                    .unwrap()
                    .push((id, serde_json::from_str(&body).unwrap_or_default()));
                if status == NEVER_ANSWER {
                    std::future::pending::<()>().await;
                }
                (
                    StatusCode::from_u16(status).unwrap(),
                    [("location", "/elsewhere")],
                )
            }
        };
        let server = RUNTIME.spawn(async {
            axum::serve(listener, Router::new().fallback(receive))
                .await
                .unwrap()
        });
        Self {
            url,
            status,
            attempts,
            server,
        }
    }

    /// An item of the config's `webhooks`.
    pub fn wanting(&self, events: &str) -> String {
        format!(
            "{{url: '{}', secret_env: HOOK_SECRET, events: [{events}]}}",
            self.url
        )
    }

    pub fn answer(&self, status: u16) {
        self.status.store(status, Relaxed);
    }

    pub fn hang(&self) {
        self.answer(NEVER_ANSWER);
    }

    /// Waits for at least this many attempts, and returns all.
    #[track_caller]
    pub fn attempts(&self, count: usize) -> Vec<(String, Value)> {
        eventually("webhooks", || {
            let attempts = self.attempts.lock().unwrap();
            (attempts.len() >= count).then(|| attempts.clone())
        })
    }

    /// The same, for their bodies alone.
    #[track_caller]
    pub fn events(&self, count: usize) -> Vec<Value> {
        self.attempts(count)
            .into_iter()
            .map(|(_, body)| body)
            .collect()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.server.abort();
    }
}
