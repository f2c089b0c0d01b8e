//! Tells whether a key may call a route, without a request. It leaves out the checks that depend on
//! one, such as those of the origin, the address and the quota.

use super::checks;
use crate::model::problem::{Code, Problem};
use crate::policy::Policy;
use crate::policy::key_rules::KeyRules;
use crate::policy::permissions::PermissionSet;
use crate::policy::request::is_read_method;
use crate::policy::route::{Method, Route};

/// Which of a route's methods a key may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Methods {
    All,
    /// The route also takes methods that write, and the key may not use those.
    ReadsOnly,
}

/// Fails if no request to the route can pass. `held` is what the key holds for the request's site.
pub fn allowed_methods(
    key: &KeyRules,
    held: &PermissionSet,
    route: &Route,
    policy: &Policy,
) -> Result<Methods, Problem> {
    checks::check_route_takes_keys(route)?;
    let check = |is_write| checks::check_entitled(key, held, route, is_write, policy);

    // Whoever may write may also read.
    check(!takes_reads(route))?;
    if route.redirect_uri_param.is_some() && key.redirect_uris.is_empty() {
        return Err(Code::RedirectUriNotAllowed.because("This key has no redirect URI."));
    }
    if takes_writes(route) && check(true).is_err() {
        return Ok(Methods::ReadsOnly);
    }
    Ok(Methods::All)
}

fn takes_reads(route: &Route) -> bool {
    route.methods.is_empty() || route.methods.iter().any(is_read)
}

pub fn takes_writes(route: &Route) -> bool {
    route.methods.is_empty() || !route.methods.iter().all(is_read)
}

fn is_read(method: &Method) -> bool {
    is_read_method(method.to_ascii_uppercase().as_bytes())
}
