//! Makes a route of each operation.

use serde_json::{Map, Value, json};

use super::document::{Document, EXTENSION, Operation};
use super::order::{self, Shape};
use super::paths::{self, Binding, Translation};
use super::security::{Requirement, Security};
use super::{Findings, OpenApiOptions, servers};
use crate::model::form::{Field, Issues, OneOrMany};
use crate::model::permission::Permission;
use crate::policy::route::Access;
use crate::policy::template::Template;

#[derive(Clone, PartialEq)]
pub struct Rules {
    pub access: Access,
    pub permissions: Vec<String>,
    pub require_headers: Vec<String>,
    /// The other fields of `x-keyward`.
    pub extra: Map<String, Value>,
}

pub struct Route {
    pub template: Template,
    pub shape: Vec<Shape>,
    /// Empty for any.
    pub methods: Vec<String>,
    pub rules: Rules,
    pub is_widened: bool,
    pub is_narrowed: bool,
    /// The place of its first operation in the document.
    pub source: String,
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

    order::arrange(routes, findings)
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
