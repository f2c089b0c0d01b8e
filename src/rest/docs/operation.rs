//! An operation's page: what it takes and gives, beside an example of both.

use maud::{Markup, html};

use super::code::{code_panel, render_json};
use super::fields::{Direction, render_fields};
use super::layout::{DocsPage, render_endpoint, render_link};
use super::reference::{ApiReference, Operation};
use super::render_prose;
use crate::rest::json::{entries, text};

pub fn page(reference: &ApiReference, id: &str) -> Option<DocsPage> {
    let (resource, operation) = reference.operations().find(|(_, found)| found.id == id)?;
    let body = html! {
        p.eyebrow { a href={ "../docs#" (resource.name) } { (resource.name) } }
        h1 { (operation.summary) }
        p { (render_endpoint(operation)) }
        @if let Some(description) = operation.spec["description"].as_str() {
            p { (render_prose(description)) }
        }
        .columns {
            .examples { (render_examples(operation)) }
            .prose {
                (render_request(operation))
                (render_response(operation))
            }
        }
        section.narrow-only {
            h2 { (resource.name) }
            .operations {
                @for other in &resource.operations { (render_link(other, "")) }
            }
        }
    };
    Some(DocsPage {
        operation_id: operation.id,
        ..DocsPage::below_overview(operation.summary, body)
    })
}

fn render_examples(operation: &Operation) -> Markup {
    let command = text(&operation.spec["x-codeSamples"][0]["source"]);
    let response = &operation.spec["responses"][operation.status];
    let body = match response["content"]["application/json"].get("example") {
        Some(example) => render_json(example),
        None => html! { span.comment { "No body" } },
    };
    html! {
        (code_panel("Request", html! { (command) }))
        (code_panel(&format!("Response: {}", operation.status), body))
    }
}

fn render_request(operation: &Operation) -> Markup {
    html! {
        @if !operation.path_parameters.is_empty() {
            h2 { "Path" }
            (render_fields(&operation.path_parameters, Direction::Request, "path"))
        }
        @if !operation.query_parameters.is_empty() {
            h2 { "Query" }
            (render_fields(&operation.query_parameters, Direction::Request, "query"))
        }
        @if let Some(body) = &operation.body {
            h2 { "Body" }
            @if !body.description.is_empty() { p { (render_prose(body.description)) } }
            @if operation.spec["requestBody"]["required"] != true { p { "It may be left out." } }
            (render_fields(&body.fields, Direction::Request, "body"))
        }
    }
}

fn render_response(operation: &Operation) -> Markup {
    let responses = &operation.spec["responses"];
    let successes = entries(responses).filter(|(status, _)| status.starts_with('2'));
    html! {
        h2 { "Response" }
        @for (status, response) in successes {
            p {
                code { (status) } " " (render_prose(text(&response["description"])))
                @if response["content"].get("text/csv").is_some() {
                    " With " code { "format=csv" } ", it is CSV instead."
                }
            }
        }
        p { "Any other status has an " a href="../docs#errors" { "error" } " as its body." }
        @if let Some(response) = &operation.response {
            (render_fields(&response.fields, Direction::Response, "response"))
        }
    }
}
