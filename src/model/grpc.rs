//! gRPC's status codes, the HTTP statuses that they stand for, and a refusal in gRPC's form.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::problem::Problem;

/// What `grpc-message` must escape, besides all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
/// By gRPC status code, as `google.rpc.Code` maps them.
const HTTP_STATUSES: [u32; 17] = [
    200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401,
];

/// The HTTP status for the value of a `grpc-status` header. Clients read any other value as
/// `UNKNOWN`.
pub fn to_http_status(grpc_status: &[u8]) -> u32 {
    let code = str::from_utf8(grpc_status)
        .ok()
        .and_then(|text| text.parse::<usize>().ok());
    code.and_then(|code| HTTP_STATUSES.get(code))
        .copied()
        .unwrap_or(500)
}

/// A refusal as a gRPC server would send it: these headers, the HTTP status 200 and no body. Envoy
/// would convert a plain refusal, but with JSON for a message, and not at all for gRPC-Web.
pub fn refusal_headers(problem: &Problem) -> [(&'static str, String); 3] {
    let code = problem.code.as_str();
    let status = from_http_status(problem.code.status());
    let message = format!("{code}: {}", problem.reason);
    [
        ("grpc-status", status.into()),
        (
            "grpc-message",
            utf8_percent_encode(&message, ESCAPED).to_string(),
        ),
        ("x-keyward-code", code.into()),
    ]
}

/// Envoy's own mapping turns 429 into `UNAVAILABLE`, which clients retry at once.
fn from_http_status(status: u16) -> &'static str {
    match status {
        400 => "3",  // INVALID_ARGUMENT
        401 => "16", // UNAUTHENTICATED
        402 => "9",  // FAILED_PRECONDITION
        403 => "7",  // PERMISSION_DENIED
        404 => "5",  // NOT_FOUND
        429 => "8",  // RESOURCE_EXHAUSTED
        503 => "14", // UNAVAILABLE
        _ => "13",   // INTERNAL
    }
}
