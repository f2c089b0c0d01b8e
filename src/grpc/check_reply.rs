//! Writes a decision as a `CheckResponse`. Going through the generated types would allocate three nested messages for
//! each header and measure each of them four times. A test holds this against them.

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use prost::bytes::BufMut;
use prost::length_delimiter_len;
use tonic::Code;

use super::views::CheckResponse;
use crate::gateway::{Decision, Merge};

fn size(length: usize) -> usize {
    1 + length_delimiter_len(length) + length
}

/// Begins a field of `length` bytes.
fn begin(out: &mut Vec<u8>, field: u8, length: usize) {
    out.put_u8(field << 3 | 2);
    // A vector has room for anything.
    let _ = prost::encode_length_delimiter(length, out);
}

fn text(out: &mut Vec<u8>, field: u8, text: &str) {
    begin(out, field, text.len());
    out.put_slice(text.as_bytes());
}

/// A `HeaderValueOption`.
fn header(out: &mut Vec<u8>, field: u8, name: &str, value: &str, merge: Merge) {
    let action = match merge {
        Merge::Replace => HeaderAppendAction::OverwriteIfExistsOrAdd,
        Merge::Append => HeaderAppendAction::AppendIfExistsOrAdd,
        Merge::ReplaceIfPresent => HeaderAppendAction::OverwriteIfExists,
    };
    let pair = size(name.len()) + size(value.len());
    begin(out, field, size(pair) + 2);
    begin(out, 1, pair);
    text(out, 1, name);
    text(out, 2, value);
    out.put_slice(&[3 << 3, action as u8]);
}

/// A message whose first field is this number, as both kinds of status are.
fn code(number: usize) -> Vec<u8> {
    let mut out = vec![1 << 3];
    let _ = prost::encode_length_delimiter(number, &mut out);
    out
}

pub fn encode(decision: &Decision) -> CheckResponse {
    let (mut http, mut metadata) = (Vec::with_capacity(1_024), Vec::with_capacity(512));
    for (name, value) in &decision.metadata {
        begin(&mut metadata, 1, size(name.len()) + size(size(value.len())));
        text(&mut metadata, 1, name);
        begin(&mut metadata, 2, size(value.len()));
        text(&mut metadata, 3, value);
    }
    let dynamic_metadata = metadata.into();
    let Some((status, body)) = &decision.answer else {
        decision
            .set_headers
            .iter()
            .for_each(|(name, value)| header(&mut http, 2, name, value, Merge::Replace));
        decision
            .remove_headers
            .iter()
            .for_each(|name| text(&mut http, 5, name));
        decision
            .response_headers
            .iter()
            .for_each(|(name, value, merge)| header(&mut http, 6, name, value, *merge));
        return CheckResponse {
            status: Some(Default::default()),
            ok_response: Some(http.into()),
            denied_response: None,
            dynamic_metadata,
        };
    };
    let http_status = code((*status).into());
    begin(&mut http, 1, http_status.len());
    http.extend(http_status);
    for (name, value, _) in decision
        .response_headers
        .iter()
        .filter(|(_, _, merge)| *merge != Merge::ReplaceIfPresent)
    {
        header(&mut http, 2, name, value, Merge::Append);
    }
    text(&mut http, 3, body);
    // Envoy goes by this code alone.
    let refusal = if *status == 401 {
        Code::Unauthenticated
    } else {
        Code::PermissionDenied
    };
    CheckResponse {
        status: Some(code(refusal as usize).into()),
        ok_response: None,
        denied_response: Some(http.into()),
        dynamic_metadata,
    }
}

#[cfg(test)]
mod tests {
    use envoy_types::pb::envoy::config::core::v3::HeaderValueOption;
    use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
    use envoy_types::pb::envoy::service::auth::v3::{
        self as auth, DeniedHttpResponse, OkHttpResponse,
    };
    use envoy_types::pb::envoy::r#type::v3::HttpStatus;
    use prost::Message;

    use super::*;
    use crate::model::problem::RequestId;

    #[test]
    fn envoy_types_reads_what_this_writes_at_every_length() {
        for long in [0, 100, 120, 127, 128, 16_380, 20_000].map(|length| "x".repeat(length)) {
            let mut decision = Decision {
                id: RequestId(0),
                refusal: None,
                answer: None,
                set_headers: vec![("set".into(), long.clone())],
                remove_headers: vec!["gone".into()],
                response_headers: vec![
                    ("vary".into(), long.clone().into(), Merge::Append),
                    ("only".into(), "if".into(), Merge::ReplaceIfPresent),
                ],
                metadata: [("usage", long.clone())].into_iter().collect(),
            };
            let read = |decision: &Decision| {
                let read =
                    auth::CheckResponse::decode(&encode(decision).encode_to_vec()[..]).unwrap();
                assert_eq!(
                    read.dynamic_metadata,
                    Some(crate::grpc::metadata([("usage", long.clone())]))
                );
                (read.status.unwrap().code, read.http_response.unwrap())
            };
            let option = |name: &str, value: &str, action: HeaderAppendAction| HeaderValueOption {
                header: Some(crate::grpc::header(name, value.into())),
                append_action: action.into(),
                ..Default::default()
            };
            let vary = option("vary", &long, HeaderAppendAction::AppendIfExistsOrAdd);
            let ok = OkHttpResponse {
                headers: vec![option(
                    "set",
                    &long,
                    HeaderAppendAction::OverwriteIfExistsOrAdd,
                )],
                headers_to_remove: vec!["gone".into()],
                response_headers_to_add: vec![
                    vary.clone(),
                    option("only", "if", HeaderAppendAction::OverwriteIfExists),
                ],
                ..Default::default()
            };
            assert_eq!(read(&decision), (0, HttpResponse::OkResponse(ok)));
            decision.answer = Some((401, long.clone()));
            let denied = DeniedHttpResponse {
                status: Some(HttpStatus { code: 401 }),
                headers: vec![vary],
                body: long.clone(),
            };
            assert_eq!(
                read(&decision),
                (
                    Code::Unauthenticated as i32,
                    HttpResponse::DeniedResponse(denied)
                )
            );
        }
    }
}
