//! The two checks that a form came from one of the console's own pages: its origin and its token.

use axum::http::HeaderMap;

use super::form_data::FormData;
use super::session::ConsoleSession;
use crate::manage::Result;
use crate::model::problem::Code;

/// The hidden field that holds a form's CSRF token.
pub const CSRF_FIELD: &str = "_ticket";

/// Fails if a browser says that another site sent the request.
pub fn check_same_origin(headers: &HeaderMap) -> Result<()> {
    if !is_same_origin(headers) {
        let reason = "This form came from another site, so nothing was done.";
        return Err(Code::OriginNotAllowed.because(reason));
    }
    Ok(())
}

fn is_same_origin(headers: &HeaderMap) -> bool {
    // A header that is not text counts as present and empty, so it fails the check.
    let header = |name| Some(headers.get(name)?.to_str().unwrap_or_default());
    if let Some(site) = header("sec-fetch-site") {
        return site == "same-origin" || site == "none";
    }
    if let Some(origin) = header("origin") {
        return origin
            .split_once("://")
            .is_some_and(|(_, host)| Some(host) == header("host"));
    }
    // Only a client that is not a browser sends neither header.
    true
}

/// Fails unless this session was given the form. Returns the form's submission id.
pub fn check_csrf_token(session: &ConsoleSession, form: &FormData) -> Result<u128> {
    session.verify_csrf(form.get(CSRF_FIELD)).ok_or_else(|| {
        Code::OriginNotAllowed.because("This form is from another session. Open its page again.")
    })
}
