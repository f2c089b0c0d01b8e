//! Finds the operations of an OpenAPI document, and follows its references.

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};

use super::Findings;
use crate::model::form::suggestion;

pub const EXTENSION: &str = "x-keyward";
/// `query` is new in OpenAPI 3.2, as is `additionalOperations`.
const METHODS: [&str; 9] = [
    "get", "head", "post", "put", "patch", "delete", "options", "trace", "query",
];
const OTHER_PATH_FIELDS: [&str; 5] = ["$ref", "summary", "description", "servers", "parameters"];
/// AWS's operation for every method that a path does not list.
const ANY_METHOD: &str = "x-amazon-apigateway-any-method";
const MAX_REFERENCE_DEPTH: usize = 32;

pub struct Document<'d> {
    pub root: &'d Value,
}

pub struct Operation<'d> {
    pub path: &'d str,
    /// In upper case. `None` for any.
    pub method: Option<String>,
    /// Its place in the document, such as `paths./pets.get`.
    pub source: String,
    /// The operation and then its path item, each with its references followed.
    layers: Vec<&'d Value>,
    /// How many of `layers` are the operation's.
    own_layers: usize,
}

impl<'d> Operation<'d> {
    /// The operation's own value of a field.
    pub fn own(&self, field: &str) -> Option<&'d Value> {
        let mut layers = self.layers[..self.own_layers].iter();
        layers.find_map(|layer| layer.get(field))
    }

    /// The field's values, first the operation's and then its path item's.
    pub fn inherited(&self, field: &'static str) -> impl Iterator<Item = &'d Value> {
        self.layers.iter().filter_map(move |layer| layer.get(field))
    }

    /// Its `x-keyward`, over that of its path item.
    pub fn extension(&self, findings: &mut Findings) -> Map<String, Value> {
        let prefix = format!("{}.", self.source);
        let mut merge = |layers: &[&Value]| -> Map<String, Value> {
            let outermost_first = layers.iter().rev();
            outermost_first
                .flat_map(|layer| extension(layer, &prefix, findings))
                .collect()
        };
        let (own, of_path) = self.layers.split_at(self.own_layers);
        let own = merge(own);
        let mut fields = merge(of_path);
        for field in ["access", "permission"] {
            let replaces_security = fields.contains_key(field) && self.own("security").is_some();
            if replaces_security && !own.contains_key(field) {
                let reason = format!(
                    "The path's `{EXTENSION}` would replace this with its `{field}`. Move that to \
                     the operations that it is for."
                );
                findings.refuse(format!("{prefix}security"), reason);
            }
        }
        fields.extend(own);
        fields
    }
}

/// Refuses a field that is nearly one of those which guard an operation. It would go unread.
fn check_spelling(object: &Value, prefix: &str, findings: &mut Findings) {
    for name in object.as_object().into_iter().flat_map(Map::keys) {
        for known in ["security", EXTENSION] {
            if name != known && strsim::damerau_levenshtein(&name.to_lowercase(), known) <= 1 {
                let reason = format!("This field is not known. Did you mean `{known}`?");
                findings.refuse(format!("{prefix}{name}"), reason);
            }
        }
    }
}

/// `prefix` is the object's place in the document, with a dot after it.
pub fn extension(object: &Value, prefix: &str, findings: &mut Findings) -> Map<String, Value> {
    check_spelling(object, prefix, findings);
    match &object[EXTENSION] {
        Value::Object(fields) => fields.clone(),
        Value::Null => Map::new(),
        _ => {
            let reason = "Expected an object of named fields.";
            findings.refuse(format!("{prefix}{EXTENSION}"), reason);
            Map::new()
        }
    }
}

impl<'d> Document<'d> {
    /// `None` if it is of another kind or version.
    pub fn new(root: &'d Value, findings: &mut Findings) -> Option<Self> {
        // Without quotes, `3.1` is a number.
        let version = root["openapi"].to_string();
        if version.trim_matches('"').split('.').next() == Some("3") {
            return Some(Self { root });
        }
        if root.get("swagger").is_some() {
            let reason = "This is Swagger 2.0. Convert it to OpenAPI 3 first.";
            findings.refuse("swagger", reason);
        } else {
            let reason = "Expected an OpenAPI 3 document, which says so here, as in `3.1.0`.";
            findings.refuse("openapi", reason);
        }
        None
    }

