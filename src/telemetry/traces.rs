//! OTLP spans that continue Envoy's traces. The standard `OTEL_` variables configure them.
//!
//! A bounded queue and a thread of its own stand between a request and the collector.

use std::sync::OnceLock;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{Span as _, SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry_otlp::ExporterBuildError;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::resource::TelemetryResourceDetector;
use opentelemetry_sdk::trace::{
    BatchConfig, BatchConfigBuilder, BatchSpanProcessor, Sampler, SdkTracer, SdkTracerProvider,
};
use tonic::metadata::MetadataMap;

use super::span_exporter::{self, ExporterError};
use super::{otel_env, otlp_endpoint};
use crate::model::problem::{Code, RequestId};

/// The whole queue is allocated at the start.
const MAX_QUEUED_SPANS: usize = 1 << 20;

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

#[derive(Debug, thiserror::Error)]
#[error("cannot export traces: {0}")]
pub struct TraceSetupError(#[source] ExporterBuildError);

/// Dropping it sends what is still queued, and blocks briefly to do so.
pub struct Traces(SdkTracerProvider);

impl Traces {
    /// `None` unless traces are asked for. Call it with a runtime entered, and not from a task.
    ///
    /// A platform may set the variables for all its programs, so no value of theirs is an error.
    pub fn start() -> Result<Option<Self>, TraceSetupError> {
        if !is_asked_for() {
            return Ok(None);
        }
        let exporter = match span_exporter::build() {
            Ok(exporter) => exporter,
            Err(ExporterError::Internal(error)) => return Err(TraceSetupError(error)),
            Err(error) => {
                tracing::warn!("no traces are exported: {error}");
                return Ok(None);
            }
        };
        let processor = BatchSpanProcessor::builder(exporter)
            .with_batch_config(read_batch_config())
            .build();
        let provider = SdkTracerProvider::builder()
            .with_resource(read_resource())
            .with_sampler(read_sampler())
            .with_span_processor(processor)
            .build();
        TRACER.get_or_init(|| provider.tracer("keyward"));
        Ok(Some(Self(provider)))
    }
}

/// Unlike the SDK's default, it takes an endpoint or the exporter's name to turn traces on.
fn is_asked_for() -> bool {
    if otel_env::flag("OTEL_SDK_DISABLED") == Some(true) {
        return false;
    }
    let exporters = otel_env::words("OTEL_TRACES_EXPORTER", &["otlp", "none"]);
    if exporters.contains(&"none") {
        return false;
    }
    if exporters.is_empty() && otlp_endpoint::given().is_none() {
        return false;
    }
    // Every span continues a W3C trace context.
    let propagators = otel_env::words("OTEL_PROPAGATORS", &["tracecontext", "baggage", "none"]);
    propagators.is_empty() || propagators.contains(&"tracecontext")
}

/// Of two attributes with one name, the later counts.
fn read_resource() -> Resource {
    let parse = |text: &str| {
        let mut attributes = Vec::new();
        for (name, value) in otel_env::parse_pairs(text)? {
            let value = String::from_utf8(value).ok()?;
            if !name.is_empty() && !value.is_empty() {
                attributes.push(KeyValue::new(name.to_owned(), value));
            }
        }
        Some(attributes)
    };
    let attributes = otel_env::parsed("OTEL_RESOURCE_ATTRIBUTES", "name=value,name=value", parse);
    let mut resource = Resource::builder_empty()
        .with_detector(Box::new(TelemetryResourceDetector))
        .with_service_name("keyward")
        .with_attributes(attributes.unwrap_or_default());
    if let Some(name) = otel_env::text("OTEL_SERVICE_NAME") {
        resource = resource.with_service_name(name);
    }
    resource.build()
}

/// A span's parent is always sampled, so each `parentbased_` sampler keeps it.
fn read_sampler() -> Sampler {
    let known = [
        "always_on",
        "always_off",
        "traceidratio",
        "parentbased_always_on",
        "parentbased_always_off",
        "parentbased_traceidratio",
    ];
    match otel_env::word("OTEL_TRACES_SAMPLER", &known) {
        Some("always_off") => Sampler::AlwaysOff,
        Some("traceidratio") => {
            let ratio = otel_env::number("OTEL_TRACES_SAMPLER_ARG", 0.0..=1.0);
            Sampler::TraceIdRatioBased(ratio.unwrap_or(1.0))
        }
        _ => Sampler::AlwaysOn,
    }
}

/// The SDK reads these too, but takes a zero, with which it would spin or export nothing.
fn read_batch_config() -> BatchConfig {
    let size = |name| otel_env::number(name, 1..=MAX_QUEUED_SPANS);
    let delay_ms = otel_env::number("OTEL_BSP_SCHEDULE_DELAY", 0..=u32::MAX).unwrap_or(5_000);
    BatchConfigBuilder::default()
        .with_max_queue_size(size("OTEL_BSP_MAX_QUEUE_SIZE").unwrap_or(2_048))
        .with_max_export_batch_size(size("OTEL_BSP_MAX_EXPORT_BATCH_SIZE").unwrap_or(512))
        .with_scheduled_delay(Duration::from_millis(delay_ms.max(1).into()))
        .build()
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
