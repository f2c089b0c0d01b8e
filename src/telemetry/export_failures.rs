//! Warns when spans cannot be exported. The SDK drops them in silence.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use opentelemetry_http::{Bytes, HttpClient, HttpError, Request, Response};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::{OTelSdkError, OTelSdkResult};
use opentelemetry_sdk::trace::{SpanData, SpanExporter};
use parking_lot::Mutex;

use super::with_causes;

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Why the last HTTP request got no answer. The SDK says only "network error".
pub type NetworkFault = Arc<Mutex<Option<String>>>;

#[derive(Debug)]
pub struct FaultRecordingClient {
    pub client: reqwest::blocking::Client,
    pub fault: NetworkFault,
}

#[async_trait]
impl HttpClient for FaultRecordingClient {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let sent = self.client.send_bytes(request).await;
        // The error's own message quotes the URL, which may hold a token. Its causes do not.
        let cause = sent.as_ref().err().and_then(|error| error.source());
        *self.fault.lock() = cause.map(with_causes);
        sent
    }
}

#[derive(Debug)]
pub struct WarningExporter {
    exporter: opentelemetry_otlp::SpanExporter,
    fault: NetworkFault,
    warned_at: Mutex<Option<Instant>>,
}

impl WarningExporter {
    pub fn new(exporter: opentelemetry_otlp::SpanExporter, fault: NetworkFault) -> Self {
        Self {
            exporter,
            fault,
            warned_at: Mutex::new(None),
        }
    }

    /// The SDK's error has the collector's status, and nothing else that the collector wrote.
    fn warn(&self, error: &OTelSdkError) {
        let mut warned_at = self.warned_at.lock();
        if warned_at.is_some_and(|time| time.elapsed() < WARNING_INTERVAL) {
            return;
        }
        *warned_at = Some(Instant::now());
        let cause = self.fault.lock().take();
        let cause = cause.unwrap_or_else(|| error.to_string());
        tracing::warn!("spans are dropped, since they cannot be exported: {cause}");
    }
}

impl SpanExporter for WarningExporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let exported = self.exporter.export(batch).await;
        exported.inspect_err(|error| self.warn(error))
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.exporter.shutdown_with_timeout(timeout)
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.exporter.force_flush()
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}
