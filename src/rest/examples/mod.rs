//! Adds a request and a response to each operation of the OpenAPI document.
//!
//! `requests.json` is one story, keyed by operation id. Each entry has the values of the `path`'s
//! parameters, a `query` and a `body`. A string such as `$createKey/id` stands for that part of an
//! earlier operation's response.
//!
//! `tests/it/api_examples.rs` tells the story to a real server. It compares the answers with
//! `responses.json`, or with `UPDATE_SNAPSHOTS=1` records them there.

use serde_json::{Value, json};
use url::form_urlencoded::Serializer;

use super::json::{entries, plain, text};

const REQUESTS: &str = include_str!("requests.json");
const RESPONSES: &str = include_str!("responses.json");
const JSON: &str = "application/json";
/// A longer body is spread over lines.
const MAX_INLINE_BODY_BYTES: usize = 60;

pub fn add_examples(document: &mut Value) {
    let mut requests: Value = serde_json::from_str(REQUESTS).unwrap_or_default();
    let responses: Value = serde_json::from_str(RESPONSES).unwrap_or_default();
    resolve_references(&mut requests, &responses);

    for (path, methods) in document["paths"].as_object_mut().into_iter().flatten() {
        for (method, operation) in methods.as_object_mut().into_iter().flatten() {
            let id = text(&operation["operationId"]).to_owned();
            if let Some(request) = requests.get(&id) {
                add_request(operation, request);
                let source = curl_command(method, path, request);
                operation["x-codeSamples"] =
                    json!([{"lang": "Shell", "label": "curl", "source": source}]);
            }
            if let Some(response) = responses.get(&id) {
                add_response(operation, response);
            }
        }
    }
    document["components"]["schemas"]["Problem"]["examples"] = json!([responses["Problem"]]);
}

fn resolve_references(value: &mut Value, responses: &Value) {
    match value {
        Value::String(text) => {
            if let Some(reference) = text.strip_prefix('$')
                && let Some(found) = responses.pointer(&format!("/{reference}"))
            {
                *value = found.clone();
            }
        }
        Value::Object(fields) => {
            for field in fields.values_mut() {
                resolve_references(field, responses);
            }
        }
        _ => {}
    }
}

fn add_request(operation: &mut Value, request: &Value) {
    let parameters = operation.get_mut("parameters");
    for parameter in parameters
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
    {
        let place = &request[text(&parameter["in"])];
        if let Some(value) = place.get(text(&parameter["name"])) {
            parameter["example"] = value.clone();
        }
    }
    if let Some(body) = request.get("body") {
        operation["requestBody"]["content"][JSON]["example"] = body.clone();
    }
}

fn add_response(operation: &mut Value, body: &Value) {
    for (status, response) in operation["responses"].as_object_mut().into_iter().flatten() {
        if status.starts_with('2') && response["content"].get(JSON).is_some() {
            response["content"][JSON]["example"] = body.clone();
        }
    }
}

/// It reads the same two variables as the CLI.
fn curl_command(method: &str, path: &str, request: &Value) -> String {
    let mut target = path.to_owned();
    for (name, value) in entries(&request["path"]) {
        target = target.replace(&format!("{{{name}}}"), text(value));
    }
    let query = Serializer::new(String::new())
        .extend_pairs(entries(&request["query"]).map(|(name, value)| (name, plain(value))))
        .finish();
    if !query.is_empty() {
        target = format!("{target}?{query}");
    }

    let flag = match method {
        "get" => String::new(),
        other => format!("-X {} ", other.to_uppercase()),
    };
    let mut lines = vec![
        format!("curl {flag}\"$KEYWARD_URL{target}\""),
        "-H \"Authorization: Bearer $KEYWARD_ADMIN_TOKEN\"".into(),
    ];
    if let Some(body) = request.get("body") {
        let mut json = body.to_string();
        if json.len() > MAX_INLINE_BODY_BYTES {
            json = format!("{body:#}").replace('\n', "\n  ");
        }
        lines.push(format!("-H \"Content-Type: {JSON}\""));
        lines.push(format!("-d '{}'", json.replace('\'', r"'\''")));
    }
    lines.join(" \\\n  ")
}
