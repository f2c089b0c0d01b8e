//! Finds the base path under which an operation is served.

use std::net::Ipv4Addr;

use serde_json::Value;

use super::Findings;
use super::document::{Document, Operation};

/// The path of the first of the nearest `servers`, with no slash at its end.
pub fn base_path(
    document: &Document<'_>,
    operation: &Operation<'_>,
    findings: &mut Findings,
) -> String {
    let own = operation.inherited("servers").find_map(non_empty_list);
    let Some(servers) = own.or_else(|| non_empty_list(&document.root["servers"])) else {
        return String::new();
    };
    let first = server_path(&servers[0]);
    if servers.iter().any(|other| server_path(other) != first) {
        let source = match own {
            Some(_) => &operation.source,
            None => "servers",
        };
        let reason = format!(
            "The servers have different paths, and the routes take the first one's, `{first}/`. \
             --base-path names another."
        );
        findings.note(source, reason);
    }
    first
}

fn non_empty_list(value: &Value) -> Option<&Vec<Value>> {
    value.as_array().filter(|list| !list.is_empty())
}

/// A variable without a default stays, and so becomes a parameter of the route.
fn server_path(server: &Value) -> String {
    let mut url = server["url"].as_str().unwrap_or_default().trim().to_owned();
    for (name, variable) in server["variables"].as_object().into_iter().flatten() {
        let default = match &variable["default"] {
            Value::String(text) => text.clone(),
            Value::Number(number) => number.to_string(),
            _ => continue,
        };
        url = url.replace(&format!("{{{name}}}"), &default);
    }
    let url = url.split(['?', '#']).next().unwrap_or_default();
    normalise(without_origin(url))
}

fn without_origin(url: &str) -> &str {
    let after_scheme = match url.split_once("//") {
        Some((scheme, rest)) if scheme.is_empty() || scheme.ends_with(':') => Some(rest),
        _ => None,
    };
    let rest = after_scheme.unwrap_or(url);
    let (first, path) = rest.split_once('/').unwrap_or((rest, ""));
    if after_scheme.is_some() || is_host(first) {
        return path;
    }
    url
}

/// Many documents leave the scheme out, as in `api.example.com/v1` or `{{host}}/v1`.
fn is_host(first_segment: &str) -> bool {
    let mut version = first_segment.trim_start_matches('v').chars();
    let is_version = version.all(|c| c.is_ascii_digit() || c == '.');
    first_segment == "localhost"
        || first_segment.parse::<Ipv4Addr>().is_ok()
        || (first_segment.contains(['.', ':', '{']) && !is_version)
}

/// Each segment with a slash before it. A relative URL counts from the root.
pub fn normalise(path: &str) -> String {
    path.split('/')
        .filter(|segment| !matches!(*segment, "" | "." | ".."))
        .flat_map(|segment| ["/", segment])
        .collect()
}
