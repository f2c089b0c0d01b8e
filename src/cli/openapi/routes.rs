//! Makes a route of each operation, and puts the routes in an order in which each can match.

use std::cmp::Reverse;

use serde_json::{Map, Value, json};

use super::document::{Document, EXTENSION, Operation};
use super::paths::{self, Binding, Translation};
use super::security::{Requirement, Security};
use super::{Findings, OpenApiOptions, servers};
use crate::model::form::{Field, Issues, OneOrMany};
use crate::model::permission::Permission;
use crate::policy::path::fold_case;
use crate::policy::route::Access;
use crate::policy::template::{Segment, Template};

/// A segment as it matters for matching, whatever its letter case. What matches less sorts first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Shape {
    Literal(Vec<u8>),
    /// With the length and the text of its suffix.
    Parameter(Reverse<usize>, Vec<u8>),
    Rest,
}

#[derive(Clone, PartialEq)]
struct Rules {
    access: Access,
    permissions: Vec<String>,
    require_headers: Vec<String>,
    /// The other fields of `x-keyward`.
    extra: Map<String, Value>,
}

pub struct Route {
    template: Template,
    shape: Vec<Shape>,
    /// Empty for any.
    methods: Vec<String>,
    rules: Rules,
    is_widened: bool,
    is_narrowed: bool,
    /// The place of its first operation in the document.
    source: String,
}

pub fn build<'d>(
    document: &Document<'d>,
    operations: &[Operation<'d>],
    security: &Security<'d>,
    options: &OpenApiOptions,
    findings: &mut Findings,
) -> Vec<Route> {
    let mut routes = Vec::new();
    let mut unused: Vec<&Binding> = options.bind.iter().collect();
    for operation in operations {
        let base_path = match &options.base_path {
            Some(given) => servers::normalise(given),
            None => servers::base_path(document, operation, findings),
        };
        let path = format!("{base_path}{}", operation.path);
        unused.retain(|binding| !binding.is_in(&path));
        routes.extend(to_route(
            document,
            operation,
            &path,
            security,
            &options.bind,
            findings,
        ));
    }
    for binding in unused {
        let reason = format!("--bind: No path has a parameter `{}`.", binding.parameter);
        findings.refuse("", reason);
    }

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

/// `path` is the operation's, after its base path.
fn to_route<'d>(
    document: &Document<'d>,
    operation: &Operation<'d>,
    path: &str,
    security: &Security<'d>,
    bindings: &[Binding],
    findings: &mut Findings,
) -> Option<Route> {
    let source = &operation.source;
    let parameters = paths::parameters(document, operation);
    let mut extra = operation.extension(findings);
    let translation = match extra.shift_remove("path") {
        Some(own) => Translation {
            template: read_field(&own, source, "path", findings)?,
            is_widened: false,
            is_narrowed: false,
        },
        None => translate(path, bindings, &parameters, source, findings)?,
    };
    let template = translation.template;
    for binding in bindings.iter().filter(|binding| binding.is_in(path)) {
        if !template.binds(binding.name) {
            let reason = format!(
                "--bind needs `{}` to begin one segment. Or give `{EXTENSION}` a `path` with `{{{}}}`.",
                binding.parameter, binding.name
            );
            findings.refuse(source, reason);
        }
    }

    let requirement = if extra.contains_key("permission") {
        // What is to be said of the scopes no longer holds.
        security.requirement(operation, &mut Findings::default())
    } else {
        security.requirement(operation, findings)
    };
    let rules = Rules::new(requirement, extra, source, findings);
    let has_few_values = |parameter: &&Value| {
        let schema = document.resolve(&parameter["schema"]);
        schema.is_ok_and(|schema| schema.get("enum").or(schema.get("const")).is_some())
    };
    if rules.access != Access::Key && parameters.iter().any(has_few_values) {
        let reason = "This route needs no key for any value of its parameter, listed or not.";
        findings.note(source, reason);
    }
    Some(Route {
        shape: template.segments.iter().map(Shape::of).collect(),
        template,
        methods: Vec::from_iter(operation.method.clone()),
        rules,
        is_widened: translation.is_widened,
        is_narrowed: translation.is_narrowed,
        source: source.clone(),
    })
}