    /// The object and, if it is a reference, each that this leads to. The error is for the user.
    pub fn follow(&self, object: &'d Value) -> Result<Vec<&'d Value>, String> {
        let mut chain = vec![object];
        let mut last = object;
        while let Some(reference) = last["$ref"].as_str() {
            let Some(pointer) = reference.strip_prefix('#') else {
                return Err(
                    "This refers to another file. Bundle the document into one first.".into(),
                );
            };
            if chain.len() > MAX_REFERENCE_DEPTH {
                return Err("This reference leads back to itself.".into());
            }
            let pointer = percent_decode_str(pointer).decode_utf8_lossy();
            let Some(target) = self.root.pointer(&pointer) else {
                return Err(format!("The document has nothing at `{reference}`."));
            };
            chain.push(target);
            last = target;
        }
        Ok(chain)
    }

    /// What a reference ends at, or the object itself if it is none.
    pub fn resolve(&self, object: &'d Value) -> Result<&'d Value, String> {
        Ok(self.follow(object)?.pop().unwrap_or(object))
    }

    pub fn operations(&self, findings: &mut Findings) -> Vec<Operation<'d>> {
        let mut operations = Vec::new();
        for (path, item) in self.root["paths"].as_object().into_iter().flatten() {
            let source = format!("paths.{path}");
            if path.starts_with("x-") || item.is_null() {
                continue;
            }
            if !path.starts_with('/') {
                findings.refuse(source, "Expected a path that starts with `/`.");
                continue;
            }
            let Some(item_layers) = self.follow_object(item, &source, findings) else {
                continue;
            };
            for (method, field, operation) in list_operations(&item_layers, &source, findings) {
                let source = format!("{source}.{field}");
                let Some(mut layers) = self.follow_object(operation, &source, findings) else {
                    continue;
                };
                let own_layers = layers.len();
                layers.extend(&item_layers);
                operations.push(Operation {
                    path,
                    method,
                    source,
                    layers,
                    own_layers,
                });
            }
        }
        operations
    }

    fn follow_object(
        &self,
        object: &'d Value,
        source: &str,
        findings: &mut Findings,
    ) -> Option<Vec<&'d Value>> {
        match self.follow(object) {
            Ok(layers) if layers.iter().all(|layer| layer.is_object()) => return Some(layers),
            Ok(_) => findings.refuse(source, "Expected an object of named fields."),
            Err(reason) => findings.refuse(format!("{source}.$ref"), reason),
        }
        None
    }
}

/// Each operation of a path item, with its method and the field that holds it.
fn list_operations<'d>(
    item_layers: &[&'d Value],
    source: &str,
    findings: &mut Findings,
) -> Vec<(Option<String>, String, &'d Value)> {
    let mut found = Vec::new();
    for (field, value) in item_layers
        .iter()
        .filter_map(|layer| layer.as_object())
        .flatten()
    {
        if METHODS.contains(&field.to_ascii_lowercase().as_str()) {
            found.push((Some(field.to_ascii_uppercase()), field.clone(), value));
        } else if field == ANY_METHOD {
            found.push((None, field.clone(), value));
        } else if field == "additionalOperations" {
            for (method, operation) in value.as_object().into_iter().flatten() {
                let field = format!("{field}.{method}");
                found.push((Some(method.to_ascii_uppercase()), field, operation));
            }
        } else if field == "security" {
            // Passing over it could leave the path's operations as open as the document's default.
            let reason = "OpenAPI has no `security` on a path. Put it on each operation.";
            findings.refuse(format!("{source}.{field}"), reason);
        } else if !field.starts_with("x-") && !OTHER_PATH_FIELDS.contains(&field.as_str()) {
            let advice = suggestion(field, &METHODS);
            let reason = format!("This is no method, so it gets no route.{advice}");
            findings.note(&format!("{source}.{field}"), reason);
        }
    }
    found
}
