//! gRPC's status codes, and the HTTP statuses that they stand for.

/// By gRPC status code, as `google.rpc.Code` maps them.
const HTTP_STATUSES: [u32; 17] = [200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401];

/// The HTTP status for the value of a `grpc-status` header. Clients read any other value as `UNKNOWN`.
pub fn to_http_status(grpc_status: &[u8]) -> u32 {
    let code = str::from_utf8(grpc_status).ok().and_then(|text| text.parse::<usize>().ok());
    code.and_then(|code| HTTP_STATUSES.get(code)).copied().unwrap_or(500)
}

/// The `grpc-status` of a refusal. Envoy's own mapping turns 429 into `UNAVAILABLE`, which clients retry at once.
pub fn from_http_status(status: u16) -> &'static str {
    match status {
        400 => "3",  // INVALID_ARGUMENT
        401 => "16", // UNAUTHENTICATED
        403 => "7",  // PERMISSION_DENIED
        404 => "5",  // NOT_FOUND
        429 => "8",  // RESOURCE_EXHAUSTED
        503 => "14", // UNAVAILABLE
        _ => "13",   // INTERNAL
    }
}
