//! The ops port: liveness, readiness and metrics. Readiness is also served as `grpc.health.v1`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use parking_lot::Mutex;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::server::{HealthReporter, health_reporter};

use crate::telemetry::METRICS;

/// In `grpc.health.v1`, the empty service name stands for the whole server.
const WHOLE_SERVER: &str = "";

#[derive(Clone)]
pub struct Readiness {
    /// What keeps the process from deciding requests, or `None` if it is ready.
    unready_reason: Arc<Mutex<Option<&'static str>>>,
    reporter: HealthReporter,
}

impl Readiness {
    /// Starts as not ready. Returns the gRPC health service that follows it too.
    pub async fn new(unready_reason: &'static str) -> (Self, HealthServer<impl Health>) {
        let (reporter, service) = health_reporter();
        let readiness = Self {
            unready_reason: Arc::default(),
            reporter,
        };
        readiness.set_unready_reason(Some(unready_reason)).await;
        (readiness, service)
    }

    pub async fn set_unready_reason(&self, unready_reason: Option<&'static str>) {
        let previous = std::mem::replace(&mut *self.unready_reason.lock(), unready_reason);
        if previous == unready_reason {
            return;
        }
        let status = match unready_reason {
            None => ServingStatus::Serving,
            Some(_) => ServingStatus::NotServing,
        };
        tracing::debug!(?status, unready_reason, "readiness changed");
        self.reporter.set_service_status(WHOLE_SERVER, status).await;
    }

    pub fn router(&self) -> Router {
        Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readyz))
            .route("/metrics", get(metrics))
            .with_state(self.clone())
    }
}

async fn readyz(State(readiness): State<Readiness>) -> (StatusCode, String) {
    match *readiness.unready_reason.lock() {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(unready_reason) => (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("not ready: {unready_reason}\n"),
        ),
    }
}

async fn metrics() -> impl IntoResponse {
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], METRICS.render())
}
