//! Liveness and readiness, over HTTP and as `grpc.health.v1`, and metrics.

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use parking_lot::Mutex;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::server::{HealthReporter, health_reporter};

use crate::telemetry::METRICS;

#[derive(Clone)]
pub struct Readiness {
    /// What stands in the way of deciding requests.
    pending: Arc<Mutex<Option<&'static str>>>,
    reporter: HealthReporter,
}

impl Readiness {
    pub async fn new(pending: &'static str) -> (Self, HealthServer<impl Health>) {
        let (reporter, service) = health_reporter();
        let readiness = Self {
            pending: Arc::default(),
            reporter,
        };
        readiness.set_pending(Some(pending)).await;
        (readiness, service)
    }

    pub async fn set_pending(&self, pending: Option<&'static str>) {
        if std::mem::replace(&mut *self.pending.lock(), pending) == pending {
            return;
        }
        self.reporter
            .set_service_status(
                "",
                pending.map_or(ServingStatus::Serving, |_| ServingStatus::NotServing),
            )
            .await;
    }

    pub fn router(&self) -> Router {
        let pending = self.pending.clone();
        let ready = async move || match *pending.lock() {
            None => (StatusCode::OK, "ready\n".to_owned()),
            Some(pending) => (
                StatusCode::SERVICE_UNAVAILABLE,
                format!("not ready: {pending}\n"),
            ),
        };
        let metrics = async || {
            (
                [("content-type", prometheus::TEXT_FORMAT)],
                METRICS.render(),
            )
        };
        Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
    }
}
