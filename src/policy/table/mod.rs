//! Finds the first route that matches a request, through tries, so that the cost does not grow with the table.

mod shadowing;

use std::borrow::Cow;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

pub use self::shadowing::Shadowing;
use super::path;
use super::route::Route;
use super::template::{Segment, TenantParams};
use crate::model::problem::{Code, Problem};

#[derive(Debug, Default)]
pub struct RouteTable {
    routes: Vec<Route>,
    exact: HostTries,
    /// The same routes with their literals in lower case, as an upstream that ignores case sees them.
    caseless: HostTries,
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
            table.has_capitals |= route
                .template
                .segments
                .iter()
                .any(|segment| has_capitals(segment.fixed_text()));
            table.methods.extend(
                route
                    .methods
                    .iter()
                    .map(|method| method.to_ascii_uppercase()),
            );
        }
        Self { routes, ..table }
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// Whether the host can make a difference to the route.
    pub fn has_host_routes(&self) -> bool {
        !self.exact.named.is_empty()
    }

    pub fn lists_method(&self, upper_case: &str) -> bool {
        self.methods.contains(upper_case)
    }

    pub fn find(&self, method: &[u8], host: &[u8], path: &[u8]) -> Result<Matched<'_>, Problem> {
        let ambiguous = || {
            Code::AmbiguousPath
                .because("Servers disagree about what this path means. Send it in its plain form.")
        };
        let host = bare_host(host);
        let path = path::normalise(path);
        let interpretations = path::interpretations(&path).ok_or_else(ambiguous)?;
        let first = |hosts: &HostTries, path: &[u8]| {
            hosts.first(&host, path, &|index| self.routes[index].takes(method))
        };

        let index = first(&self.exact, &path)
            .ok_or_else(|| Code::RouteNotMapped.because("No route matches this request."))?;
        let route = &self.routes[index];
        let params = route.template.tenant_params(&path);

        let differs = |found: Option<usize>, interpretation: &[u8]| {
            let Some(found) = found else { return false };
            let other = &self.routes[found];
            let has_other_rules = found != index && !other.has_same_rules(route);
            has_other_rules || other.template.tenant_params(interpretation) != params
        };
        let differs_caseless = |interpretation: &[u8]| {
            (self.has_capitals || has_capitals(interpretation))
                && differs(
                    first(&self.caseless, &path::fold_case(interpretation)),
                    interpretation,
                )
        };
        if differs_caseless(&path)
            || interpretations
                .iter()
                .any(|other| differs(first(&self.exact, other), other) || differs_caseless(other))
        {
            return Err(ambiguous());
        }
        Ok(Matched { route, params })
    }
}

fn has_capitals(text: &[u8]) -> bool {
    text.iter().any(u8::is_ascii_uppercase)
}

/// In lower case, without a port or the dot that may end a domain.
fn bare_host(host: &[u8]) -> Cow<'_, [u8]> {
    let end = match host.iter().position(|byte| *byte == b']') {
        Some(bracket) if host.starts_with(b"[") => bracket + 1,
        _ => host
            .iter()
            .position(|byte| *byte == b':')
            .unwrap_or(host.len()),
    };
    let host = host[..end].strip_suffix(b".").unwrap_or(&host[..end]);
    if has_capitals(host) {
        Cow::Owned(host.to_ascii_lowercase())
    } else {
        Cow::Borrowed(host)
    }
}

#[derive(Debug, Default)]
struct HostTries {
    any: Node,
    /// By host, or for a wildcard by its dot and domain.
    named: HashMap<Vec<u8>, Node>,
}

impl HostTries {
    fn insert(&mut self, index: usize, route: &Route, spell: fn(&[u8]) -> Vec<u8>) {
        if route.hosts.is_empty() {
            self.any.insert(index, &route.template.segments, spell);
        }
        for host in &route.hosts {
            let key = host.trim_start_matches('*').as_bytes().to_ascii_lowercase();
            self.named
                .entry(key)
                .or_default()
                .insert(index, &route.template.segments, spell);
        }
    }

    fn first(&self, host: &[u8], path: &[u8], takes: &impl Fn(usize) -> bool) -> Option<usize> {
        let segments: SmallVec<[&[u8]; 12]> = path::segments(path).collect();
        let on_any = self.any.first(&segments, takes);
        if self.named.is_empty() {
            return on_any;
        }
        // No domain is longer, and the bound keeps a host made of dots cheap.
        let suffixes = (host.len().saturating_sub(255).max(1)..host.len())
            .filter(|at| host[*at] == b'.')
            .map(|at| &host[at..]);
        let keys = suffixes.chain(Some(host).filter(|host| !host.starts_with(b".")));
        keys.filter_map(|key| self.named.get(key)?.first(&segments, takes))
            .chain(on_any)
            .min()
    }
}

#[derive(Debug, Default)]
struct Node {
    literals: HashMap<Vec<u8>, Node>,
    /// By the text that follows the parameter in its segment.
    parameters: Vec<(Vec<u8>, Node)>,
    /// The routes whose template ends here, in the order of the config.
    ending: Vec<usize>,
    /// The routes that take whatever remains from here, in the same order.
    open: Vec<usize>,
}

impl Node {
    fn insert(&mut self, index: usize, template: &[Segment], spell: fn(&[u8]) -> Vec<u8>) {
        match template.split_first() {
            None => self.ending.push(index),
            Some((Segment::Rest, _)) => self.open.push(index),
            Some((Segment::Parameter(parameter), rest)) => {
                let suffix = spell(&parameter.suffix);
                let known = self
                    .parameters
                    .iter()
                    .position(|(known, _)| *known == suffix);
                let position = known.unwrap_or(self.parameters.len());
                if known.is_none() {
                    self.parameters.push((suffix, Node::default()));
                }
                self.parameters[position].1.insert(index, rest, spell);
            }
            Some((Segment::Literal(text), rest)) => self
                .literals
                .entry(spell(text))
                .or_default()
                .insert(index, rest, spell),
        }
    }

    /// The nodes that a segment leads to. A parameter takes at least one byte.
    fn children(&self, segment: &[u8]) -> impl Iterator<Item = &Node> {
        let fits = move |suffix: &[u8]| segment.len() > suffix.len() && segment.ends_with(suffix);
        let parameters = self
            .parameters
            .iter()
            .filter(move |(suffix, _)| fits(suffix))
            .map(|(_, child)| child);
        parameters.chain(self.literals.get(segment))
    }

    fn first(&self, segments: &[&[u8]], takes: &impl Fn(usize) -> bool) -> Option<usize> {
        let earliest = |routes: &[usize]| routes.iter().copied().find(|index| takes(*index));
        let deeper = match segments.split_first() {
            None => earliest(&self.ending),
            Some((segment, rest)) => self
                .children(segment)
                .filter_map(|child| child.first(rest, takes))
                .min(),
        };
        deeper.into_iter().chain(earliest(&self.open)).min()
    }
}

#[cfg(test)]
mod tests;
