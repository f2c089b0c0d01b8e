//! Serves the OpenAPI document, as JSON and as one page that needs no script and nothing from
//! outside.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::Html;
use axum::routing::get;
use maud::{DOCTYPE, Markup, html};
use serde_json::{Map, Value, json};

use super::api::Api;
use super::routes;

const STYLE: &str = include_str!("docs.css");
const PAGE_POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; frame-ancestors 'none'";

struct Rendered {
    json: String,
    page: String,
}

/// Rendering takes several MiB, which a server whose docs nobody reads need not hold.
static RENDERED: LazyLock<Rendered> = LazyLock::new(|| {
    let document = json!(Api::build_document(routes::add_all));
    Rendered {
        json: format!("{document:#}\n"),
        page: render_page(&document).into_string(),
    }
});

/// These routes need no authentication.
pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let json = async || ([(CONTENT_TYPE, "application/json")], RENDERED.json.as_str());
    let page = async || {
        let page = Html(RENDERED.page.as_str());
        ([(CONTENT_SECURITY_POLICY, PAGE_POLICY)], page)
    };
    Router::new()
        .route("/openapi.json", get(json))
        .route("/docs", get(page))
        .route("/docs.css", get(([(CONTENT_TYPE, "text/css")], STYLE)))
}

/// Shows the backticked parts of a sentence as code.
pub fn render_prose(sentence: &str) -> Markup {
    html! {
        @for (index, part) in sentence.split('`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

struct DocumentedOperation<'a> {
    path: &'a str,
    method: &'a str,
    tag: &'a str,
    spec: &'a Value,
}

fn list_operations(document: &Value) -> Vec<DocumentedOperation<'_>> {
    let mut operations = Vec::new();
    for (path, methods) in entries(&document["paths"]) {
        for (method, spec) in entries(methods) {
            operations.push(DocumentedOperation {
                path,
                method,
                tag: text(&spec["tags"][0]),
                spec,
            });
        }
    }
    operations
}

fn render_page(document: &Value) -> Markup {
    let operations = list_operations(document);
    let tags: BTreeSet<&str> = operations.iter().map(|operation| operation.tag).collect();
    html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            title { "Keyward REST API" }
            link rel="icon" href="data:,";
            link rel="stylesheet" href="docs.css";
            h1 { "Keyward REST API" }
            p {
                (text(&document["info"]["description"]))
                " Programs can read " a href="openapi.json" { "openapi.json" } "."
            }
            nav {
                @for tag in tags.iter().chain(&["Schemas"]) { a href={ "#" (tag) } { (tag) } }
            }
            @for &tag in &tags {
                h2 id=(tag) { (tag) }
                @for operation in operations.iter().filter(|operation| operation.tag == tag) {
                    (render_operation(operation))
                }
            }
            h2 id="Schemas" { "Schemas" }
            @for (name, schema) in entries(&document["components"]["schemas"]) {
                h3 id={ "schema-" (name) } { (name) }
                p { (render_prose(text(&schema["description"]))) }
                (render_schema(schema))
            }
        }
    }
}

fn render_operation(operation: &DocumentedOperation<'_>) -> Markup {
    let spec = operation.spec;
    let mut query = Map::new();
    for parameter in items(&spec["parameters"]) {
        if parameter["in"] == "query" {
            query.insert(text(&parameter["name"]).into(), parameter["schema"].clone());
        }
    }
    html! {
        details id=(text(&spec["operationId"])) {
            summary {
                b class=(operation.method) { (operation.method) }
                code { (operation.path) }
                span { (text(&spec["summary"])) }
            }
            @if !query.is_empty() {
                h4 { "Query" }
                (render_schema(&json!({"properties": query})))
            }
            @for (_, body) in entries(&spec["requestBody"]["content"]) {
                h4 { "Body" }
                (render_schema(&body["schema"]))
            }
            @for (status, response) in entries(&spec["responses"]) {
                h4 { (status) " " (render_prose(text(&response["description"]))) }
                @for (media_type, body) in entries(&response["content"]) {
                    div { small { (media_type) " " } (render_schema(&body["schema"])) }
                }
            }
        }
    }
}

fn render_schema(schema: &Value) -> Markup {
    let choices = [items(&schema["anyOf"]), items(&schema["oneOf"])].concat();
    html! {
        @if let Some(name) = text(&schema["$ref"]).strip_prefix("#/components/schemas/") {
            a href={ "#schema-" (name) } { (name) }
        } @else if schema["properties"].is_object() {
            (render_properties(schema))
        } @else if !choices.is_empty() {
            (join(&choices, " or ", render_schema))
        } @else if schema["allOf"].is_array() {
            (join(items(&schema["allOf"]), " and ", render_schema))
        } @else if schema["enum"].is_array() {
            (join(items(&schema["enum"]), ", ", |word| html! { code { (text(word)) } }))
        } @else if schema["items"].is_object() {
            "list of " (render_schema(&schema["items"]))
        } @else if schema["additionalProperties"].is_object() {
            "names to " (render_schema(&schema["additionalProperties"]))
        } @else if schema["type"].is_array() {
            (join(items(&schema["type"]), " or ", |word| html! { (text(word)) }))
        } @else {
            (text(&schema["type"]))
        }
    }
}

fn render_properties(schema: &Value) -> Markup {
    let required = items(&schema["required"]);
    html! {
        table {
            @for (name, field) in entries(&schema["properties"]) {
                tr {
                    th {
                        code { (name) }
                        @if required.iter().any(|other| other == name) { small { " required" } }
                    }
                    td { (render_schema(field)) }
                    td { (render_prose(text(&field["description"]))) }
                }
            }
        }
    }
}

fn join(parts: &[Value], separator: &str, render: fn(&Value) -> Markup) -> Markup {
    html! {
        @for (index, part) in parts.iter().enumerate() {
            @if index > 0 { (separator) }
            (render(part))
        }
    }
}

// Most members of the document are optional, so these three read an absent one as empty.

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
