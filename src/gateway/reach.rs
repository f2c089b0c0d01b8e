//! Tells whether a key may call a route, without a request. It leaves out the checks that depend on
//! one, such as those of the origin, the address and the quota.

use super::checks;
use crate::model::problem::{Code, Problem};
use crate::policy::Policy;
use crate::policy::key_rules::KeyRules;
use crate::policy::permissions::PermissionSet;
use crate::policy::request::is_read_method;
use crate::policy::route::{Access, Route, SiteMode};

/// They stand for "any method". OPTIONS is left out, since a route that keeps only that of the
/// methods that read serves no data.
const USUAL_METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];

/// A route that takes keys, and the kinds of request that earlier routes leave to it.
#[derive(Clone, Copy)]
pub struct KeyRoute<'p> {
    pub route: &'p Route,
    takes_reads: bool,
    pub takes_writes: bool,
}

/// Which of a route's methods a key may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Methods {
    All,
    /// The route also takes methods that write, and the key may not use those.
    ReadsOnly,
    /// The route also lists methods that read, and earlier routes take those.
    WritesOnly,
}

/// In the order of the config, without those whose every request an earlier route takes.
pub fn routes_for_keys(policy: &Policy) -> impl Iterator<Item = KeyRoute<'_>> {
    let table = &policy.routes;
    let routes = table.routes().iter().enumerate();
    routes
        .filter(|(_, route)| route.access == Access::Key && route.site != Some(SiteMode::None))
        .map(|(index, route)| {
            let (reads, writes): (Vec<&str>, Vec<&str>) = methods_of(route)
                .into_iter()
                .partition(|method| is_read(method));
            let reaches = |method: &&str| table.is_reached_by(index, method);
            KeyRoute {
                route,
                takes_reads: reads.iter().any(reaches),
                takes_writes: writes.iter().any(reaches),
            }
        })
        .filter(|found| found.takes_reads || found.takes_writes)
}

impl KeyRoute<'_> {
    /// Fails if no request to the route can pass. `held` is what the key holds for the request's
    /// site.
    pub fn allowed_methods(
        &self,
        key: &KeyRules,
        held: &PermissionSet,
        policy: &Policy,
    ) -> Result<Methods, Problem> {
        let route = self.route;
        let check = |is_write| checks::check_entitled(key, held, route, is_write, policy);

        // Whoever may write may also read.
        check(!self.takes_reads)?;
        if route.redirect_uri_param.is_some() && key.redirect_uris.is_empty() {
            return Err(Code::RedirectUriNotAllowed.because("This key has no redirect URI."));
        }
        if self.takes_writes && check(true).is_err() {
            return Ok(Methods::ReadsOnly);
        }
        if !self.takes_reads && methods_of(route).into_iter().any(is_read) {
            return Ok(Methods::WritesOnly);
        }
        Ok(Methods::All)
    }
}

fn methods_of(route: &Route) -> Vec<&str> {
    if route.methods.is_empty() {
        return USUAL_METHODS.to_vec();
    }
    route.methods.iter().map(|method| &**method).collect()
}

fn is_read(method: &str) -> bool {
    is_read_method(method.to_ascii_uppercase().as_bytes())
}
