//! Works out the status that a logged request is recorded and billed under, which is not always the one in the log.

use super::views::Pair;
use super::views::access_log_entry::Response;
use crate::model::entry::UsageContext;
use crate::model::grpc;

const NO_RESPONSE: u32 = 0;
const CANCELLED: u32 = 499;
const UNAVAILABLE: u32 = 503;
/// The note of a response that was not gRPC.
const PLAIN: &[u8] = b"plain";

/// What Envoy logged of a response.
pub struct Logged<'a> {
    pub response: &'a Response,
    pub upstream_answered: bool,
    /// From the filter `keyward.grpc_status`, before a translation to gRPC-Web: a `grpc-status` trailer, or `plain`.
    pub web_note: Option<&'a [u8]>,
}

/// The value of a header or a trailer that Envoy is set to log.
pub fn value<'a>(fields: &'a [Pair], name: &str) -> Option<&'a [u8]> {
    fields
        .iter()
        .find(|pair| pair.key == name)
        .map(|pair| pair.value.trim_ascii())
}

pub fn status(context: &UsageContext, logged: &Logged<'_>) -> u32 {
    if context.refused_with != 0 {
        return context.refused_with;
    }
    // Envoy followed the redirect itself, as a new request. The client never got this response.
    if logged.response.response_code_details == "internal_redirect" {
        return NO_RESPONSE;
    }
    let http_status = logged
        .response
        .response_code
        .map_or(NO_RESPONSE, |code| code.value)
        .min(999);
    if http_status != 200 || logged.web_note == Some(PLAIN) {
        return http_status;
    }
    grpc_failure(context, logged).unwrap_or(http_status)
}

/// gRPC fails under HTTP's 200. A plain 200 from the upstream must stay a success, or any client could ride free by
/// naming gRPC's content type.
fn grpc_failure(
    context: &UsageContext,
    Logged {
        response,
        upstream_answered,
        web_note,
    }: &Logged<'_>,
) -> Option<u32> {
    if let Some(status) = value(&response.response_headers, "grpc-status") {
        return Some(grpc::to_http_status(status));
    }
    let details = &*response.response_code_details;
    let has_body = response.response_body_bytes > 0;
    // Envoy may not be set to log `grpc-status`. An empty answer of its own is a failure all the same.
    if context.grpc && !upstream_answered && !has_body && details != b"direct_response" {
        return Some(UNAVAILABLE);
    }
    // A live stream that has opened is billed for its time, however it ends.
    if context.live {
        return None;
    }
    if let Some(status) = web_note.or_else(|| value(&response.response_trailers, "grpc-status")) {
        return Some(grpc::to_http_status(status));
    }
    // A call that is cut has no status.
    if !context.grpc || matches!(details, b"via_upstream" | b"direct_response") {
        None
    } else if details.starts_with(b"upstream_reset") {
        Some(UNAVAILABLE)
    } else {
        (!has_body).then_some(CANCELLED)
    }
}
