//! OTLP spans that continue Envoy's traces. The standard `OTEL_` variables configure them.
//!
//! A bounded queue and a thread of its own stand between a request and the collector.

use std::env;
use std::sync::OnceLock;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{Span as _, SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry_otlp::{ExporterBuildError, SpanExporter};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use tonic::metadata::MetadataMap;

use crate::model::problem::{Code, RequestId};

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

#[derive(Debug, thiserror::Error)]
pub enum TraceSetupError {
    #[error("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or grpc")]
    Protocol,
    #[error("cannot export traces: {0}")]
    Exporter(#[from] ExporterBuildError),
}

/// Dropping it sends what is still queued, and blocks briefly to do so.
pub struct Traces(SdkTracerProvider);

impl Traces {
    /// `None` unless an endpoint is set. Call it with a runtime entered, and not from a task.
    pub fn start() -> Result<Option<Self>, TraceSetupError> {
        let setting = |name: &str| env::var(name).ok().filter(|value| !value.is_empty());
        if setting("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")
            .or(setting("OTEL_EXPORTER_OTLP_ENDPOINT"))
            .is_none()
        {
            return Ok(None);
        }
        let exporter = match setting("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL")
            .or(setting("OTEL_EXPORTER_OTLP_PROTOCOL"))
            .as_deref()
        {
            None | Some("http/protobuf") => SpanExporter::builder().with_http().build(),
            Some("grpc") => SpanExporter::builder().with_tonic().build(),
            Some(_) => return Err(TraceSetupError::Protocol),
        };

        let resource = Resource::builder()
            .with_service_name(setting("OTEL_SERVICE_NAME").unwrap_or_else(|| "keyward".into()))
            .build();
        let provider = SdkTracerProvider::builder()
            .with_resource(resource)
            .with_batch_exporter(exporter?)
            .build();
        TRACER.get_or_init(|| provider.tracer("keyward"));
        Ok(Some(Self(provider)))
    }
}

impl Drop for Traces {
    fn drop(&mut self) {
        if let Err(error) = self.0.shutdown_with_timeout(Duration::from_secs(1)) {
            tracing::warn!(%error, "the last spans were not exported");
        }
    }
}

struct MetadataExtractor<'a>(&'a MetadataMap);

impl Extractor for MetadataExtractor<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        vec!["traceparent", "tracestate"]
    }
}

pub struct Span(Box<opentelemetry_sdk::trace::Span>);

impl Span {
    /// `None` unless tracing is on and Envoy has sampled the request.
    pub fn continuing(name: &'static str, call: &MetadataMap) -> Option<Self> {
        let tracer = TRACER.get()?;
        let parent = TraceContextPropagator::new().extract(&MetadataExtractor(call));
        if !parent.span().span_context().is_sampled() {
            return None;
        }
        let span = tracer
            .span_builder(name)
            .with_kind(SpanKind::Server)
            .start_with_context(tracer, &parent);
        Some(Self(Box::new(span)))
    }

    pub fn end(mut self, id: RequestId, refusal: Option<Code>) {
        self.0
            .set_attribute(KeyValue::new("keyward.request", id.to_string()));
        self.0.set_attribute(KeyValue::new(
            "keyward.code",
            refusal.map_or(super::ALLOWED, Code::as_str),
        ));
        if let Some(failure) = refusal.filter(|code| code.status() >= 500) {
            self.0.set_status(Status::error(failure.as_str()));
        }
        self.0.end();
    }
}
