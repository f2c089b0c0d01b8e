//! Logs, metrics and traces.

mod logs;
mod metrics;
mod traces;

pub use self::logs::{
    LogSetupError, RequestLine, Throttle, log_refusal, log_unrouted, start_logging, with_causes,
};
pub use self::metrics::{ALLOWED, METRICS};
pub use self::traces::{Span, TraceSetupError, Traces};
