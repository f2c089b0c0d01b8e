//! A route's path, with its parameters.

use std::str::FromStr;

use super::path;
use crate::model::form::{Field, Issues, text_schema};
use crate::model::names::check_identifier;

/// The parameters that must name the key's own tenant.
const BOUND_NAMES: [&str; 3] = ["org", "workspace", "site"];
const MISPLACED: &str = "A parameter begins its segment: `{name}` for one, which text may follow as in `{id}:cancel`, \
                         or `{*rest}` alone for the remainder.";

/// All text is in the spelling that [`path::normalise`] gives.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Segment {
    Literal(Vec<u8>),
    Parameter(Parameter),
    Rest,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parameter {
    pub name: String,
    /// It has one of the bound names, and no `:any`.
    pub is_bound: bool,
    /// The text that follows it in its segment. Mostly there is none.
    pub suffix: Vec<u8>,
}

/// A path such as `/sites/{site}/files/{*rest}`.
#[derive(Debug, Clone)]
pub struct Template {
    pub text: String,
    pub segments: Vec<Segment>,
    /// The positions of `{org}`, `{workspace}` and `{site}`.
    bound: [Option<usize>; 3],
}

/// The tenant that a path names.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct TenantParams {
    pub org: Option<String>,
    pub workspace: Option<String>,
    pub site: Option<String>,
}

impl Segment {
    fn parameter(&self) -> Option<&Parameter> {
        match self {
            Self::Parameter(parameter) => Some(parameter),
            Self::Literal(_) | Self::Rest => None,
        }
    }

    /// What a path must have here, letter for letter.
    pub fn fixed_text(&self) -> &[u8] {
        match self {
            Self::Literal(text) => text,
            Self::Parameter(parameter) => &parameter.suffix,
            Self::Rest => &[],
        }
    }
}

impl Template {
    /// `path` matches the template, if letter case is ignored.
    pub fn tenant_params(&self, path: &[u8]) -> TenantParams {
        let value = |position: Option<usize>| {
            let segment = path::segments(path).nth(position?)?;
            let suffix = self.segments[position?].fixed_text();
            let (value, end) = segment.split_at(segment.len().saturating_sub(suffix.len()));
            let value = if end.eq_ignore_ascii_case(suffix) {
                value
            } else {
                segment
            };
            Some(String::from_utf8_lossy(value).into_owned())
        };
        let [org, workspace, site] = self.bound.map(value);
        TenantParams {
            org,
            workspace,
            site,
        }
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.starts_with('/') || text.len() > 1024 {
            return Err("Expected a path of up to 1024 bytes that starts with `/`.".into());
        }
        let segments = text[1..]
            .split_terminator('/')
            .map(segment)
            .collect::<Result<Vec<_>, _>>()?;
        if segments
            .iter()
            .rev()
            .skip(1)
            .any(|segment| *segment == Segment::Rest)
        {
            return Err("`{*rest}` must come last.".into());
        }
        let mut names = Vec::new();
        for Parameter { name, .. } in segments.iter().filter_map(Segment::parameter) {
            if names.contains(&name) {
                return Err(format!("The parameter `{name}` appears twice."));
            }
            names.push(name);
        }
        let position = |name: &str| {
            let is_it = |parameter: &Parameter| parameter.is_bound && parameter.name == name;
            segments
                .iter()
                .position(|segment| segment.parameter().is_some_and(is_it))
        };
        let bound = BOUND_NAMES.map(position);
        Ok(Self {
            text: text.into(),
            segments,
            bound,
        })
    }
}

fn segment(text: &str) -> Result<Segment, String> {
    let Some((inner, suffix)) = text.strip_prefix('{').and_then(|rest| rest.split_once('}')) else {
        return literal(text).map(Segment::Literal);
    };
    let unbound = inner.strip_suffix(":any");
    let rest = inner.strip_prefix('*');
    let name = unbound.or(rest).unwrap_or(inner);
    if check_identifier(name, 64, "_-").is_err() {
        return Err(
            "A parameter's name is letters, digits, `_` and `-`. Only `:any` may follow it.".into(),
        );
    }
    // A near miss of a bound name would look like a tenant check and be none.
    if let Some(bound) = BOUND_NAMES
        .iter()
        .find(|bound| bound.eq_ignore_ascii_case(name))
        && *bound != inner
        && unbound.is_none()
    {
        return Err(format!(
            "Write `{{{bound}}}` to bind it to the key, or choose another name."
        ));
    }
    if rest.is_some() {
        return if suffix.is_empty() {
            Ok(Segment::Rest)
        } else {
            Err(MISPLACED.into())
        };
    }
    // It is checked behind a letter, as it will stand in a path.
    let suffix = literal(&format!("x{suffix}"))?.split_off(1);
    Ok(Segment::Parameter(Parameter {
        name: name.into(),
        is_bound: BOUND_NAMES.contains(&inner),
        suffix,
    }))
}

fn literal(text: &str) -> Result<Vec<u8>, String> {
    if text.contains(['{', '}', '*']) {
        return Err(MISPLACED.into());
    }
    let literal = path::normalise(text.as_bytes()).into_owned();
    if text.contains(['?', '#'])
        || text.contains(char::is_control)
        || !path::is_plain_segment(&literal)
    {
        return Err("A path cannot hold an empty or dot segment, a query, `;`, `\\` or an escaped separator.".into());
    }
    Ok(literal)
}

impl Field for Template {
    fn read(value: &serde_json::Value, issues: &mut Issues) -> Option<Self> {
        let text = String::read(value, issues)?;
        issues.check(text.parse())
    }

    fn schema() -> utoipa::openapi::Schema {
        text_schema().pattern(Some("^/")).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_that_would_not_do_what_it_says_is_a_mistake() {
        for (path, reason) in [
            ("/v{version}", "begins its segment"),
            ("/{name}.{ext}", "begins its segment"),
            ("/{*name}:cancel", "begins its segment"),
            ("/{id:int}", "Only `:any`"),
            ("/{*rest:any}", "Only `:any`"),
            ("/{Org}.json", "Write `{org}`"),
            ("/{id};v=1", "cannot hold"),
            ("/{org}/{org:any}", "appears twice"),
            ("/{*rest}/x", "must come last"),
        ] {
            let found = path.parse::<Template>().unwrap_err();
            assert!(found.contains(reason), "{path}: {found}");
        }
    }
}
