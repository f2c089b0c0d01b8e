//! Finds the routes that can never match, because an earlier route takes their requests.

use std::ops::Deref;

use super::RouteTable;
use super::trie::{HostTries, KeyFn, Node};
use crate::policy::path;
use crate::policy::route::Route;
use crate::policy::template::Segment;

/// Requests that a route names, and that never reach it.
#[derive(Debug, PartialEq, Eq)]
pub struct Shadowing<'t> {
    /// The index of the earlier route.
    pub earlier: usize,
    /// The first method and host that are lost, if the route keeps others. `None` if all are lost.
    pub partial: Option<MethodAndHost<'t>>,
    /// The two routes differ in letter case, so the requests are refused as ambiguous.
    pub differs_in_case: bool,
}

/// `None` stands for any.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MethodAndHost<'t> {
    pub method: Option<&'t str>,
    pub host: Option<&'t str>,
}

impl RouteTable {
    /// Finds an earlier route that takes every path of this one, for at least one of the methods
    /// and hosts that it lists.
    ///
    /// An earlier route that takes only some of the paths, or one method where this route takes
    /// any, is a deliberate exception and does not count.
    pub fn find_shadowing(&self, index: usize) -> Option<Shadowing<'_>> {
        let route = &self.routes[index];
        let mut first = None;
        let mut is_reachable = false;
        for method in each_or_any(&route.methods) {
            for host in each_or_any(&route.hosts) {
                let found = self.find_shadowing_for(index, MethodAndHost { method, host });
                is_reachable |= found.is_none();
                first = first.or(found);
            }
        }
        let mut shadowing = first?;
        if !is_reachable {
            shadowing.partial = None;
        }
        Some(shadowing)
    }

    /// Whether some request with this method gets past the earlier routes to this one.
    pub fn is_reached_by(&self, index: usize, method: &str) -> bool {
        let route = &self.routes[index];
        let method = Some(method);
        each_or_any(&route.hosts).into_iter().any(|host| {
            self.find_shadowing_for(index, MethodAndHost { method, host })
                .is_none()
        })
    }

    fn find_shadowing_for<'t>(
        &self,
        index: usize,
        requests: MethodAndHost<'t>,
    ) -> Option<Shadowing<'t>> {
        let route = &self.routes[index];
        let first_covering = |tries: &HostTries, to_key: KeyFn| {
            let search = Search {
                earlier_routes: &self.routes[..index],
                method: requests.method,
                to_key,
            };
            search.in_tries(tries, requests.host, &route.template.segments)
        };
        if let Some(earlier) = first_covering(&self.exact, <[u8]>::to_vec) {
            return Some(Shadowing {
                earlier,
                partial: Some(requests),
                differs_in_case: false,
            });
        }
        let earlier = first_covering(&self.caseless, path::fold_case)?;
        if self.routes[earlier].has_same_rules(route) {
            return None;
        }
        Some(Shadowing {
            earlier,
            partial: Some(requests),
            differs_in_case: true,
        })
    }
}

/// Each of the values, or one `None` for an empty list, which means any.
fn each_or_any<T: Deref<Target = str>>(values: &[T]) -> Vec<Option<&str>> {
    if values.is_empty() {
        return vec![None];
    }
    values.iter().map(|value| Some(&**value)).collect()
}

/// Looks for the first of the earlier routes that matches every path that a template does.
struct Search<'a> {
    earlier_routes: &'a [Route],
    /// `None` stands for any.
    method: Option<&'a str>,
    to_key: KeyFn,
}

impl Search<'_> {
    fn in_tries(
        &self,
        tries: &HostTries,
        host: Option<&str>,
        template: &[Segment],
    ) -> Option<usize> {
        let host = host
            .unwrap_or_default()
            .trim_start_matches('*')
            .to_ascii_lowercase();
        let wildcard_keys = host.match_indices('.').map(|(at, _)| &host[at..]);
        wildcard_keys
            .chain([host.as_str()])
            .filter_map(|key| tries.by_host.get(key.as_bytes()))
            .chain([&tries.any_host])
            .filter_map(|root| self.in_node(root, template))
            .min()
    }

    fn in_node(&self, node: &Node, template: &[Segment]) -> Option<usize> {
        let deeper = match template.split_first() {
            None => self.earliest(&node.ending),
            // Only another `{*rest}` covers it.
            Some((Segment::Rest, _)) => None,
            Some((Segment::Parameter(parameter), rest)) => {
                let suffix = (self.to_key)(&parameter.suffix);
                node.parameters
                    .iter()
                    .filter(|edge| suffix.ends_with(&edge.suffix))
                    .filter_map(|edge| self.in_node(&edge.child, rest))
                    .min()
            }
            Some((Segment::Literal(text), rest)) => node
                .children(&(self.to_key)(text))
                .filter_map(|child| self.in_node(child, rest))
                .min(),
        };
        let catch_all = self.earliest(&node.catch_all);
        deeper.into_iter().chain(catch_all).min()
    }

    fn earliest(&self, indexes: &[usize]) -> Option<usize> {
        indexes
            .iter()
            .copied()
            .take_while(|index| *index < self.earlier_routes.len())
            .find(|index| self.takes_method(&self.earlier_routes[*index]))
    }

    fn takes_method(&self, route: &Route) -> bool {
        match self.method {
            Some(method) => route.matches_method(method.as_bytes()),
            None => route.methods.is_empty(),
        }
    }
}