/// As [`paths::translate`], with a note of what is lost.
fn translate(
    path: &str,
    bindings: &[Binding],
    parameters: &[&Value],
    source: &str,
    findings: &mut Findings,
) -> Option<Translation> {
    let multi_segment = paths::multi_segment_names(parameters);
    let translation = match paths::translate(path, bindings, &multi_segment) {
        Ok(translation) => translation,
        Err(reason) => {
            let reason =
                format!("This gets no route, unless `{EXTENSION}` gives a `path`. {reason}");
            findings.note(source, reason);
            return None;
        }
    };
    if translation.is_widened {
        let reason = "A route's parameter begins its segment and takes any text, so this route \
                      matches more paths than the operation has.";
        findings.note(source, reason);
    }
    if translation.is_narrowed {
        let reason = "Only a route's last parameter can hold slashes, so this route does not match \
                      a value that has one.";
        findings.note(source, reason);
    }
    Some(translation)
}

fn read_field<T: Field>(
    value: &Value,
    source: &str,
    name: &str,
    findings: &mut Findings,
) -> Option<T> {
    let mut issues = Issues::default();
    let path = format!("{source}.{EXTENSION}.{name}");
    let field = issues.within(&path, |issues| T::read(value, issues));
    for issue in issues.into_vec() {
        findings.refuse(issue.path, issue.reason);
    }
    field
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
    fn of(segment: &Segment) -> Self {
        let text = fold_case(segment.fixed_text());
        match segment {
            Segment::Literal(_) => Self::Literal(text),
            Segment::Parameter(_) => Self::Parameter(Reverse(text.len()), text),
            Segment::Rest => Self::Rest,
        }
    }
}

impl Rules {
    /// `x-keyward` comes before what `security` says.
    fn new(
        requirement: Requirement,
        mut extra: Map<String, Value>,
        source: &str,
        findings: &mut Findings,
    ) -> Self {
        if extra.contains_key("methods") {
            let reason = "A route's method is its operation's.";
            findings.refuse(format!("{source}.{EXTENSION}.methods"), reason);
        }
        let own_access = extra
            .shift_remove("access")
            .and_then(|value| read_field(&value, source, "access", findings));
        let own_permissions: Option<OneOrMany<Permission>> = extra
            .shift_remove("permission")
            .and_then(|value| read_field(&value, source, "permission", findings));
        let access = match own_access {
            Some(access) => access,
            None if requirement.is_public => Access::Public,
            None => Access::Key,
        };
        let mut rules = Self {
            access,
            permissions: Vec::new(),
            require_headers: Vec::new(),
            extra,
        };
        if access == Access::Key {
            rules.permissions = requirement.permissions;
            rules.require_headers = requirement.headers;
        }
        if let Some(OneOrMany(own)) = own_permissions {
            rules.permissions = own.iter().map(ToString::to_string).collect();
        }
        rules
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

    /// The place in the document of one of its fields, which is given with its dot.
    pub fn source_of(&self, field: &str) -> String {
        format!("{}.{EXTENSION}{field}", self.source)
    }

    pub fn to_value(&self) -> Value {
        let Rules {
            access,
            permissions,
            require_headers,
            extra,
        } = &self.rules;
        let mut fields = Map::new();
        fields.insert("path".into(), json!(self.template.text));
        if !self.methods.is_empty() {
            fields.insert("methods".into(), json!(self.methods));
        }
        if *access != Access::Key {
            fields.insert("access".into(), json!(access));
        }
        if !permissions.is_empty() {
            let listed = match &permissions[..] {
                [only] => json!(only),
                several => json!(several),
            };
            fields.insert("permission".into(), listed);
        }
        if !require_headers.is_empty() {
            fields.insert("require_headers".into(), json!(require_headers));
        }
        fields.extend(extra.clone());
        fields.into()
    }
}
