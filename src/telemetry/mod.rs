//! Logs, metrics and traces.

mod export_failures;
mod log_queue;
mod logs;
mod metrics;
mod otel_env;
mod otlp_endpoint;
mod span_exporter;
mod traces;

pub use self::log_queue::flush_logs;
pub use self::logs::{
    LogSetupError, RequestLine, Throttle, log_refusal, log_unrouted, start_logging,
    start_queued_logging, with_causes,
};
pub use self::metrics::{ALLOWED, METRICS};
pub use self::otel_env::parse_headers;
pub use self::traces::{Span, TraceSetupError, Traces};
