//! Tries of path segments, so that the cost of finding a route does not grow with the table.
//!
//! A router crate such as `matchit` would not do: it picks the most specific route and refuses
//! conflicting ones, whereas here routes may overlap and the first in the config wins.

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::policy::path;
use crate::policy::route::Route;
use crate::policy::template::Segment;

/// No domain is longer. The bound keeps the look-up of a host made of dots cheap.
const MAX_DOMAIN_BYTES: usize = 255;

/// Turns a template's fixed text into a trie's key: a plain copy, or [`path::fold_case`].
pub type KeyFn = fn(&[u8]) -> Vec<u8>;

/// One trie for each host pattern. A route is known by its index in the config.
#[derive(Debug, Default)]
pub struct HostTries {
    /// The routes that list no host.
    pub any_host: Node,
    /// By host in lower case. The key of `*.example.com` is `.example.com`.
    pub by_host: HashMap<Vec<u8>, Node>,
}

impl HostTries {
    /// Routes must be inserted in the order of their indexes.
    pub fn insert(&mut self, index: usize, route: &Route, to_key: KeyFn) {
        let template = &route.template.segments;
        if route.hosts.is_empty() {
            self.any_host.insert(index, template, to_key);
        }
        for host in &route.hosts {
            let key = host.trim_start_matches('*').as_bytes().to_ascii_lowercase();
            let trie = self.by_host.entry(key).or_default();
            trie.insert(index, template, to_key);
        }
    }

    /// The lowest index among the routes that match the host and the path, and that `accepts`
    /// accepts. The host and the path must be normalised.
    pub fn first_match(
        &self,
        host: &[u8],
        path: &[u8],
        accepts: &impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let segments: SmallVec<[&[u8]; 12]> = path::segments(path).collect();
        let on_any_host = self.any_host.first_match(&segments, accepts);
        if self.by_host.is_empty() {
            return on_any_host;
        }
        host_keys(host)
            .filter_map(|key| self.by_host.get(key)?.first_match(&segments, accepts))
            .chain(on_any_host)
            .min()
    }
}

/// The keys that match a host. For `a.example.com`: `.example.com`, `.com` and the host itself.
fn host_keys(host: &[u8]) -> impl Iterator<Item = &[u8]> {
    // A wildcard stands for at least one byte, so a host that starts with a dot is no key itself.
    let start = host.len().saturating_sub(MAX_DOMAIN_BYTES).max(1);
    let exact = (!host.starts_with(b".")).then_some(host);
    (start..host.len())
        .filter(|at| host[*at] == b'.')
        .map(|at| &host[at..])
        .chain(exact)
}

#[derive(Debug, Default)]
pub struct Node {
    literals: HashMap<Vec<u8>, Node>,
    pub parameters: Vec<ParameterEdge>,
    /// The routes whose template ends here, in the order of the config.
    pub ending: Vec<usize>,
    /// The routes whose `{*rest}` starts here, in the same order.
    pub catch_all: Vec<usize>,
}

#[derive(Debug)]
pub struct ParameterEdge {
    /// The text that follows the parameter in its segment.
    pub suffix: Vec<u8>,
    pub child: Node,
}

impl ParameterEdge {
    /// A parameter takes at least one byte.
    fn matches(&self, segment: &[u8]) -> bool {
        segment.len() > self.suffix.len() && segment.ends_with(&self.suffix)
    }
}

impl Node {
    fn insert(&mut self, index: usize, template: &[Segment], to_key: KeyFn) {
        match template.split_first() {
            None => self.ending.push(index),
            Some((Segment::Rest, _)) => self.catch_all.push(index),
            Some((Segment::Parameter(parameter), rest)) => {
                let child = self.parameter_child(to_key(&parameter.suffix));
                child.insert(index, rest, to_key);
            }
            Some((Segment::Literal(text), rest)) => {
                let child = self.literals.entry(to_key(text)).or_default();
                child.insert(index, rest, to_key);
            }
        }
    }

    /// Finds or adds the child for a parameter with this suffix.
    fn parameter_child(&mut self, suffix: Vec<u8>) -> &mut Node {
        let edges = &mut self.parameters;
        if let Some(position) = edges.iter().position(|edge| edge.suffix == suffix) {
            return &mut edges[position].child;
        }
        let position = edges.len();
        edges.push(ParameterEdge {
            suffix,
            child: Node::default(),
        });
        &mut edges[position].child
    }

    /// The nodes that a segment leads to.
    pub fn children(&self, segment: &[u8]) -> impl Iterator<Item = &Node> {
        self.parameters
            .iter()
            .filter(move |edge| edge.matches(segment))
            .map(|edge| &edge.child)
            .chain(self.literals.get(segment))
    }

    /// Follows every branch that matches, since the earliest route may be on any of them.
    fn first_match(&self, segments: &[&[u8]], accepts: &impl Fn(usize) -> bool) -> Option<usize> {
        let earliest = |routes: &[usize]| routes.iter().copied().find(|index| accepts(*index));
        let deeper = match segments.split_first() {
            None => earliest(&self.ending),
            Some((segment, rest)) => self
                .children(segment)
                .filter_map(|child| child.first_match(rest, accepts))
                .min(),
        };
        deeper.into_iter().chain(earliest(&self.catch_all)).min()
    }
}
