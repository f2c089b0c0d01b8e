//! Bounds the requests that the admin port works on at once, and with that its memory.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::HttpBody;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::reply::problem_response;
use crate::model::problem::Code;

/// One more is refused at once.
const MAX_REQUESTS: usize = 256;
/// One more waits, for up to [`MAX_WAIT_FOR_LARGE`].
const MAX_LARGE_REQUESTS: usize = 8;
const MAX_WAIT_FOR_LARGE: Duration = Duration::from_secs(10);
const MAX_SMALL_BODY_BYTES: u64 = 64 << 10;

struct ConcurrencyLimiter {
    requests: Semaphore,
    large_requests: Semaphore,
}

pub fn limit(routes: Router) -> Router {
    let limiter = ConcurrencyLimiter {
        requests: Semaphore::new(MAX_REQUESTS),
        large_requests: Semaphore::new(MAX_LARGE_REQUESTS),
    };
    routes.layer(from_fn_with_state(Arc::new(limiter), run_with_permit))
}

async fn run_with_permit(
    State(limiter): State<Arc<ConcurrencyLimiter>>,
    request: Request,
    next: Next,
) -> Response {
    let Ok(_permit) = limiter.requests.try_acquire() else {
        tracing::debug!(limit = MAX_REQUESTS, "too many admin requests at once");
        return busy();
    };
    if !is_large(&request) {
        return next.run(request).await;
    }
    let large_permit = limiter.large_requests.acquire();
    let Ok(_large_permit) = timeout(MAX_WAIT_FOR_LARGE, large_permit).await else {
        tracing::debug!(limit = MAX_LARGE_REQUESTS, "too many large admin requests");
        return busy();
    };
    next.run(request).await
}

/// A body of unknown length counts as large.
fn is_large(request: &Request) -> bool {
    let length = request.body().size_hint().upper();
    length.is_none_or(|length| length > MAX_SMALL_BODY_BYTES)
}

fn busy() -> Response {
    let problem = Code::Unavailable.because("Too many requests are under way. Try again shortly.");
    problem_response(&problem)
}
