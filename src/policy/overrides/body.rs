//! Finds `_method` in as much of a POST's body as Envoy has sent along.

use serde::Deserialize;

use super::{decoded, is_method_parameter, method_parameters};
use crate::model::form::choice;
use crate::policy::methods;
use crate::policy::request::{Request, strip_prefix_ignoring_case};

choice! {
    /// A kind of body in which an upstream may look for `_method`. `form` is URL-encoded or multipart.
    BodyKind { Form = "form", Json = "json", }
}

#[derive(Default)]
pub struct BodyScan {
    pub values: Vec<String>,
    /// It could hold a method that was not seen, and is either of a kind that the upstream is said to honour or has a
    /// `_method` that cannot be read.
    pub is_unread: bool,
}

/// A form is always searched. JSON is searched only if it is `honoured`, since elsewhere `_method` is plain data.
pub fn scan(request: &Request<'_>, honoured: &[BodyKind]) -> BodyScan {
    if request.body.is_empty() && honoured.is_empty() {
        return BodyScan::default();
    }
    let content_type = request.headers.get("content-type").unwrap_or_default();
    let content_type = String::from_utf8_lossy(&content_type).to_ascii_lowercase();
    let mut scan = BodyScan::default();
    let mut is_honoured = false;
    // Rack takes a POST without a type for a form.
    if content_type.trim().is_empty() || content_type.contains("x-www-form-urlencoded") {
        scan.values
            .extend(method_parameters(request.body).map(decoded));
        is_honoured |= honoured.contains(&BodyKind::Form);
    }
    if content_type.contains("multipart/") {
        let body = String::from_utf8_lossy(request.body);
        let values = multipart_values(&body);
        // A part can have a charset and a transfer encoding of its own, in which any text may be a method.
        let is_encoded = |value: &String| {
            !value
                .trim()
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric())
        };
        let is_doubtful = |value: &String| !methods::is_known(value.trim());
        scan.is_unread |= values.iter().any(is_encoded);
        scan.is_unread |= honoured.contains(&BodyKind::Form)
            && (values.iter().any(is_doubtful) || has_encoded_name(&body));
        scan.values.extend(values);
        is_honoured |= honoured.contains(&BodyKind::Form);
    }
    if content_type.contains("json") && honoured.contains(&BodyKind::Json) {
        match json_value(request.body) {
            Ok(value) => scan.values.extend(value),
            Err(_) => scan.is_unread = true,
        }
        is_honoured = true;
    }
    scan.is_unread |= is_honoured && !is_whole_and_plain(request, &content_type);
    scan
}

fn is_whole_and_plain(request: &Request<'_>, content_type: &str) -> bool {
    let header_is = |name: &str, value: &str| {
        request
            .headers
            .get(name)
            .is_some_and(|found| *found == *value.as_bytes())
    };
    // Envoy overwrites this header whenever it sends a body, so with one it is not the client's.
    let is_marked_whole = if request.body.is_empty() {
        request.proxy.sends_body
    } else {
        header_is("x-envoy-auth-partial-body", "false")
    };
    let is_whole = is_marked_whole || header_is("content-length", &request.body.len().to_string());
    let is_utf8 = content_type
        .split("charset")
        .skip(1)
        .all(|rest| rest.replace(['=', '"', ' '], "").starts_with("utf-8"));
    is_whole && is_utf8 && request.headers.get("content-encoding").is_none()
}

/// Parsers differ on boundaries and quoting, so this goes by lines: a field's value follows the next blank one.
fn multipart_values(body: &str) -> Vec<String> {
    let lists_method = |line: &str| {
        let mut parameters = line
            .split(';')
            .filter_map(|parameter| parameter.split_once('='));
        parameters.any(|(attribute, value)| {
            let name = value.trim().replace(['"', '\\'], "");
            let name = name
                .trim_matches('\'')
                .rsplit('\'')
                .next()
                .unwrap_or_default();
            attribute.trim().to_ascii_lowercase().starts_with("name")
                && is_method_parameter(&decoded(name.as_bytes()))
        })
    };
    let mut values = Vec::new();
    let mut lines = body.lines();
    while lines.any(lists_method) {
        let mut below_headers = lines.by_ref().skip_while(|line| !line.trim().is_empty());
        values.extend(
            below_headers
                .find(|line| !line.trim().is_empty())
                .map(String::from),
        );
    }
    values
}

/// Whether a field's name is written as RFC 2231 or RFC 2047 allows, which browsers never do.
fn has_encoded_name(body: &str) -> bool {
    let mut parameters = body
        .split([';', '\n'])
        .map(|parameter| parameter.trim_start().as_bytes());
    let starts = |parameter: &[u8], start: &str| {
        strip_prefix_ignoring_case(parameter, start.as_bytes()).is_some()
    };
    parameters.any(|parameter| {
        ["name*", "name=\"=?", "name==?"]
            .iter()
            .any(|start| starts(parameter, start))
    })
}

/// Fails on a repeated `_method` too, since parsers pick different copies.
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
