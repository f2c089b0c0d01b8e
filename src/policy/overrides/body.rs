//! Finds `_method` in as much of a POST's body as Envoy has sent along.

use serde::Deserialize;

use super::parameters::{form_decode, is_method_parameter, method_parameters};
use crate::model::form::choice;
use crate::policy::methods;
use crate::policy::request::{Request, strip_prefix_ignoring_case};

choice! {
    /// A kind of body in which an upstream may look for `_method`. `form` is URL-encoded or
    /// multipart.
    BodyKind { Form = "form", Json = "json", }
}

#[derive(Default)]
pub struct BodyScan {
    /// The decoded value of each `_method` that was found.
    pub values: Vec<String>,
    /// The body could name a method that is not in `values`. Either the upstream honours its kind
    /// and it could not be read in full, or it has a `_method` that cannot be decoded.
    pub is_unread: bool,
}

/// Searches the body as each kind that its content type could be taken for.
///
/// `honoured` are the kinds in which the config says that the upstream looks for `_method`. A form
/// is searched regardless. JSON is searched only if it is honoured, since elsewhere `_method` is
/// plain data.
pub fn scan(request: &Request<'_>, honoured: &[BodyKind]) -> BodyScan {
    let mut scan = BodyScan::default();
    if request.body.is_empty() && honoured.is_empty() {
        return scan;
    }
    let content_type = lower_case_content_type(request);
    let is_url_encoded = is_url_encoded(&content_type);
    let is_multipart = is_multipart(&content_type);
    let is_honoured_form = (is_url_encoded || is_multipart) && honoured.contains(&BodyKind::Form);
    let is_honoured_json = is_honoured_json(&content_type, honoured);

    if is_url_encoded {
        let values = method_parameters(request.body).map(form_decode);
        scan.values.extend(values);
    }
    if is_multipart {
        let body = String::from_utf8_lossy(request.body);
        let values = multipart_values(&body);
        // A part can have its own charset and transfer encoding, in which any text may be a method.
        if values.iter().any(|value| !is_alphanumeric(value.trim())) {
            scan.is_unread = true;
        }
        if is_honoured_form {
            let has_unknown_value = values.iter().any(|value| !methods::is_known(value.trim()));
            scan.is_unread |= has_unknown_value || has_encoded_name(&body);
        }
        scan.values.extend(values);
    }
    if is_honoured_json {
        match json_value(request.body) {
            Ok(value) => scan.values.extend(value),
            Err(_) => scan.is_unread = true,
        }
    }
    if is_honoured_form || is_honoured_json {
        let is_readable = is_whole(request) && is_plain_utf8(request, &content_type);
        scan.is_unread |= !is_readable;
    }
    scan
}

/// Whether [`scan`] would search this request's body, and the client sends that unasked.
pub fn is_worth_reading(request: &Request<'_>, honoured: &[BodyKind]) -> bool {
    let waits_for_answer = || request.headers.get("expect").is_some() || request.is_upgrade();
    if request.method != b"POST" || waits_for_answer() {
        return false;
    }
    let content_type = lower_case_content_type(request);
    is_url_encoded(&content_type)
        || is_multipart(&content_type)
        || (is_honoured_json(&content_type, honoured) && !request.is_grpc())
}

fn lower_case_content_type(request: &Request<'_>) -> String {
    let content_type = request.headers.get("content-type").unwrap_or_default();
    String::from_utf8_lossy(&content_type).to_ascii_lowercase()
}

/// Rack takes a POST without a type for a form.
fn is_url_encoded(content_type: &str) -> bool {
    content_type.trim().is_empty() || content_type.contains("x-www-form-urlencoded")
}

fn is_multipart(content_type: &str) -> bool {
    content_type.contains("multipart/")
}

fn is_honoured_json(content_type: &str, honoured: &[BodyKind]) -> bool {
    content_type.contains("json") && honoured.contains(&BodyKind::Json)
}

fn is_alphanumeric(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// Whether Envoy has sent the whole body along. It never waits for that of an upgrade.
fn is_whole(request: &Request<'_>) -> bool {
    let length = request.headers.get("content-length");
    (request.is_body_whole && !request.is_upgrade())
        || length.is_some_and(|length| *length == *request.body.len().to_string().as_bytes())
}

/// Whether the body is not compressed, and every charset that its type names is UTF-8.
fn is_plain_utf8(request: &Request<'_>, content_type: &str) -> bool {
    let is_utf8 = content_type
        .split("charset")
        .skip(1)
        .all(|rest| rest.replace(['=', '"', ' '], "").starts_with("utf-8"));
    is_utf8 && request.headers.get("content-encoding").is_none()
}

/// Parsers differ on boundaries and quoting, so this goes by lines: a field's value is the first
/// text after the blank line that follows its name.
fn multipart_values(body: &str) -> Vec<String> {
    let is_blank = |line: &&str| line.trim().is_empty();
    let mut values = Vec::new();
    let mut lines = body.lines();
    while lines.any(names_method_field) {
        let mut below_headers = lines.by_ref().skip_while(|line| !is_blank(line));
        if let Some(value) = below_headers.find(|line| !is_blank(line)) {
            values.push(value.to_owned());
        }
    }
    values
}

/// Whether the line has a `name=_method`, however that is quoted or encoded.
fn names_method_field(line: &str) -> bool {
    let mut parameters = line
        .split(';')
        .filter_map(|parameter| parameter.split_once('='));
    parameters.any(|(attribute, value)| {
        let unquoted = value.trim().replace(['"', '\\'], "");
        // RFC 2231 puts a charset and a language first: `name*=utf-8''_method`.
        let name = unquoted
            .trim_matches('\'')
            .rsplit('\'')
            .next()
            .unwrap_or_default();
        attribute.trim().to_ascii_lowercase().starts_with("name")
            && is_method_parameter(&form_decode(name.as_bytes()))
    })
}

/// Whether a field's name is written as RFC 2231 or RFC 2047 allows, which browsers never do.
fn has_encoded_name(body: &str) -> bool {
    const PREFIXES: [&[u8]; 3] = [b"name*", b"name=\"=?", b"name==?"];
    body.split([';', '\n']).any(|parameter| {
        let parameter = parameter.trim_start().as_bytes();
        PREFIXES
            .iter()
            .any(|prefix| strip_prefix_ignoring_case(parameter, prefix).is_some())
    })
}

/// The top-level `_method`. Fails on a repeated one too, since parsers pick different copies.
fn json_value(body: &[u8]) -> serde_json::Result<Option<String>> {
    #[derive(Deserialize)]
    struct Object {
        #[serde(rename = "_method")]
        method: Option<String>,
    }
    if body.is_empty() || body.trim_ascii_start().starts_with(b"[") {
        return Ok(None);
    }
    serde_json::from_slice::<Object>(body).map(|object| object.method)
}
