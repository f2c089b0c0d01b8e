//! Finds a request that a temporary key may make: the one that was named, or one for some route.

use reqwest::Method;
use serde_json::json;

use super::checks::Doctor;
use super::sandbox::{Explanation, TemporaryKey};
use crate::cli::error::CliError;
use crate::manage::RouteView;
use crate::policy::template::{Segment, Template};

/// Each takes a few calls of the REST API.
const MAX_CANDIDATES: usize = 20;

pub struct Target<'a> {
    pub method: Method,
    /// With its query.
    pub path: String,
    pub route: &'a RouteView,
    /// For `X-Site-Id`, on a site route.
    pub site: Option<&'a str>,
}

impl std::fmt::Display for Target<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // A query can hold a secret.
        let path = self.path.split('?').next().unwrap_or_default();
        write!(f, "{} {path}", self.method)
    }
}

/// The inner error says why there is none.
pub type Found<'a> = Result<Result<Target<'a>, String>, CliError>;

impl<'a> Doctor<'a> {
    /// Finds the request's route, and gives the key what that asks for.
    pub(super) fn aim_at(&self, key: &TemporaryKey, method: &Method, path: &str) -> Found<'a> {
        let matched = self.explain(key, method, path, None)?;
        let routes = self.config.routes.iter();
        let mut routes = routes.filter(|route| matched.route.as_ref() == Some(&route.path));
        let Some(route) = routes.find(|route| self.takes(route, method)) else {
            return Ok(Err(matched.reason.unwrap_or_default()));
        };
        if !route.takes_key() {
            return Ok(Err(format!("Its route, `{}`, takes no key.", route.path)));
        }
        self.sandbox.fit_key(key, route)?;
        let site = route.site.map(|_| &*self.sandbox.name);
        let verdict = self.explain(key, method, path, site)?;
        if !verdict.allowed {
            return Ok(Err(verdict.reason.unwrap_or_default()));
        }
        Ok(Ok(Target {
            method: method.clone(),
            path: path.into(),
            route,
            site,
        }))
    }

    /// Chooses a GET on one of the wanted routes. It prefers the route on which the most can be
    /// checked, and then the one with the fewest parameters to make up.
    pub(super) fn aim_at_any(
        &self,
        key: &TemporaryKey,
        is_wanted: impl Fn(&RouteView) -> bool,
    ) -> Found<'a> {
        let mut routes: Vec<&RouteView> = self.config.routes.iter().collect();
        routes.retain(|route| {
            route.takes_key() && self.takes(route, &Method::GET) && is_wanted(route)
        });
        routes.sort_by_key(|route| {
            let proves_less = route.cost == 0 || !route.track_usage || route.cacheable;
            let has_cost_upstream = route.live || route.meter.is_some();
            (
                proves_less,
                has_cost_upstream,
                route.path.matches('{').count(),
            )
        });
        let mut first_reason = None;
        for route in routes.into_iter().take(MAX_CANDIDATES) {
            self.interrupt.check()?;
            let path = self.sample_path(route);
            match self.aim_at(key, &Method::GET, &path)? {
                Ok(target) if is_wanted(target.route) => return Ok(Ok(target)),
                Ok(_) => {}
                Err(reason) => {
                    first_reason.get_or_insert(format!("GET {path}: {reason}"));
                }
            }
        }
        let host = &self.gateway.host;
        Ok(Err(first_reason.unwrap_or(format!(
            "No such route takes GET at the host `{host}`."
        ))))
    }

    fn takes(&self, route: &RouteView, method: &Method) -> bool {
        let host = &self.gateway.host;
        let is_host = |pattern: &String| match pattern.to_ascii_lowercase().strip_prefix('*') {
            Some(domain) => host.ends_with(domain),
            None => host.eq_ignore_ascii_case(pattern),
        };
        let is_method = |listed: &String| listed.eq_ignore_ascii_case(method.as_str());
        (route.hosts.is_empty() || route.hosts.iter().any(is_host))
            && (route.methods.is_empty() || route.methods.iter().any(is_method))
    }

    /// Each parameter gets the sandbox's name, which is also that of its tenant and its site.
    fn sample_path(&self, route: &RouteView) -> String {
        let Ok(template) = route.path.parse::<Template>() else {
            return route.path.clone();
        };
        let mut path = String::new();
        for segment in &template.segments {
            path += "/";
            path += match segment {
                Segment::Literal(_) => "",
                Segment::Parameter(_) | Segment::Rest => &self.sandbox.name,
            };
            path += &String::from_utf8_lossy(segment.fixed_text());
        }
        if path.is_empty() || route.path.ends_with('/') {
            path += "/";
        }
        path
    }

    fn explain(
        &self,
        key: &TemporaryKey,
        method: &Method,
        path: &str,
        site: Option<&str>,
    ) -> Result<Explanation, CliError> {
        self.sandbox.explain(&json!({
            "key_id": key.id,
            "method": method.as_str(),
            "host": self.gateway.host,
            "path": path,
            "site": site,
            "headers": self.gateway.further_headers(),
        }))
    }
}
