//! What Envoy tells a filter, what that can ask about its request, and what Envoy is to do next.

use std::net::SocketAddr;
use std::task::Waker;
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Event {
    RequestHeaders {
        is_last: bool,
    },
    /// Trailers are a last part without bytes.
    RequestBody {
        is_last: bool,
    },
    /// The request's waker was woken.
    Wake,
    ResponseHeaders,
    /// Envoy is about to answer by itself, as when the upstream is down. The step is ignored.
    LocalReply,
    /// It comes once for every request, however that ends. The step is ignored.
    Complete,
}

#[derive(Clone, Copy)]
pub enum HeaderMap {
    Request,
    Response,
    ResponseTrailers,
}

/// A request and its response. None of these calls may cause an event.
pub trait Stream {
    /// With the pseudo-headers. Names are in lower case.
    fn headers(&self, map: HeaderMap) -> Vec<(&[u8], &[u8])>;
    /// Replaces every copy of the header, or with `None` removes them.
    fn set_header(&mut self, map: HeaderMap, name: &str, value: Option<&str>);
    fn add_header(&mut self, map: HeaderMap, name: &str, value: &str);
    /// The part of the request's body that this event is for.
    fn received_body(&self) -> Vec<&[u8]>;
    /// Once it holds more of a body than this, Envoy stops reading.
    fn buffer_limit(&self) -> Option<usize>;
    /// The other end of the socket, which under the PROXY protocol is the load balancer.
    fn socket_peer(&self) -> Option<SocketAddr>;
    /// Whom Envoy takes for the client. That may come from `X-Forwarded-For`, and then has no port.
    fn source(&self) -> Option<SocketAddr>;
    fn metadata(&self, namespace: &str, name: &str) -> Option<&[u8]>;
    fn set_metadata(&mut self, namespace: &str, name: &str, value: &str);
    fn progress(&self) -> Progress<'_>;
    /// From any thread, it causes [`Event::Wake`], unless the request has ended.
    fn waker(&self) -> Waker;
}

/// How far a request has come.
pub struct Progress<'a> {
    pub status: Option<u32>,
    /// Envoy's `response_code_details`.
    pub details: &'a [u8],
    pub request_bytes: u64,
    pub response_bytes: u64,
    pub upstream_called: bool,
    pub upstream_answered: bool,
    pub first_byte_after: Option<Duration>,
}

/// What Envoy is to do after an event. Answering, resuming and resetting can each end
/// the request on the spot, so a filter never does them itself.
pub enum Step {
    /// Pass on what the event was for, with all that was held before it.
    Continue,
    /// Pass nothing on, and show the filter the body as it comes.
    ReadBody,
    /// Pass nothing on that is not on its way already.
    Hold,
    Reply(Reply),
    /// Cut the request off, and with it what there is of its response.
    Reset,
}

/// A response in the upstream's place.
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Reply {
    /// Its `response_code_details`. They are ext_authz's, which Envoy's config and logs know.
    pub const DETAILS: &str = "ext_authz_denied";
}
