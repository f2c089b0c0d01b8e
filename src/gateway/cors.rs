//! CORS headers. Every origin may read an answer: whether a key works from it is the origin check's matter.

use super::authorize::{Allowed, RequestContext};
use super::reply::{Decision, Merge};
use crate::model::problem::{Problem, REQUEST_ID_HEADER};
use crate::policy::CorsMode;
use crate::policy::route::Access;

const EXPOSED: &str = "X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, Retry-After";
const EXPOSED_TO_GRPC: &str = "grpc-status, grpc-message, grpc-status-details-bin, x-keyward-code";

pub fn add_headers(
    context: &RequestContext<'_>,
    outcome: &Result<Allowed, Problem>,
    decision: &mut Decision,
) {
    if context.policy.cors == CorsMode::Pass
        || context
            .route
            .is_some_and(|route| route.access != Access::Key)
    {
        return;
    }
    // Only what is safe in a header is sent back, since Envoy fails a request over anything else.
    let echo = |name: &str| {
        let value = context
            .request
            .headers
            .non_empty(name)
            .filter(|value| value.len() <= 4_096)?;
        value
            .iter()
            .all(|byte| (b' '..=b'~').contains(byte))
            .then(|| String::from_utf8_lossy(&value).into_owned())
    };
    let preflight = matches!(outcome, Ok(Allowed::Preflight));
    let varies = if preflight {
        "Origin, Access-Control-Request-Method, Access-Control-Request-Headers"
    } else {
        "Origin"
    };
    decision.add_header("vary", varies, Merge::Append);
    let Some(origin) = echo("origin") else { return };
    decision.add_header("access-control-allow-origin", origin, Merge::Replace);
    if preflight {
        if let Some(method) = echo("access-control-request-method") {
            decision.add_header("access-control-allow-methods", method, Merge::Replace);
        }
        if let Some(names) = echo("access-control-request-headers") {
            decision.add_header("access-control-allow-headers", names, Merge::Replace);
        }
        decision.add_header("access-control-max-age", "7200", Merge::Replace);
    } else {
        decision.add_header(
            "access-control-expose-headers",
            exposed(context),
            Merge::Append,
        );
        // With the origin echoed, an upstream's `true` would let any site make requests with the user's cookies.
        decision.add_header(
            "access-control-allow-credentials",
            "false",
            Merge::ReplaceIfPresent,
        );
    }
}

fn exposed(context: &RequestContext<'_>) -> String {
    let request_id = match &*context.policy.request_id_header {
        REQUEST_ID_HEADER => "X-Keyward-Request",
        renamed => renamed,
    };
    if context.is_grpc {
        format!("{EXPOSED}, {request_id}, {EXPOSED_TO_GRPC}")
    } else {
        format!("{EXPOSED}, {request_id}")
    }
}
