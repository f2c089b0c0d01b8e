//! Finds the routes whose requests an earlier route takes.

use super::{HostTries, Node, RouteTable};
use crate::policy::path;
use crate::policy::route::Route;
use crate::policy::template::Segment;

/// Requests that a route names, and that never reach it.
#[derive(Debug, PartialEq, Eq)]
pub struct Shadowing<'t> {
    /// The index of the earlier route.
    pub by: usize,
    /// Where only some of its methods or hosts are lost: the first such pair. `None` in a pair stands for any.
    pub only: Option<(Option<&'t str>, Option<&'t str>)>,
    /// The two differ in letter case, so the requests are refused as ambiguous.
    pub by_case: bool,
}

/// Each of the values, or `None` once for a list that is empty and so means any.
fn each_or_any<T: std::ops::Deref<Target = str>>(
    values: &[T],
) -> impl Iterator<Item = Option<&str>> + Clone {
    values
        .iter()
        .map(|value| Some(&**value))
        .chain(values.is_empty().then_some(None))
}

impl RouteTable {
    /// An earlier route that takes only a part of the paths, or one of "any method", is an exception and no shadow.
    pub fn find_shadowing(&self, index: usize) -> Option<Shadowing<'_>> {
        let route = &self.routes[index];
        let mut first = None;
        let mut is_whole = true;
        for method in each_or_any(&route.methods) {
            let takes = |earlier: usize| takes_all(&self.routes[earlier], method);
            for host in each_or_any(&route.hosts) {
                let search = |hosts: &HostTries, spell: fn(&[u8]) -> Vec<u8>| {
                    let search = Search {
                        before: index,
                        spell,
                        takes: &takes,
                    };
                    hosts.first_covering(host, &route.template.segments, &search)
                };
                let exact = search(&self.exact, <[u8]>::to_vec);
                let is_ambiguous = |earlier: &usize| !self.routes[*earlier].has_same_rules(route);
                match exact.or_else(|| search(&self.caseless, path::fold_case).filter(is_ambiguous))
                {
                    Some(by) if first.is_none() => {
                        first = Some(Shadowing {
                            by,
                            only: Some((method, host)),
                            by_case: exact.is_none(),
                        });
                    }
                    Some(_) => {}
                    None => is_whole = false,
                }
            }
        }
        let shadowing = first?;
        Some(if is_whole {
            Shadowing {
                only: None,
                ..shadowing
            }
        } else {
            shadowing
        })
    }
}

fn takes_all(route: &Route, method: Option<&str>) -> bool {
    match method {
        Some(method) => route.takes(method.as_bytes()),
        None => route.methods.is_empty(),
    }
}

struct Search<'a> {
    /// Only routes above this one count.
    before: usize,
    spell: fn(&[u8]) -> Vec<u8>,
    takes: &'a dyn Fn(usize) -> bool,
}

impl Search<'_> {
    fn earliest(&self, routes: &[usize]) -> Option<usize> {
        routes
            .iter()
            .copied()
            .take_while(|index| *index < self.before)
            .find(|index| (self.takes)(*index))
    }
}

impl HostTries {
    fn first_covering(
        &self,
        host: Option<&str>,
        template: &[Segment],
        search: &Search<'_>,
    ) -> Option<usize> {
        let host = host
            .unwrap_or_default()
            .trim_start_matches('*')
            .to_ascii_lowercase();
        let domains = host.match_indices('.').map(|(at, _)| &host[at..]);
        let named = domains
            .chain([host.as_str()])
            .filter_map(|key| self.named.get(key.as_bytes()));
        named
            .chain([&self.any])
            .filter_map(|node| node.first_covering(template, search))
            .min()
    }
}

impl Node {
    /// The first route that matches every path that the template does.
    fn first_covering(&self, template: &[Segment], search: &Search<'_>) -> Option<usize> {
        let deeper = match template.split_first() {
            None => search.earliest(&self.ending),
            Some((Segment::Rest, _)) => None,
            Some((Segment::Parameter(parameter), rest)) => {
                let suffix = (search.spell)(&parameter.suffix);
                let wider = self
                    .parameters
                    .iter()
                    .filter(|(earlier, _)| suffix.ends_with(earlier));
                wider
                    .filter_map(|(_, child)| child.first_covering(rest, search))
                    .min()
            }
            Some((Segment::Literal(text), rest)) => self
                .children(&(search.spell)(text))
                .filter_map(|child| child.first_covering(rest, search))
                .min(),
        };
        deeper.into_iter().chain(search.earliest(&self.open)).min()
    }
}
