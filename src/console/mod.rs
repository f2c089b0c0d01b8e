//! The web console. Like the REST API it holds no rules: every page calls the operations of
//! [`crate::manage`].
//!
//! [`handler`] authenticates a request, a module of [`pages`] answers it, and [`view`] and [`form`]
//! render the HTML.

mod cookies;
mod csrf;
mod form;
mod form_data;
mod handler;
mod pages;
mod request;
mod response;
mod sealer;
mod session;
mod sign_in;
mod single_sign_on;
mod view;

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
};
use axum::http::request::Parts;
use axum::middleware::map_response;
use axum::response::{Redirect, Response};
use axum::routing::{get, post};

use self::sealer::Sealer;
use self::session::SessionCodec;
use self::view::ASSETS;
use crate::manage::Manager;
use crate::oidc::RelyingParty;
use crate::policy::issuer::OIDC_CALLBACK_PATH;
use crate::rest::headers_and_peer;

const HOME_PATH: &str = "/console";
const SIGN_IN_PATH: &str = "/console/sign-in";
const SIGN_OUT_PATH: &str = "/console/sign-out";
const OIDC_START_PATH: &str = "/console/oidc/start";
const CSP: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// The state that the console's routes share.
struct Console {
    manager: Arc<Manager>,
    sessions: SessionCodec,
    /// Seals the cookie of a single sign-on that is under way.
    sign_ins: Sealer,
    relying_party: RelyingParty,
    /// The admin port itself speaks TLS.
    tls: bool,
}

impl Console {
    fn client_ip(&self, head: &Parts) -> Option<IpAddr> {
        let policy = self.manager.gateway.policy.load();
        policy
            .trusted_proxies
            .client_address(&headers_and_peer(head))
    }
}

type ConsoleRouter = Router<Arc<Console>>;

pub fn router(manager: Arc<Manager>, tls: bool) -> Router {
    let mut routes = pages::routes()
        .route("/", get(async || Redirect::to(HOME_PATH)))
        .route("/console/", get(async || Redirect::to(HOME_PATH)))
        .route(SIGN_IN_PATH, get(sign_in::show).post(sign_in::submit))
        .route(SIGN_OUT_PATH, post(sign_in::sign_out))
        .route(OIDC_START_PATH, get(single_sign_on::start))
        .route(OIDC_CALLBACK_PATH, get(single_sign_on::callback));
    for asset in ASSETS {
        // An asset's URL holds a hash of all the assets, so an upgrade bypasses the cached copy.
        let headers = [
            (CONTENT_TYPE, asset.content_type),
            (CACHE_CONTROL, "max-age=86400"),
        ];
        routes = routes.route(&asset.path(), get((headers, asset.content)));
    }
    let sessions = SessionCodec::new(&manager.gateway.installation_key);
    let sign_ins = Sealer::new(&manager.gateway.installation_key, "console/sign-in/");
    routes
        .route_layer(map_response(add_security_headers))
        .with_state(Arc::new(Console {
            manager,
            sessions,
            sign_ins,
            relying_party: RelyingParty::new(),
            tls,
        }))
}

/// A header that the response has already is left as it is.
async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, CSP),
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
