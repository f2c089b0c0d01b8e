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
use axum::middleware::map_response_with_state;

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
    router
        .merge(docs::router(&document))
        .fallback(async || refusal(&Problem::not_found()))
        .method_not_allowed_fallback(async || {
            refusal(&Code::MethodNotAllowed.because("This path does not take this method."))
        })
        .with_state(manager)
}
