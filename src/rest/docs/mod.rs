//! Serves the OpenAPI document, as JSON and as pages that need no script and nothing from outside.
//!
//! `/docs` is the overview, or with `?q=` a search. Each operation and each named schema has a page
//! below it, whose name is also the anchor of its link in the overview.

mod code;
mod fields;
mod layout;
mod operation;
mod overview;
mod reference;
mod search;
mod shape;

use std::sync::LazyLock;

use axum::Router;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::{StatusCode, Uri};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::get;
use maud::{Markup, html};
use serde_json::{Value, json};

use self::layout::DocsPage;
use self::reference::{ApiReference, SCHEMA_PAGE_PREFIX};
use super::api::Api;
use super::examples::add_examples;
use super::routes;

const STYLE: &str = include_str!("docs.css");
const SCRIPT: &str = include_str!("docs.js");
const PAGE_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; \
    connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

// These take several MiB, which a server whose docs nobody reads need not hold.
static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
    let mut document = json!(Api::build_document(routes::add_all));
    add_examples(&mut document);
    document
});
static DOCUMENT_TEXT: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", *DOCUMENT));
static REFERENCE: LazyLock<ApiReference> = LazyLock::new(|| ApiReference::new(&DOCUMENT));

/// These routes need no authentication.
pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let json = async || ([(CONTENT_TYPE, "application/json")], DOCUMENT_TEXT.as_str());
    Router::new()
        .route("/openapi.json", get(json))
        .route("/docs", get(overview_or_search))
        .route("/docs/", get(async || Redirect::to("../docs")))
        .route("/docs/{page}", get(named_page))
        .route("/docs.css", get(([(CONTENT_TYPE, "text/css")], STYLE)))
        .route(
            "/docs.js",
            get(([(CONTENT_TYPE, "text/javascript")], SCRIPT)),
        )
}

async fn overview_or_search(uri: Uri) -> Response {
    let mut pairs = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let page = match pairs.find(|(name, _)| name == "q") {
        Some((_, query)) if !query.trim().is_empty() => search::page(&REFERENCE, &query),
        _ => overview::page(&REFERENCE),
    };
    respond(&page)
}

async fn named_page(name: Result<Path<String>, PathRejection>) -> Response {
    let name = name.map(|Path(name)| name).unwrap_or_default();
    let page = match name.strip_prefix(SCHEMA_PAGE_PREFIX) {
        Some(schema) => fields::schema_page(&REFERENCE, schema),
        None => operation::page(&REFERENCE, &name),
    };
    match page {
        Some(page) => respond(&page),
        None => (StatusCode::NOT_FOUND, respond(&DocsPage::not_found())).into_response(),
    }
}

fn respond(page: &DocsPage) -> Response {
    let html = Html(page.render(&REFERENCE).into_string());
    ([(CONTENT_SECURITY_POLICY, PAGE_POLICY)], html).into_response()
}

/// Shows the backticked parts of a sentence as code.
pub fn render_prose(sentence: &str) -> Markup {
    html! {
        @for (index, part) in sentence.split('`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}
