//! Carries a decision out: as edits of the request and of its response, or as a reply.

use super::stream::{HeaderMap, Reply, Stream};
use crate::gateway::{Decision, LocalReply, Merge, MeteringMode};
use crate::grpc::metadata;

/// Envoy checks the headers that ext_authz sets, and not those of a module.
pub fn has_only_valid_headers(decision: &Decision) -> bool {
    let for_upstream = decision.set_headers.iter().map(|(_, value)| value.as_str());
    let for_client = decision
        .response_headers
        .iter()
        .map(|header| &*header.value);
    let mut values = for_upstream.chain(for_client);
    values.all(|value| !value.bytes().any(|byte| matches!(byte, b'\r' | b'\n' | 0)))
}

pub fn edit_request(decision: &mut Decision, stream: &mut impl Stream) {
    for (name, value) in &decision.set_headers {
        stream.set_header(HeaderMap::Request, name, Some(value));
    }
    for name in &decision.remove_headers {
        stream.set_header(HeaderMap::Request, name, None);
    }
    // The filter sees the response's headers and trailers itself.
    if decision.metering == Some(MeteringMode::Headers) {
        decision.metering = None;
    }
    // Only ext_proc reads the metadata.
    if decision.metering.is_some() || decision.shaping.is_some() {
        for (name, value) in metadata::from_decision(decision) {
            stream.set_metadata(metadata::NAMESPACE, name, &value);
        }
    }
}

pub fn edit_response(decision: &Decision, stream: &mut impl Stream) {
    let sent = stream.headers(HeaderMap::Response);
    let is_sent = |wanted: &str| sent.iter().any(|(name, _)| *name == wanted.as_bytes());
    let wanted: Vec<_> = (decision.response_headers.iter())
        .filter(|header| header.merge != Merge::ReplaceIfPresent || is_sent(&header.name))
        .collect();
    for header in wanted {
        if header.merge == Merge::Append {
            stream.add_header(HeaderMap::Response, &header.name, &header.value);
        } else {
            stream.set_header(HeaderMap::Response, &header.name, Some(&header.value));
        }
    }
}

/// For the 503 that Envoy writes itself.
pub fn name_request(decision: &Decision, stream: &mut impl Stream) {
    let id = decision.id.to_string();
    stream.set_metadata(metadata::NAMESPACE, metadata::REQUEST_ID, &id);
}

pub fn reply(decision: &Decision, reply: LocalReply) -> Reply {
    let of_decision = decision.unconditional_headers();
    let of_reply = reply
        .headers
        .iter()
        .map(|(name, value)| (&**name, &**value));
    Reply {
        status: reply.status,
        headers: of_decision
            .chain(of_reply)
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect(),
        body: reply.body,
    }
}
