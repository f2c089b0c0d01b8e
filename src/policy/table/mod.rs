//! Finds the first route that matches a request, and refuses a path with two meanings.

mod shadowing;
#[cfg(test)]
mod tests;
mod trie;

use std::borrow::Cow;

use foldhash::HashSet;

pub use self::shadowing::Shadowing;
use self::trie::HostTries;
use super::path;
use super::route::Route;
use super::template::TenantParams;
use crate::model::problem::{Code, Problem};

#[derive(Debug, Default)]
pub struct RouteTable {
    /// In the order of the config. The tries hold indexes into this.
    routes: Vec<Route>,
    exact: HostTries,
    /// The same routes in lower case, as an upstream that ignores case sees them.
    caseless: HostTries,
    /// Whether any template has a capital. If not, a path without one needs no caseless look-up.
    has_capitals: bool,
    /// Every method that a route lists, in upper case.
    methods: HashSet<String>,
}

#[derive(Debug)]
pub struct Matched<'t> {
    pub route: &'t Route,
    pub params: TenantParams,
}

impl RouteTable {
    pub fn new(routes: Vec<Route>) -> Self {
        let mut table = Self::default();
        for (index, route) in routes.iter().enumerate() {
            table.exact.insert(index, route, <[u8]>::to_vec);
            table.caseless.insert(index, route, path::fold_case);
            for segment in &route.template.segments {
                table.has_capitals |= has_capitals(segment.fixed_text());
            }
            for method in &route.methods {
                table.methods.insert(method.to_ascii_uppercase());
            }
        }
        Self { routes, ..table }
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// Whether the host can make a difference to the route.
    pub fn has_host_routes(&self) -> bool {
        !self.exact.by_host.is_empty()
    }

    pub fn lists_method(&self, upper_case: &str) -> bool {
        self.methods.contains(upper_case)
    }

    /// Finds the first route, in the order of the config, that matches the request.
    ///
    /// The upstream may read the path differently: as any of its [`path::interpretations`], with or
    /// without regard to case. A match is returned only if each of those matches no route, or a
    /// route with the same rules and the same tenant. Otherwise the path is ambiguous.
    pub fn find(&self, method: &[u8], host: &[u8], path: &[u8]) -> Result<Matched<'_>, Problem> {
        let host = normalise_host(host);
        let path = path::normalise(path);
        let Some(interpretations) = path::interpretations(&path) else {
            return Err(ambiguous_path());
        };
        let lookup = Lookup {
            table: self,
            method,
            host: &host,
        };
        let Some(route) = lookup.first_match(&self.exact, &path) else {
            return Err(Code::RouteNotMapped.because("No route matches this request."));
        };
        let matched = Matched {
            route,
            params: route.template.tenant_params(&path),
        };

        if lookup.conflicts_ignoring_case(&matched, &path) {
            return Err(ambiguous_path());
        }
        for other in &interpretations {
            if lookup.conflicts(&matched, other) || lookup.conflicts_ignoring_case(&matched, other)
            {
                return Err(ambiguous_path());
            }
        }
        Ok(matched)
    }
}

/// Looks up several paths for one request's method and host.
struct Lookup<'t, 'r> {
    table: &'t RouteTable,
    method: &'r [u8],
    host: &'r [u8],
}

impl<'t> Lookup<'t, '_> {
    fn first_match(&self, tries: &HostTries, path: &[u8]) -> Option<&'t Route> {
        let routes = &self.table.routes;
        let accepts = |index: usize| routes[index].matches_method(self.method);
        let index = tries.first_match(self.host, path, &accepts)?;
        Some(&routes[index])
    }

    /// Whether `path` leads to other rules or another tenant than `matched` has.
    fn conflicts(&self, matched: &Matched<'_>, path: &[u8]) -> bool {
        self.first_match(&self.table.exact, path)
            .is_some_and(|other| matched.differs_from(other, path))
    }

    /// As [`Self::conflicts`], for an upstream that ignores case.
    fn conflicts_ignoring_case(&self, matched: &Matched<'_>, path: &[u8]) -> bool {
        if !self.table.has_capitals && !has_capitals(path) {
            return false;
        }
        self.first_match(&self.table.caseless, &path::fold_case(path))
            .is_some_and(|other| matched.differs_from(other, path))
    }
}

impl Matched<'_> {
    /// Whether `other`, which matches `path`, has other rules or finds another tenant in it.
    fn differs_from(&self, other: &Route, path: &[u8]) -> bool {
        let has_same_rules = std::ptr::eq(other, self.route) || other.has_same_rules(self.route);
        !has_same_rules || other.template.tenant_params(path) != self.params
    }
}

fn ambiguous_path() -> Problem {
    Code::AmbiguousPath
        .because("Servers disagree about what this path means. Send it in its plain form.")
}

fn has_capitals(text: &[u8]) -> bool {
    text.iter().any(u8::is_ascii_uppercase)
}

/// Returns the host in lower case, without a port or the dot that may end a domain.
fn normalise_host(host: &[u8]) -> Cow<'_, [u8]> {
    let end = match host.iter().position(|byte| *byte == b']') {
        Some(bracket) if host.starts_with(b"[") => bracket + 1,
        _ => host
            .iter()
            .position(|byte| *byte == b':')
            .unwrap_or(host.len()),
    };
    let host = &host[..end];
    let host = host.strip_suffix(b".").unwrap_or(host);
    if has_capitals(host) {
        Cow::Owned(host.to_ascii_lowercase())
    } else {
        Cow::Borrowed(host)
    }
}
