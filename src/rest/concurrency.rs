//! Bounds the work that the admin port takes on at once, and with it the memory.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::HttpBody;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::reply::refusal;
use crate::model::problem::Code;

const MAX_REQUESTS: usize = 256;
const MAX_LARGE_REQUESTS: usize = 8;
/// A body of unknown length counts as large too.
const LARGE_BYTES: u64 = 64 << 10;
const MAX_WAIT_FOR_LARGE: Duration = Duration::from_secs(10);

struct ConcurrencyLimiter {
    requests: Semaphore,
    large: Semaphore,
}

pub fn limit(routes: Router) -> Router {
    let limiter = ConcurrencyLimiter {
        requests: Semaphore::new(MAX_REQUESTS),
        large: Semaphore::new(MAX_LARGE_REQUESTS),
    };
    routes.layer(from_fn_with_state(Arc::new(limiter), run_with_permit))
}

async fn run_with_permit(
    State(limiter): State<Arc<ConcurrencyLimiter>>,
    request: Request,
    next: Next,
) -> Response {
    let busy = || {
        refusal(&Code::Unavailable.because("Too many requests are under way. Try again shortly."))
    };
    let Ok(_turn) = limiter.requests.try_acquire() else {
        return busy();
    };
    if request
        .body()
        .size_hint()
        .upper()
        .is_some_and(|length| length <= LARGE_BYTES)
    {
        return next.run(request).await;
    }
    let Ok(_room) = timeout(MAX_WAIT_FOR_LARGE, limiter.large.acquire()).await else {
        return busy();
    };
    next.run(request).await
}
