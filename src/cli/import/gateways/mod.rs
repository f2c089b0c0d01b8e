//! Recognises another gateway's export in YAML or JSON, and hands it to that gateway's reader.

pub mod aws;
mod exported_key;
mod kong;
mod kubernetes;
mod node;

use std::collections::HashMap;

use serde_json::value::RawValue;

pub use self::kubernetes::SecretChoice;
use self::node::{Node, SyntaxError};
use super::format::ReadOptions;
use super::remarks::Level;
use super::rows::ParsedRows;

#[derive(Clone, Copy, PartialEq)]
enum Gateway {
    Kong,
    Aws,
    Kubernetes,
}

impl Gateway {
    /// `has` says whether a document has a field. Keyward's own rows and lists are of no gateway.
    fn of_document(has: impl Fn(&str) -> bool) -> Option<Self> {
        let has_any = |names: &[&str]| names.iter().any(|name| has(name));
        if has("apiVersion") || (has("kind") && has_any(&["data", "stringData", "items"])) {
            Some(Self::Kubernetes)
        } else if has_any(&kong::TELLING_FIELDS) {
            Some(Self::Kong)
        } else if has_any(&aws::TELLING_FIELDS) && !has_any(&["next_cursor", "key", "sha256"]) {
            Some(Self::Aws)
        } else {
            None
        }
    }
}

/// Whether the first document, or the first item of a list, is a gateway's.
pub fn is_json_export(text: &str) -> bool {
    let text = text.trim_start();
    let text = text.strip_prefix('[').unwrap_or(text);
    let mut documents = serde_json::Deserializer::from_str(text).into_iter();
    let Some(Ok::<HashMap<String, &RawValue>, _>(fields)) = documents.next() else {
        return false;
    };
    Gateway::of_document(|name| fields.contains_key(name)).is_some()
}

/// For a file whose name does not say what it is.
pub fn is_yaml_export(text: &str) -> bool {
    let starts = ["_format_version:", "consumers:", "apiVersion:", "items:"];
    text.lines()
        .any(|line| starts.iter().any(|start| line.starts_with(start)))
}

pub fn read_json(text: &str, options: &ReadOptions, rows: &mut ParsedRows) {
    read(node::parse_json(text), options, rows);
}

pub fn read_yaml(text: &str, options: &ReadOptions, rows: &mut ParsedRows) {
    read(node::parse_yaml(text), options, rows);
}

fn read(parsed: Result<Vec<Node>, SyntaxError>, options: &ReadOptions, rows: &mut ParsedRows) {
    let documents = match parsed {
        Ok(documents) => documents,
        Err(error) => return rows.line_error(error.line, error.reason),
    };
    // A query such as `jq .items` leaves a bare list.
    let documents: Vec<&Node> = documents.iter().flat_map(Node::items).collect();
    let Some(gateway) = common_gateway(&documents, rows) else {
        return;
    };
    rows.is_gateway_export = true;
    rows.is_kubernetes_manifest = gateway == Gateway::Kubernetes;
    match gateway {
        Gateway::Kong => kong::read(&documents, options.written_at, rows),
        Gateway::Aws => aws::read(&documents, rows),
        Gateway::Kubernetes => kubernetes::read(&documents, &options.secrets, rows),
    }
    if let Some(first) = rows.valid.first()
        && !options.settings.grants_permissions()
    {
        let text = "A route that asks for a permission refuses a key without it. \
            --role and --permission give them to every key of this import.";
        rows.remark(Level::Note, first.line, text);
    }
}

/// Reports a document that is of no gateway, or of another than the first.
fn common_gateway(documents: &[&Node], rows: &mut ParsedRows) -> Option<Gateway> {
    let gateway_of = |document: &Node| Gateway::of_document(|name| document.has(name));
    let first = documents.iter().find_map(|document| gateway_of(document));
    for document in documents {
        let reason = match gateway_of(document) {
            None => {
                "Expected Kong's declarative config, an answer of Kong's Admin API or of AWS API \
                 Gateway, or Kubernetes Secrets. A plain list of keys goes in CSV or JSON."
            }
            gateway if gateway != first => "This is from another gateway. Split the file here.",
            Some(_) => continue,
        };
        rows.line_error(document.line, reason);
        return None;
    }
    first
}
