//! A copy of a request, for a decision that may outlast the event that began it.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use super::stream::{HeaderMap, Stream};
use crate::model::time::Timestamp;
use crate::policy::request::{ProxyFeatures, Request};

/// As much as the Envoy config for ext_authz sends along.
const MAX_BODY_BYTES: usize = 32 << 10;

#[derive(Default)]
pub struct CopiedRequest {
    /// Every header's name and value, end to end.
    text: Vec<u8>,
    headers: Vec<(Range<usize>, Range<usize>)>,
    body: Vec<u8>,
    is_body_whole: bool,
    peer: Option<IpAddr>,
    proxy: ProxyFeatures,
}

impl CopiedRequest {
    pub fn new(stream: &impl Stream, proxy: ProxyFeatures, has_body: bool) -> Self {
        let sent = stream.headers(HeaderMap::Request);
        let lengths = sent.iter().map(|(name, value)| name.len() + value.len());
        let mut text = Vec::with_capacity(lengths.sum());
        let mut copy = |bytes: &[u8]| {
            let start = text.len();
            text.extend_from_slice(bytes);
            start..text.len()
        };
        let headers = sent
            .iter()
            .map(|(name, value)| (copy(name), copy(value)))
            .collect();
        Self {
            text,
            headers,
            body: Vec::new(),
            is_body_whole: !has_body,
            peer: find_peer(stream, proxy).map(|peer| peer.ip()),
            proxy,
        }
    }

    /// Adds the part of the body that has just arrived. Returns whether there is room for more.
    pub fn add_body(&mut self, stream: &impl Stream, is_last: bool) -> bool {
        let mut is_cut = false;
        for chunk in stream.received_body() {
            let room = MAX_BODY_BYTES - self.body.len();
            is_cut |= chunk.len() > room;
            self.body.extend_from_slice(&chunk[..chunk.len().min(room)]);
        }
        self.is_body_whole = is_last && !is_cut;
        let limit = stream.buffer_limit().unwrap_or(MAX_BODY_BYTES);
        self.body.len() < limit.min(MAX_BODY_BYTES)
    }

    pub fn borrow(&self, now: Timestamp) -> Request<'_> {
        let pairs = self.headers.iter();
        let headers =
            pairs.map(|(name, value)| (&self.text[name.clone()], &self.text[value.clone()]));
        let pseudo_header = |wanted: &str| {
            let found = headers.clone().find(|(name, _)| *name == wanted.as_bytes());
            found.map(|(_, value)| value).unwrap_or_default()
        };
        Request {
            method: pseudo_header(":method"),
            host: pseudo_header(":authority"),
            target: pseudo_header(":path"),
            headers: headers.clone().collect(),
            body: &self.body,
            is_body_whole: self.is_body_whole,
            peer: self.peer,
            started_at_micros: now.0 * 1_000,
            proxy: self.proxy,
            link: None,
            is_backlogged: false,
        }
    }
}

/// As ext_authz has it: the address that the PROXY protocol gave, or else the socket's. Envoy tells a
/// module the first only as the source, and without `use_remote_address` a client can choose that.
fn find_peer(stream: &impl Stream, proxy: ProxyFeatures) -> Option<SocketAddr> {
    if proxy.appends_forwarded_for
        && let Some(source) = stream.source()
        && source.port() != 0
    {
        return Some(source);
    }
    stream.socket_peer()
}
