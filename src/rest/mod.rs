//! The REST API. It converts at the edge and holds no rules.
//!
//! [`routes`] lists each operation once. The router and the OpenAPI document are both derived from that list and from
//! the handlers' types.

mod api;
mod concurrency;
mod docs;
mod extract;
mod reply;
mod routes;
mod table;

use std::sync::Arc;

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::middleware::map_response_with_state;
use axum::response::Html;
use axum::routing::get;
use bytes::Bytes;

pub use self::docs::prose;
pub use self::extract::{Peer, credentials_and_peer, read_body};
use self::reply::{refusal, rename_request_id};
pub use self::table::csv;
use crate::manage::Manager;
use crate::model::problem::{Code, Problem};

/// All that the admin port serves.
pub fn with_console(manager: Arc<Manager>, console: Router) -> Router {
    concurrency::limit(router(manager.clone()).merge(console))
        .layer(map_response_with_state(manager, rename_request_id))
}

fn router(manager: Arc<Manager>) -> Router {
    let (router, document) = routes::all().finish();
    let document = serde_json::to_value(document).unwrap_or_default();
    let policy = (
        CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; img-src data:; frame-ancestors 'none'",
    );
    let page = (
        [policy],
        Html(Bytes::from(docs::page(&document).into_string())),
    );
    let document = (
        [(CONTENT_TYPE, "application/json")],
        Bytes::from(format!("{document:#}\n")),
    );
    router
        .route("/openapi.json", get(document))
        .route("/docs", get(page))
        .route(
            "/docs.css",
            get(([(CONTENT_TYPE, "text/css")], docs::STYLE)),
        )
        .fallback(async || refusal(&Problem::not_found()))
        .method_not_allowed_fallback(async || {
            refusal(&Code::MethodNotAllowed.because("This path does not take this method."))
        })
        .with_state(manager)
}
