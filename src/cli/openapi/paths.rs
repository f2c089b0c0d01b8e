//! Respells an OpenAPI path as a route's template.

use std::str::FromStr;

use serde_json::Value;

use super::document::{Document, Operation};
use crate::config::{path_warning, translate_parameter};
use crate::policy::template::{BOUND_NAMES, Template};

const MAX_NAME_CHARS: usize = 56;

/// A parameter of the document that must name the key's own tenant.
#[derive(Clone)]
pub struct Binding {
    /// One of [`BOUND_NAMES`].
    pub name: &'static str,
    pub parameter: String,
}

impl FromStr for Binding {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, parameter) = text.split_once('=').unwrap_or((text, text));
        let Some(name) = BOUND_NAMES.into_iter().find(|bound| *bound == name) else {
            return Err(
                "Expected org, workspace or site, and optionally `=` and a parameter.".into(),
            );
        };
        Ok(Self {
            name,
            parameter: parameter.into(),
        })
    }
}

impl Binding {
    /// Whether a path has the parameter, in any spelling.
    pub fn is_in(&self, path: &str) -> bool {
        let mut starts = path
            .split(['{', '<', '['])
            .skip(1)
            .chain(path.split("/:").skip(1));
        starts.any(|start| {
            let rest = start
                .trim_start_matches(['*', '+'])
                .strip_prefix(&self.parameter);
            rest.is_some_and(|rest| {
                rest.is_empty() || rest.starts_with(|c| "}>]/=:+*(".contains(c))
            })
        })
    }
}

pub struct Translation {
    pub template: Template,
    /// The template matches paths that the operation does not have.
    pub is_widened: bool,
    /// A parameter that may hold slashes has more after it, so the template takes one segment.
    pub is_narrowed: bool,
}

/// The declarations of the parameters in an operation's path.
pub fn parameters<'d>(document: &Document<'d>, operation: &Operation<'d>) -> Vec<&'d Value> {
    let lists = operation
        .inherited("parameters")
        .filter_map(Value::as_array);
    lists
        .flatten()
        .filter_map(|parameter| document.resolve(parameter).ok())
        .filter(|parameter| parameter["in"] == "path")
        .collect()
}

/// Those whose values may hold slashes, by the extension that GitHub uses for that.
pub fn multi_segment_names<'d>(parameters: &[&'d Value]) -> Vec<&'d str> {
    parameters
        .iter()
        .filter(|parameter| parameter["x-multi-segment"] == true)
        .filter_map(|parameter| parameter["name"].as_str())
        .collect()
}

/// The error says why no route can match the path.
pub fn translate(
    path: &str,
    bindings: &[Binding],
    multi_segment: &[&str],
) -> Result<Translation, String> {
    // Some documents tell operations apart by a query or a fragment.
    let plain = path.split(['?', '#']).next().unwrap_or_default();
    // What is left of a template's `{?query}`.
    let plain = plain.strip_suffix('{').unwrap_or(plain);
    let plain = expand_resource_names(plain.trim_end());
    let segments: Vec<&str> = plain.split('/').filter(|text| !text.is_empty()).collect();

    let mut writer = TemplateWriter {
        bindings,
        multi_segment,
        text: String::new(),
        names: Vec::new(),
        is_widened: false,
        is_narrowed: false,
    };
    for (index, segment) in segments.iter().enumerate() {
        writer.add_segment(segment, index + 1 == segments.len())?;
    }
    if writer.text.is_empty() {
        writer.text.push('/');
    }
    if let Some(reason) = path_warning(&writer.text) {
        return Err(reason);
    }
    Ok(Translation {
        template: writer.text.parse()?,
        is_widened: writer.is_widened,
        is_narrowed: writer.is_narrowed,
    })
}

