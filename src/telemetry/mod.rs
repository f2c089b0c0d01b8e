//! Logs, metrics and traces.

mod logs;
mod metrics;
mod traces;

pub use self::logs::{
    RequestLine, Throttle, log_refusal, log_unrouted, start_logging, with_causes,
};
pub use self::metrics::{ALLOWED, METRICS};
pub use self::traces::{Span, Traces};
