//! Writes a decision as ext_authz's `CheckResponse`.
//!
//! The protobuf is written by hand. The generated types would allocate three nested messages for
//! each header and measure each of them four times. A test reads the result back with them.

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;

use prost::encoding::encode_varint;
use prost::length_delimiter_len;
use tonic::Code;

use super::metadata;
use super::views::CheckResponse;
use crate::gateway::{Decision, LocalReply, Merge, ResponseHeader};

// Field numbers in Envoy's messages. All are below 16, so each tag is one byte.
const OK_HEADERS: u8 = 2;
const OK_HEADERS_TO_REMOVE: u8 = 5;
const OK_RESPONSE_HEADERS_TO_ADD: u8 = 6;
const DENIED_STATUS: u8 = 1;
const DENIED_HEADERS: u8 = 2;
const DENIED_BODY: u8 = 3;
const OPTION_HEADER: u8 = 1;
const OPTION_APPEND_ACTION: u8 = 3;
const STRUCT_FIELDS: u8 = 1;
const STRING_VALUE: u8 = 3;
/// Of a header and of a map's entry alike.
const KEY: u8 = 1;
const VALUE: u8 = 2;
/// Of `google.rpc.Status` and `HttpStatus` alike.
const STATUS_CODE: u8 = 1;

pub fn encode(decision: &Decision) -> CheckResponse {
    let dynamic_metadata = encode_metadata(decision).into();
    let Some(reply) = &decision.local_reply else {
        return CheckResponse {
            status: Some(Default::default()),
            ok_response: Some(encode_ok_response(decision).into()),
            denied_response: None,
            dynamic_metadata,
        };
    };
    // Any code but `Ok` makes Envoy send the denied response, whatever its HTTP status.
    let code = if reply.status == 401 {
        Code::Unauthenticated
    } else {
        Code::PermissionDenied
    };
    CheckResponse {
        status: Some(encode_status(code as u64).into()),
        ok_response: None,
        denied_response: Some(encode_denied_response(decision, reply).into()),
        dynamic_metadata,
    }
}

/// An `OkHttpResponse`.
fn encode_ok_response(decision: &Decision) -> Vec<u8> {
    let mut out = Vec::with_capacity(1_024);
    for (name, value) in &decision.set_headers {
        put_header(&mut out, OK_HEADERS, name, value, Merge::Replace);
    }
    for name in &decision.remove_headers {
        put_bytes(&mut out, OK_HEADERS_TO_REMOVE, name);
    }
    for ResponseHeader { name, value, merge } in &decision.response_headers {
        put_header(&mut out, OK_RESPONSE_HEADERS_TO_ADD, name, value, *merge);
    }
    out
}

/// A `DeniedHttpResponse`.
fn encode_denied_response(decision: &Decision, reply: &LocalReply) -> Vec<u8> {
    let mut out = Vec::with_capacity(1_024);
    put_bytes(&mut out, DENIED_STATUS, encode_status(reply.status.into()));
    for (name, value) in decision.unconditional_headers() {
        put_header(&mut out, DENIED_HEADERS, name, value, Merge::Append);
    }
    for (name, value) in &reply.headers {
        put_header(&mut out, DENIED_HEADERS, name, value, Merge::Append);
    }
    put_bytes(&mut out, DENIED_BODY, &reply.body);
    out
}

/// A `google.protobuf.Struct` of strings.
fn encode_metadata(decision: &Decision) -> Vec<u8> {
    let mut out = Vec::with_capacity(512);
    for (name, text) in metadata::from_decision(decision) {
        let value_len = field_len(text.len());
        begin_field(
            &mut out,
            STRUCT_FIELDS,
            field_len(name.len()) + field_len(value_len),
        );
        put_bytes(&mut out, KEY, name);
        begin_field(&mut out, VALUE, value_len);
        put_bytes(&mut out, STRING_VALUE, text);
    }
    out
}

fn encode_status(code: u64) -> Vec<u8> {
    let mut out = Vec::new();
    put_number(&mut out, STATUS_CODE, code);
    out
}

/// Writes a `HeaderValueOption`.
fn put_header(out: &mut Vec<u8>, field: u8, name: &str, value: &str, merge: Merge) {
    /// A tag and a number below 128.
    const ACTION_LEN: usize = 2;
    let action = match merge {
        Merge::Replace => HeaderAppendAction::OverwriteIfExistsOrAdd,
        Merge::Append => HeaderAppendAction::AppendIfExistsOrAdd,
        Merge::ReplaceIfPresent => HeaderAppendAction::OverwriteIfExists,
    };
    let header_len = field_len(name.len()) + field_len(value.len());
    begin_field(out, field, field_len(header_len) + ACTION_LEN);
    begin_field(out, OPTION_HEADER, header_len);
    put_bytes(out, KEY, name);
    put_bytes(out, VALUE, value);
    put_number(out, OPTION_APPEND_ACTION, action as u64);
}

fn put_number(out: &mut Vec<u8>, field: u8, number: u64) {
    put_tagged(out, field << 3, number);
}

