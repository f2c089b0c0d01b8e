//! What the process tells its operator.

mod logs;
mod metrics;
mod traces;

pub use self::logs::{Throttle, log_refusal, log_unrouted, start_logging, with_causes};
pub use self::metrics::{ALLOWED, METRICS};
pub use self::traces::{Span, Traces};
