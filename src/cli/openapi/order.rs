//! Puts routes in an order in which each can match, and merges those that cannot be told apart.

use std::cmp::Reverse;

use super::Findings;
use super::document::EXTENSION;
use super::routes::Route;
use crate::policy::path::fold_case;
use crate::policy::route::Access;
use crate::policy::template::Segment;

/// A segment as it matters for matching, whatever its letter case. What matches less sorts first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Literal(Vec<u8>),
    /// With the length and the text of its suffix.
    Parameter(Reverse<usize>, Vec<u8>),
    Rest,
}

/// Takes one route for each operation.
pub fn arrange(mut routes: Vec<Route>, findings: &mut Findings) -> Vec<Route> {
    routes.sort_by(|one, other| one.rank().cmp(&other.rank()));
    tighten_catch_alls(&mut routes, findings);
    tighten_widened(&mut routes, findings);
    let mut merged = Vec::new();
    let mut rest = routes.into_iter().peekable();
    while let Some(first) = rest.next() {
        let mut group = vec![first];
        while let Some(next) = rest.next_if(|next| next.shape == group[0].shape) {
            group.push(next);
        }
        merged.extend(merge_methods(merge_collisions(group, findings)));
    }
    merged
}

/// What a narrowed route misses falls to a later `{*rest}`, which so asks for what that does.
fn tighten_catch_alls(routes: &mut [Route], findings: &mut Findings) {
    for index in 0..routes.len() {
        let (earlier, later) = routes.split_at_mut(index);
        let route = &mut later[0];
        if route.shape.last() != Some(&Shape::Rest) {
            continue;
        }
        for other in earlier.iter().filter(|other| other.is_narrowed) {
            if route.shares_method_with(other) && overlap(&route.shape, &other.shape) {
                route.take_rules_of(other, findings);
            }
        }
    }
}

/// A widened route takes requests from the later ones that it overlaps, so it asks for what they do.
fn tighten_widened(routes: &mut [Route], findings: &mut Findings) {
    for index in (0..routes.len()).rev() {
        let Some((route, later)) = routes[index..].split_first_mut() else {
            continue;
        };
        if !route.is_widened {
            continue;
        }
        for other in later.iter() {
            if route.shares_method_with(other) && overlap(&route.shape, &other.shape) {
                route.take_rules_of(other, findings);
            }
        }
    }
}

/// Of routes with one shape, those for one method cannot be told apart, so each asks for what all
/// of them do. Of those that are spelt alike too, one is kept.
fn merge_collisions(mut group: Vec<Route>, findings: &mut Findings) -> Vec<Route> {
    for index in 1..group.len() {
        let (earlier, later) = group.split_at_mut(index);
        for route in earlier
            .iter_mut()
            .filter(|route| route.collides_with(&later[0]))
        {
            route.take_rules_of(&later[0], findings);
        }
    }
    // The first of each kind has the rules of all by now.
    let mut kept: Vec<Route> = Vec::new();
    for mut route in group {
        if let Some(first) = kept.iter().find(|first| first.collides_with(&route)) {
            route.rules = first.rules.clone();
        }
        let is_repeat = |other: &Route| other.collides_with(&route) && other.is_spelt_like(&route);
        if !kept.iter().any(is_repeat) {
            kept.push(route);
        }
    }
    kept
}

/// Lists the methods that have one path and the same rules on one route.
fn merge_methods(group: Vec<Route>) -> Vec<Route> {
    let mut merged: Vec<Route> = Vec::new();
    for route in group {
        let is_alike = |other: &&mut Route| {
            other.template.text == route.template.text && other.rules == route.rules
        };
        // A route's own `limits` would count the methods together.
        let may_share = !route.methods.is_empty() && !route.rules.extra.contains_key("limits");
        match merged.iter_mut().find(is_alike) {
            Some(other) if may_share => other.methods.extend(route.methods),
            _ => merged.push(route),
        }
    }
    merged
}

fn overlap(one: &[Shape], other: &[Shape]) -> bool {
    use Shape::{Literal, Parameter, Rest};
    let segments_overlap = match (one.first(), other.first()) {
        (Some(Rest), _) | (_, Some(Rest)) | (None, None) => return true,
        (None, _) | (_, None) => return false,
        (Some(Literal(one)), Some(Literal(other))) => one == other,
        (Some(Literal(text)), Some(Parameter(_, suffix)))
        | (Some(Parameter(_, suffix)), Some(Literal(text))) => text.ends_with(suffix),
        (Some(Parameter(_, one)), Some(Parameter(_, other))) => {
            one.ends_with(other) || other.ends_with(one)
        }
    };
    segments_overlap && overlap(&one[1..], &other[1..])
}

impl Shape {
    pub fn of(segment: &Segment) -> Self {
        let text = fold_case(segment.fixed_text());
        match segment {
            Segment::Literal(_) => Self::Literal(text),
            Segment::Parameter(_) => Self::Parameter(Reverse(text.len()), text),
            Segment::Rest => Self::Rest,
        }
    }
}

impl Route {
    /// Among routes of one shape, the narrower come first: those for some hosts, `HEAD` before the
    /// `GET` that would cover it, and any method last. One that binds a tenant precedes its like.
    fn rank(&self) -> (&[Shape], bool, bool, bool, Reverse<usize>) {
        let segments = self.template.segments.iter();
        let is_bound =
            |segment: &&Segment| matches!(segment, Segment::Parameter(it) if it.is_bound);
        (
            &self.shape,
            !self.rules.extra.contains_key("hosts"),
            self.methods.is_empty(),
            self.methods != ["HEAD"],
            Reverse(segments.filter(is_bound).count()),
        )
    }

    /// For two routes of one shape.
    fn collides_with(&self, other: &Self) -> bool {
        self.methods == other.methods
            && self.rules.extra.get("hosts") == other.rules.extra.get("hosts")
    }

    fn shares_method_with(&self, other: &Self) -> bool {
        self.methods == other.methods
            || self.methods.is_empty()
            || other.methods.is_empty()
            || (self.methods == ["GET"] && other.methods == ["HEAD"])
            || (self.methods == ["HEAD"] && other.methods == ["GET"])
    }

    /// For two routes of one shape: whether they have the same letter case too.
    fn is_spelt_like(&self, other: &Self) -> bool {
        let mut pairs = self.template.segments.iter().zip(&other.template.segments);
        pairs.all(|(one, other)| one.fixed_text() == other.fixed_text())
    }

    /// Makes this route at least as strict as another whose requests it takes.
    fn take_rules_of(&mut self, other: &Self, findings: &mut Findings) {
        if self.rules == other.rules {
            return;
        }
        let reason = "A route cannot tell this operation's requests from another's, so it asks for \
                      what both do.";
        findings.note(&self.source, reason);
        let rules = &mut self.rules;
        rules.access = match (rules.access, other.rules.access) {
            (Access::Key, _) | (_, Access::Key) => Access::Key,
            (Access::Session, _) | (_, Access::Session) => Access::Session,
            (Access::Public, Access::Public) => Access::Public,
        };
        for permission in &other.rules.permissions {
            if !rules.permissions.contains(permission) {
                rules.permissions.push(permission.clone());
            }
        }
        let others = &other.rules.require_headers;
        rules.require_headers.retain(|name| others.contains(name));
        if rules.extra != other.rules.extra {
            let reason = format!(
                "A route cannot tell this operation's requests from those of `{}`. Give both the \
                 same `{EXTENSION}`, or one a `path` there.",
                other.source
            );
            findings.refuse(&self.source, reason);
        }
    }
}
