//! The OpenAPI document as one page, which needs no script and nothing from outside.

use maud::{DOCTYPE, Markup, html};
use serde_json::Value;

pub const STYLE: &str = include_str!("docs.css");

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn page(document: &Value) -> Markup {
    let paths = entries(&document["paths"]);
    let operations: Vec<_> = paths
        .flat_map(|(path, item)| {
            entries(item).map(move |(method, operation)| (path, method, operation))
        })
        .collect();
    let mut tags: Vec<&str> = operations
        .iter()
        .map(|(.., operation)| text(&operation["tags"][0]))
        .collect();
    tags.sort_unstable();
    tags.dedup();
    html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            title { "Keyward REST API" }
            link rel="icon" href="data:,";
            link rel="stylesheet" href="docs.css";
            h1 { "Keyward REST API" }
            p { (text(&document["info"]["description"])) " Programs can read " a href="openapi.json" { "openapi.json" } "." }
            nav { @for tag in tags.iter().chain(&["Schemas"]) { a href={ "#" (tag) } { (tag) } } }
            @for tag in &tags {
                h2 id=(tag) { (tag) }
                @for (path, method, found) in operations.iter().filter(|(.., found)| found["tags"][0] == *tag) {
                    (operation(path, method, found))
                }
            }
            h2 id="Schemas" { "Schemas" }
            @for (name, schema) in entries(&document["components"]["schemas"]) {
                h3 id={ "schema-" (name) } { (name) }
                p { (prose(text(&schema["description"]))) }
                (shape(schema))
            }
        }
    }
}

fn operation(path: &str, method: &str, operation: &Value) -> Markup {
    let query = items(&operation["parameters"])
        .iter()
        .filter(|parameter| parameter["in"] == "query");
    let query: serde_json::Map<_, _> = query
        .map(|parameter| (text(&parameter["name"]).into(), parameter["schema"].clone()))
        .collect();
    html! {
        details id=(text(&operation["operationId"])) {
            summary { b class=(method) { (method) } code { (path) } span { (text(&operation["summary"])) } }
            @if !query.is_empty() { h4 { "Query" } (shape(&serde_json::json!({"properties": query}))) }
            @for (_, body) in entries(&operation["requestBody"]["content"]) { h4 { "Body" } (shape(&body["schema"])) }
            @for (status, response) in entries(&operation["responses"]) {
                h4 { (status) " " (prose(text(&response["description"]))) }
                @for (kind, body) in entries(&response["content"]) { div { small { (kind) " " } (shape(&body["schema"])) } }
            }
        }
    }
}

/// Shows the backticked parts of a sentence as code.
pub fn prose(sentence: &str) -> Markup {
    html! { @for (index, part) in sentence.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}

fn shape(schema: &Value) -> Markup {
    let joined = |parts: &[Value], word: &str, show: fn(&Value) -> Markup| {
        html! { @for (index, part) in parts.iter().enumerate() { @if index > 0 { (word) } (show(part)) } }
    };
    let choices = [items(&schema["anyOf"]), items(&schema["oneOf"])].concat();
    html! {
        @if let Some(name) = text(&schema["$ref"]).strip_prefix("#/components/schemas/") {
            a href={ "#schema-" (name) } { (name) }
        } @else if schema["properties"].is_object() {
            table { @for (name, field) in entries(&schema["properties"]) { tr {
                th { code { (name) } @if items(&schema["required"]).iter().any(|required| required == name) { small { " required" } } }
                td { (shape(field)) }
                td { (prose(text(&field["description"]))) }
            } } }
        } @else if !choices.is_empty() { (joined(&choices, " or ", shape)) }
        @else if schema["allOf"].is_array() { (joined(items(&schema["allOf"]), " and ", shape)) }
        @else if schema["enum"].is_array() { (joined(items(&schema["enum"]), ", ", |word| html! { code { (text(word)) } })) }
        @else if schema["items"].is_object() { "list of " (shape(&schema["items"])) }
        @else if schema["additionalProperties"].is_object() { "names to " (shape(&schema["additionalProperties"])) }
        @else if schema["type"].is_array() { (joined(items(&schema["type"]), " or ", |word| html! { (text(word)) })) }
        @else { (text(&schema["type"])) }
    }
}