fn put_bytes(out: &mut Vec<u8>, field: u8, bytes: impl AsRef<[u8]>) {
    let bytes = bytes.as_ref();
    begin_field(out, field, bytes.len());
    out.extend_from_slice(bytes);
}

/// Writes the tag and the length of a field whose `len` bytes the caller writes next.
fn begin_field(out: &mut Vec<u8>, field: u8, len: usize) {
    const LENGTH_DELIMITED: u8 = 2;
    put_tagged(out, (field << 3) | LENGTH_DELIMITED, len as u64);
}

/// Writes a tag and a varint, which nearly always is one byte.
fn put_tagged(out: &mut Vec<u8>, tag: u8, number: u64) {
    if number < 0x80 {
        out.extend_from_slice(&[tag, number as u8]);
    } else {
        out.push(tag);
        encode_varint(number, out);
    }
}

/// The size of a field of `len` bytes, with its tag and its length.
fn field_len(len: usize) -> usize {
    if len < 0x80 {
        return 2 + len;
    }
    1 + length_delimiter_len(len) + len
}

#[cfg(test)]
mod tests {
    use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
    use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
    use envoy_types::pb::envoy::service::auth::v3::{
        self as auth, DeniedHttpResponse, OkHttpResponse,
    };
    use envoy_types::pb::envoy::r#type::v3::HttpStatus;
    use prost::Message;

    use super::*;

    use crate::model::entry::UsageContext;
    use crate::model::problem::RequestId;

    /// Around the sizes at which a length takes another byte.
    const LENGTHS: [usize; 7] = [0, 100, 120, 127, 128, 16_380, 20_000];

    fn usage(text: &str) -> UsageContext {
        UsageContext {
            endpoint: text.into(),
            ..UsageContext::default()
        }
    }

    fn decision(text: &str) -> Decision {
        Decision {
            holds: None,
            metering: None,
            id: RequestId(7),
            is_checked: true,
            refusal: None,
            local_reply: None,
            set_headers: vec![("set".into(), text.into())],
            remove_headers: vec!["gone".into()],
            response_headers: vec![
                ResponseHeader {
                    name: "vary".into(),
                    value: text.to_owned().into(),
                    merge: Merge::Append,
                },
                ResponseHeader {
                    name: "only".into(),
                    value: "if".into(),
                    merge: Merge::ReplaceIfPresent,
                },
            ],
            usage: Some(usage(text)),
            quota: None,
            slots: None,
            shaping: None,
            admission: None,
        }
    }

    fn read_back(decision: &Decision) -> auth::CheckResponse {
        auth::CheckResponse::decode(&encode(decision).encode_to_vec()[..]).unwrap()
    }

    fn option(name: &str, value: &str, action: HeaderAppendAction) -> HeaderValueOption {
        HeaderValueOption {
            header: Some(HeaderValue {
                key: name.into(),
                value: value.into(),
                raw_value: Vec::new(),
            }),
            append_action: action.into(),
            ..Default::default()
        }
    }

    #[test]
    fn envoy_types_reads_an_allowed_request_at_every_length() {
        for length in LENGTHS {
            let text = "x".repeat(length);
            let response = read_back(&decision(&text));

            let ok = OkHttpResponse {
                headers: vec![option(
                    "set",
                    &text,
                    HeaderAppendAction::OverwriteIfExistsOrAdd,
                )],
                headers_to_remove: vec!["gone".into()],
                response_headers_to_add: vec![
                    option("vary", &text, HeaderAppendAction::AppendIfExistsOrAdd),
                    option("only", "if", HeaderAppendAction::OverwriteIfExists),
                ],
                ..Default::default()
            };
            let fields = [
                ("usage", usage(&text).to_text()),
                ("request_id", format!("{:032}", 7)),
            ];
            assert_eq!(response.status.unwrap().code, 0);
            assert_eq!(response.http_response, Some(HttpResponse::OkResponse(ok)));
            assert_eq!(response.dynamic_metadata, Some(metadata::to_struct(fields)));
        }
    }

    #[test]
    fn envoy_types_reads_a_refusal_at_every_length() {
        for length in LENGTHS {
            let text = "x".repeat(length);
            let reply = LocalReply {
                refusal: None,
                status: 401,
                headers: vec![("own".into(), "value".into())],
                body: text.clone(),
            };
            let response = read_back(&Decision {
                local_reply: Some(reply),
                ..decision(&text)
            });

            let denied = DeniedHttpResponse {
                status: Some(HttpStatus { code: 401 }),
                headers: vec![
                    option("vary", &text, HeaderAppendAction::AppendIfExistsOrAdd),
                    option("own", "value", HeaderAppendAction::AppendIfExistsOrAdd),
                ],
                body: text.clone(),
            };
            let fields = [("usage", usage(&text).to_text())];
            assert_eq!(response.status.unwrap().code, Code::Unauthenticated as i32);
            assert_eq!(
                response.http_response,
                Some(HttpResponse::DeniedResponse(denied))
            );
            assert_eq!(response.dynamic_metadata, Some(metadata::to_struct(fields)));
        }
    }
}
