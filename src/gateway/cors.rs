//! CORS headers. Every origin may read an answer: whether a key works from it is the origin check's matter.

use super::judge::{Case, Pass};
use super::reply::{Decision, Merge};
use crate::model::problem::Problem;
use crate::policy::CorsMode;
use crate::policy::route::Access;

const EXPOSED: &str = "X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, Retry-After, X-Keyward-Request";
const EXPOSED_TO_GRPC: &str = "grpc-status, grpc-message, grpc-status-details-bin, x-keyward-code";

pub fn add_headers(case: &Case<'_>, outcome: &Result<Pass, Problem>, decision: &mut Decision) {
    if case.policy.cors == CorsMode::Pass || case.route.is_some_and(|route| route.access != Access::Key) {
        return;
    }
    // Only what is safe in a header is sent back, since Envoy fails a request over anything else.
    let echo = |name: &str| {
        let value = case.request.headers.filled(name).filter(|value| value.len() <= 4_096)?;
        value.iter().all(|byte| (b' '..=b'~').contains(byte)).then(|| String::from_utf8_lossy(&value).into_owned())
    };
    let mut add =
        |name, value: Option<String>, merge| decision.response_headers.extend(value.map(|value| (name, value, merge)));
    let preflight = matches!(outcome, Ok(Pass::Preflight));
    let varies =
        if preflight { "Origin, Access-Control-Request-Method, Access-Control-Request-Headers" } else { "Origin" };
    add("vary", Some(varies.into()), Merge::Append);
    let Some(origin) = echo("origin") else { return };
    add("access-control-allow-origin", Some(origin), Merge::Replace);
    if preflight {
        add("access-control-allow-methods", echo("access-control-request-method"), Merge::Replace);
        add("access-control-allow-headers", echo("access-control-request-headers"), Merge::Replace);
        add("access-control-max-age", Some("7200".into()), Merge::Replace);
    } else {
        let exposed = if case.is_grpc { format!("{EXPOSED}, {EXPOSED_TO_GRPC}") } else { EXPOSED.into() };
        add("access-control-expose-headers", Some(exposed), Merge::Append);
        // With the origin echoed, an upstream's `true` would let any site make requests with the user's cookies.
        add("access-control-allow-credentials", Some("false".into()), Merge::ReplaceIfPresent);
    }
}
