//! Works out the status that a logged request is recorded and billed under, which is not always the one in the log.

use super::views::Pair;
use super::views::access_log_entry::Response;
use crate::model::entry::Ticket;
use crate::model::grpc;

const NO_RESPONSE: u32 = 0;
const UNAVAILABLE: u32 = 503;

/// The value of a header or a trailer that Envoy is set to log.
pub fn logged<'a>(fields: &'a [Pair], name: &str) -> Option<&'a [u8]> {
    fields.iter().find(|pair| pair.key == name).map(|pair| pair.value.trim_ascii())
}

/// `web_status` is the upstream's `grpc-status` from before Envoy translated the response for gRPC-Web.
pub fn status(ticket: &Ticket, response: &Response, web_status: Option<&[u8]>) -> u32 {
    if ticket.refused_with != 0 {
        return ticket.refused_with;
    }
    let details = &*response.response_code_details;
    // Envoy followed the redirect itself, as a new request. The client never got this response.
    if details == b"internal_redirect" {
        return NO_RESPONSE;
    }
    let http_status = response.response_code.map_or(NO_RESPONSE, |code| code.value).min(999);
    let has_body = response.response_body_bytes > 0;
    // A live stream is billed for its time, however it ends.
    if http_status != 200 || ticket.live && has_body {
        return http_status;
    }
    let trailer = web_status.or_else(|| logged(&response.response_trailers, "grpc-status"));
    if let Some(grpc_status) = trailer.or_else(|| logged(&response.response_headers, "grpc-status")) {
        return grpc::to_http_status(grpc_status);
    }
    // Envoy may not be set to log `grpc-status`, and a call that is cut has none. An upstream's plain 200 stays a
    // success, or any client could ride free by naming gRPC's content type.
    let is_envoys_failure = !has_body && !matches!(details, b"via_upstream" | b"direct_response");
    if ticket.grpc && (is_envoys_failure || details.starts_with(b"upstream_reset")) {
        return UNAVAILABLE;
    }
    http_status
}
