//! CORS headers. Every origin may read a response: the origin check decides where a key works.

use super::context::{Allowed, RequestContext};
use super::decision::{Decision, Merge};
use crate::model::problem::{Problem, REQUEST_ID_HEADER};
use crate::policy::CorsMode;
use crate::policy::request::Request;
use crate::policy::route::Access;
use crate::quota::CREDITS_HEADER;

const EXPOSED: &str = "X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, Retry-After";
const EXPOSED_TO_GRPC: &str = "grpc-status, grpc-message, grpc-status-details-bin, x-keyward-code";
const MAX_ECHOED_BYTES: usize = 4_096;

pub fn add_headers(
    context: &RequestContext<'_>,
    outcome: &Result<Allowed, Problem>,
    decision: &mut Decision,
) {
    let is_keyless_route = context
        .route
        .is_some_and(|route| route.access != Access::Key);
    // There the upstream answers for CORS, but it cannot for a request that a limit keeps from it.
    let is_limited = outcome
        .as_ref()
        .is_err_and(|problem| problem.limit.is_some());
    if context.policy.cors == CorsMode::Pass || (is_keyless_route && !is_limited) {
        return;
    }
    let is_preflight = matches!(outcome, Ok(Allowed::Preflight));
    let vary = if is_preflight {
        "Origin, Access-Control-Request-Method, Access-Control-Request-Headers"
    } else {
        "Origin"
    };
    decision.add_response_header("vary", vary, Merge::Append);

    let Some(origin) = echoed(context.request, "origin") else {
        return;
    };
    decision.add_response_header("access-control-allow-origin", origin, Merge::Replace);
    if is_preflight {
        add_preflight_headers(context.request, decision);
        return;
    }
    let mut exposed = exposed_headers(context);
    if decision
        .response_headers
        .iter()
        .any(|header| header.name == CREDITS_HEADER)
    {
        exposed += ", X-Credits-Remaining";
    }
    decision.add_response_header("access-control-expose-headers", exposed, Merge::Append);
    // With the origin echoed, an upstream's `true` would let any site make requests with the user's
    // cookies.
    decision.add_response_header(
        "access-control-allow-credentials",
        "false",
        Merge::ReplaceIfPresent,
    );
}

fn add_preflight_headers(request: &Request<'_>, decision: &mut Decision) {
    if let Some(method) = echoed(request, "access-control-request-method") {
        decision.add_response_header("access-control-allow-methods", method, Merge::Replace);
    }
    if let Some(names) = echoed(request, "access-control-request-headers") {
        decision.add_response_header("access-control-allow-headers", names, Merge::Replace);
    }
    decision.add_response_header("access-control-max-age", "7200", Merge::Replace);
}

/// A request header's value, if it is safe to send back. Envoy fails a request over any other.
fn echoed(request: &Request<'_>, name: &str) -> Option<String> {
    let value = request.headers.non_empty(name)?;
    let is_printable = |byte: &u8| (b' '..=b'~').contains(byte);
    if value.len() > MAX_ECHOED_BYTES || !value.iter().all(is_printable) {
        return None;
    }
    Some(String::from_utf8_lossy(&value).into_owned())
}

fn exposed_headers(context: &RequestContext<'_>) -> String {
    let request_id = match &*context.policy.request_id_header {
        REQUEST_ID_HEADER => "X-Keyward-Request",
        renamed => renamed,
    };
    let mut exposed = format!("{EXPOSED}, {request_id}");
    if context.policy.quota_headers.ietf {
        exposed += ", RateLimit, RateLimit-Policy";
    }
    if context.is_grpc {
        exposed += ", ";
        exposed += EXPOSED_TO_GRPC;
    }
    exposed
}
