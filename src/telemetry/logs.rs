//! Log set-up, and caps on the lines that traffic can cause.

use std::io::IsTerminal;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};

use tracing::Metadata;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{LevelFilter, ParseError, Targets, filter_fn};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::{SubscriberInitExt, TryInitError};

use super::log_queue::LogQueue;
use crate::model::problem::{Problem, RequestId};
use crate::model::time::{SECOND, Timestamp};

#[derive(Debug, thiserror::Error)]
pub enum LogSetupError {
    #[error("KEYWARD_LOG is not a list of levels: {0}")]
    Levels(#[from] ParseError),
    #[error("KEYWARD_LOG_FORMAT must be text or json")]
    Format,
    #[error("cannot start a thread: {0}")]
    Thread(#[source] std::io::Error),
    #[error(transparent)]
    AlreadyStarted(#[from] TryInitError),
}

/// Logs to standard error, at the levels in `KEYWARD_LOG` and in the form in `KEYWARD_LOG_FORMAT`.
pub fn start_logging() -> Result<(), LogSetupError> {
    start_logging_to(std::io::stderr)
}

/// As [`start_logging`], for threads that must not wait for whoever reads the log. It is safe to
/// repeat.
pub fn start_queued_logging() -> Result<(), LogSetupError> {
    if tracing::dispatcher::has_been_set() {
        return Ok(());
    }
    let queue = LogQueue::start().map_err(LogSetupError::Thread)?;
    start_logging_to(move || queue)
}

fn start_logging_to(
    writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
) -> Result<(), LogSetupError> {
    let levels = std::env::var("KEYWARD_LOG")
        .ok()
        .filter(|levels| !levels.is_empty())
        .unwrap_or_else(|| "info".into());
    let levels: Targets = levels.parse()?;
    // Below warnings, libraries log the headers and queries that pass through them, and so keys.
    let default_level = levels.default_level().unwrap_or(LevelFilter::INFO);
    let ours = levels
        .iter()
        .filter(|(target, _)| target.starts_with("keyward"));
    let levels = Targets::new()
        .with_default(default_level.min(LevelFilter::WARN))
        .with_target("keyward", default_level)
        .with_targets(ours);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(writer)
        .with_ansi(std::io::stderr().is_terminal());
    let lines = match std::env::var("KEYWARD_LOG_FORMAT")
        .unwrap_or_default()
        .as_str()
    {
        "" | "text" => lines.with_target(false).boxed(),
        "json" => lines.json().flatten_event(true).with_target(false).boxed(),
        _ => return Err(LogSetupError::Format),
    };
    // As the layer's own filter, it would lose the line that follows one of sqlx's checks of the
    // level.
    tracing_subscriber::registry()
        .with(levels)
        .with(filter_fn(|event| !may_quote_password(event)))
        .with(lines)
        .try_init()?;
    Ok(())
}

/// sqlx warns of a malformed line of the password file, and of a URL's parameter, by quoting it.
/// What it says of the file as a whole is kept.
fn may_quote_password(event: &Metadata<'_>) -> bool {
    let is_harmless = |name| matches!(name, "message" | "path" | "permissions");
    event.target().starts_with("sqlx_postgres::options")
        && !event.fields().iter().all(|field| is_harmless(field.name()))
}

/// Caps how many log lines of one kind are written each second.
pub struct Throttle {
    limit: u32,
    second: AtomicI64,
    count: AtomicU32,
}

impl Throttle {
    pub const fn per_second(limit: u32) -> Self {
        Self {
            limit,
            second: AtomicI64::new(0),
            count: AtomicU32::new(0),
        }
    }

    pub fn allows(&self) -> bool {
        let second = Timestamp::now().0 / SECOND;
        if self.second.swap(second, Relaxed) != second {
            self.count.store(0, Relaxed);
        }
        self.count.fetch_add(1, Relaxed) < self.limit
    }
}

static REFUSALS: Throttle = Throttle::per_second(500);

/// Logs a refusal under the id that the client was given. `details` must hold nothing that a client
/// wrote.
pub fn log_refusal(
    id: RequestId,
    problem: &Problem,
    enforced: bool,
    details: std::fmt::Arguments<'_>,
) {
    if !tracing::enabled!(tracing::Level::INFO) || !REFUSALS.allows() {
        return;
    }
    let verb = if enforced { "refused" } else { "would refuse" };
    let hint = problem
        .hint
        .map(|hint| format!(": {hint}"))
        .unwrap_or_default();
    tracing::info!(
        instance = %id,
        code = %problem.code.as_str(),
        status = problem.code.status(),
        "{verb} {details}{hint}"
    );
}

/// What a client asked for, with anything that may be a key masked.
pub struct RequestLine {
    pub method: String,
    pub host: String,
    /// Without the query.
    pub path: String,
}

/// Logs what shadow mode would refuse for want of a route. `request` is called only if the line is
/// written.
pub fn log_unrouted(
    id: RequestId,
    problem: &Problem,
    details: std::fmt::Arguments<'_>,
    request: impl FnOnce() -> RequestLine,
) {
    if !tracing::enabled!(tracing::Level::INFO) || !REFUSALS.allows() {
        return;
    }
    let RequestLine { method, host, path } = request();
    tracing::info!(
        instance = %id,
        code = %problem.code.as_str(),
        status = problem.code.status(),
        method,
        host,
        path,
        "would refuse {details}"
    );
}

/// An error with what led to it, for libraries whose own message says only that something failed.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
