//! Writes the parts of ext_proc's responses, and reads those of its requests.

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderMap, HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyMutation, BodyResponse, CommonResponse, HeaderMutation, HeadersResponse, ImmediateResponse,
    StreamedBodyResponse, body_mutation,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;

use crate::gateway::{LocalReply, refusal_details};
use crate::shaping::HeaderEdits;

/// The names and values of headers or trailers.
pub fn read_fields(map: Option<HeaderMap>) -> Vec<(String, String)> {
    let read = |header: HeaderValue| {
        // Envoy fills one of the two.
        let value = header.value + &String::from_utf8_lossy(&header.raw_value);
        (header.key, value)
    };
    map.into_iter()
        .flat_map(|map| map.headers)
        .map(read)
        .collect()
}

pub fn headers(edits: HeaderEdits) -> HeadersResponse {
    let set = edits.set.iter().map(|(name, value)| {
        header_option(name, value, HeaderAppendAction::OverwriteIfExistsOrAdd)
    });
    let appended = edits
        .append
        .iter()
        .map(|(name, value)| header_option(name, value, HeaderAppendAction::AppendIfExistsOrAdd));
    let response = CommonResponse {
        header_mutation: Some(HeaderMutation {
            set_headers: set.chain(appended).collect(),
            remove_headers: edits.remove,
        }),
        ..CommonResponse::default()
    };
    HeadersResponse {
        response: Some(response),
    }
}

pub fn chunk(body: Vec<u8>, is_last: bool) -> BodyResponse {
    let chunk = StreamedBodyResponse {
        body,
        end_of_stream: is_last,
        ..StreamedBodyResponse::default()
    };
    let response = CommonResponse {
        body_mutation: Some(BodyMutation {
            mutation: Some(body_mutation::Mutation::StreamedResponse(chunk)),
        }),
        ..CommonResponse::default()
    };
    BodyResponse {
        response: Some(response),
    }
}

pub fn local_reply(reply: LocalReply) -> ImmediateResponse {
    let mut headers = HeaderMutation::default();
    for (name, value) in &reply.headers {
        let header = header_option(name, value, HeaderAppendAction::OverwriteIfExistsOrAdd);
        headers.set_headers.push(header);
    }
    ImmediateResponse {
        status: Some(HttpStatus {
            code: reply.status.into(),
        }),
        headers: Some(headers),
        body: reply.body.into(),
        details: reply.refusal.map_or_else(String::new, refusal_details),
        ..ImmediateResponse::default()
    }
}

fn header_option(name: &str, value: &str, action: HeaderAppendAction) -> HeaderValueOption {
    HeaderValueOption {
        header: Some(HeaderValue {
            key: name.into(),
            value: String::new(),
            raw_value: value.into(),
        }),
        append_action: action.into(),
        ..HeaderValueOption::default()
    }
}
