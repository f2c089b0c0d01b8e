//! The REST API. It converts at the edge and holds no rules.
//!
//! [`routes`] lists each operation once. The router and the OpenAPI document are both derived from
//! that list and from the handlers' types. A request passes through [`concurrency`] and
//! [`dispatch`] to its handler, which calls one operation of `manage`.

mod api;
mod auth;
mod body;
mod concurrency;
mod descriptions;
mod dispatch;
mod docs;
mod examples;
mod extract;
mod json;
mod openapi;
mod reply;
mod routes;
mod schemas;
mod table;

use std::sync::Arc;

use axum::Router;
use axum::middleware::map_response_with_state;
use axum::response::Response;

use self::api::Api;
pub use self::auth::{Peer, headers_and_peer};
pub use self::body::read_body;
pub use self::docs::render_prose;
use self::reply::{problem_response, rename_request_id};
pub use self::table::render_csv;
use crate::manage::Manager;
use crate::model::problem::{Code, Problem};

/// All that the admin port serves: the REST API, its documentation and the console.
pub fn admin_router(manager: Arc<Manager>, console: Router) -> Router {
    let rest = Api::build_router(routes::add_all)
        .merge(docs::router())
        .fallback(not_found)
        .method_not_allowed_fallback(method_not_allowed)
        .with_state(manager.clone());
    concurrency::limit(rest.merge(console))
        .layer(map_response_with_state(manager, rename_request_id))
}

async fn not_found() -> Response {
    problem_response(&Problem::not_found())
}

async fn method_not_allowed() -> Response {
    problem_response(&Code::MethodNotAllowed.because("This path does not take this method."))
}
