//! Logs, metrics and traces.

mod log_queue;
mod logs;
mod metrics;
mod traces;

pub use self::log_queue::flush_logs;
pub use self::logs::{
    LogSetupError, RequestLine, Throttle, log_refusal, log_unrouted, start_logging,
    start_queued_logging, with_causes,
};
pub use self::metrics::{ALLOWED, METRICS};
pub use self::traces::{Span, TraceSetupError, Traces};
