//! The web console. Like the REST API it holds no rules: every page calls the operations of [`crate::manage`].
//!
//! [`request`] admits a request, a module of [`pages`] answers it, and [`view`] has the parts that pages are made of.

mod form;
mod pages;
mod request;
mod session;
mod sign_in;
mod view;

use std::sync::Arc;

use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
};
use axum::middleware::map_response;
use axum::response::{Redirect, Response};
use axum::routing::{get, post};

use self::session::SessionCodec;
use self::view::ASSETS;
use crate::manage::Manager;

const HOME: &str = "/console";
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; form-action 'self'; \
    base-uri 'none'; frame-ancestors 'none'";

struct Console {
    manager: Arc<Manager>,
    sessions: SessionCodec,
    /// The admin port itself speaks TLS.
    tls: bool,
}

type Routes = Router<Arc<Console>>;

pub fn router(manager: Arc<Manager>, tls: bool) -> Router {
    let mut routes = pages::routes()
        .route("/console/", get(async || Redirect::to(HOME)))
        .route("/console/sign-in", get(sign_in::show).post(sign_in::submit))
        .route("/console/sign-out", post(sign_in::leave));
    for (name, kind, content) in ASSETS {
        // A page names each asset with a hash of the assets, so an upgrade fetches them anew.
        let headers = [(CONTENT_TYPE, kind), (CACHE_CONTROL, "max-age=86400")];
        routes = routes.route(&format!("/console/assets/{name}"), get((headers, content)));
    }
    let sessions = SessionCodec::new(manager.gateway.cache.signer());
    routes
        .route_layer(map_response(harden))
        .with_state(Arc::new(Console {
            manager,
            sessions,
            tls,
        }))
}

async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, POLICY),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (X_FRAME_OPTIONS, "DENY"),
        // With `no-referrer`, a browser would send `Origin: null` with our own forms.
        (REFERRER_POLICY, "same-origin"),
    ] {
        response
            .headers_mut()
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    response
}