/// Google's `{name=shelves/*/books/*}` becomes `shelves/*/books/*`.
fn expand_resource_names(path: &str) -> String {
    let mut expanded = String::new();
    for piece in path.split_inclusive('}') {
        let pattern = piece.rsplit_once('{').and_then(|(before, inner)| {
            let (name, pattern) = inner.strip_suffix('}')?.split_once('=')?;
            Some((before, name, pattern))
        });
        match pattern {
            Some((before, name, "*")) => expanded += &format!("{before}{{{name}}}"),
            Some((before, _, pattern)) => {
                expanded += before;
                expanded += &pattern.replace("**", "{name+}").replace('*', "{name}");
            }
            None => expanded += piece,
        }
    }
    expanded
}

struct TemplateWriter<'a> {
    bindings: &'a [Binding],
    multi_segment: &'a [&'a str],
    text: String,
    names: Vec<String>,
    is_widened: bool,
    is_narrowed: bool,
}

impl TemplateWriter<'_> {
    fn add_segment(&mut self, segment: &str, is_last: bool) -> Result<(), String> {
        let respelt = match segment {
            // The last is AWS's catch-all.
            "*" | "**" | "$default" => Some("{*rest}".into()),
            // Documents that were made from an Express app have `:id`.
            _ => translate_parameter(segment),
        };
        let segment = respelt.as_deref().unwrap_or(segment);
        self.text.push('/');
        let Some((before, rest)) = segment.split_once('{') else {
            self.text += segment;
            return Ok(());
        };
        let Some((inner, suffix)) = rest.rsplit_once('}') else {
            return Err("A `{` is not closed.".into());
        };
        // A route's parameter begins its segment, and is the only one there.
        let shares_segment = !before.is_empty() || inner.contains('}');
        let first = inner.split('}').next().unwrap_or_default();
        let (parameter, pattern) = first.split_once(':').unwrap_or((first, ""));
        let name = parameter.trim_matches(['*', '+']);
        let spans_segments = name != parameter
            || matches!(pattern, ".*" | ".+" | "path")
            || self.multi_segment.contains(&name);
        let takes_rest = spans_segments && is_last && !shares_segment && suffix.is_empty();
        self.is_widened |= shares_segment || (!pattern.is_empty() && !takes_rest);
        self.is_narrowed |= spans_segments && !takes_rest;

        let can_bind = !shares_segment && !takes_rest;
        let is_named = |binding: &&Binding| {
            can_bind && binding.parameter == name && !self.is_taken(binding.name)
        };
        let written = match self.bindings.iter().find(is_named) {
            Some(binding) => {
                self.names.push(binding.name.into());
                binding.name.into()
            }
            None if takes_rest && is_bound_name(name) => "*rest".into(),
            None if takes_rest => format!("*{}", self.unique_name(name)),
            None => self.unbound_name(name),
        };
        self.text += &format!("{{{written}}}{suffix}");
        Ok(())
    }

    fn is_taken(&self, name: &str) -> bool {
        self.names.iter().any(|taken| taken == name)
    }

    fn unbound_name(&mut self, wanted: &str) -> String {
        // The name is kept free for the parameter that is bound under it.
        if self.bindings.iter().any(|binding| binding.name == wanted) {
            return self.unique_name(&format!("{wanted}_id"));
        }
        let name = self.unique_name(wanted);
        if is_bound_name(&name) {
            return format!("{name}:any");
        }
        name
    }

    /// A name that a template accepts, and does not have yet.
    fn unique_name(&mut self, wanted: &str) -> String {
        let keep = |c: char| {
            if c.is_ascii_alphanumeric() || c == '-' {
                c
            } else {
                '_'
            }
        };
        let mut stem: String = wanted.chars().take(MAX_NAME_CHARS).map(keep).collect();
        if stem.is_empty() {
            stem.push('_');
        }
        let mut name = stem.clone();
        for number in 2.. {
            if !self.is_taken(&name) {
                break;
            }
            name = format!("{stem}{number}");
        }
        self.names.push(name.clone());
        name
    }
}

fn is_bound_name(name: &str) -> bool {
    BOUND_NAMES.contains(&name.to_ascii_lowercase().as_str())
}
