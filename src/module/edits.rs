//! Carries a decision out: as edits of the request and of its response, or as a reply.

use smallvec::SmallVec;

use super::stream::{HeaderMap, Reply, Stream};
use crate::gateway::{Decision, LocalReply, Merge, ResponseHeader};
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

pub fn edit_request(decision: &Decision, stream: &mut impl Stream) {
    let names = decision.set_headers.iter().map(|(name, _)| &**name);
    let are_present = find_present(stream, HeaderMap::Request, names);
    for ((name, value), is_present) in decision.set_headers.iter().zip(are_present) {
        replace_header(stream, HeaderMap::Request, name, value, is_present);
    }
    for name in &decision.remove_headers {
        stream.set_header(HeaderMap::Request, name, None);
    }
    // Only ext_proc reads the metadata.
    if decision.metering.is_some() || decision.shaping.is_some() {
        for (name, value) in metadata::from_decision(decision) {
            stream.set_metadata(metadata::NAMESPACE, name, &value);
        }
    }
}

pub fn edit_response(decision: &Decision, stream: &mut impl Stream) {
    let headers = &decision.response_headers;
    let names = headers.iter().map(|header| &*header.name);
    let are_present = find_present(stream, HeaderMap::Response, names);
    for (ResponseHeader { name, value, merge }, is_present) in headers.iter().zip(are_present) {
        match merge {
            Merge::Append => stream.add_header(HeaderMap::Response, name, value),
            Merge::ReplaceIfPresent if !is_present => {}
            Merge::Replace | Merge::ReplaceIfPresent => {
                replace_header(stream, HeaderMap::Response, name, value, is_present);
            }
        }
    }
}

/// For each name, whether the map will have it once those before it are set.
fn find_present<'a>(
    stream: &impl Stream,
    map: HeaderMap,
    names: impl Iterator<Item = &'a str> + Clone,
) -> SmallVec<[bool; 24]> {
    let sent = stream.headers(map);
    let is_present = |(index, name): (usize, &str)| {
        let is_it = |other: &[u8]| other.eq_ignore_ascii_case(name.as_bytes());
        sent.iter().any(|(other, _)| is_it(other))
            || names
                .clone()
                .take(index)
                .any(|other| is_it(other.as_bytes()))
    };
    names.clone().enumerate().map(is_present).collect()
}

/// Adding a header costs Envoy half as much as setting it.
fn replace_header(
    stream: &mut impl Stream,
    map: HeaderMap,
    name: &str,
    value: &str,
    is_present: bool,
) {
    if is_present {
        stream.set_header(map, name, Some(value));
    } else {
        stream.add_header(map, name, value);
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
