//! Parses a route's path template, and reads the tenant's parameters out of a matching path.

use std::str::FromStr;

use super::path;
use crate::model::form::{Field, Issues, text_schema};
use crate::model::names::check_identifier;

/// The parameters that must name the key's own tenant.
pub const BOUND_NAMES: [&str; 3] = ["org", "workspace", "site"];
const MISPLACED: &str = "A parameter begins its segment: `{name}` for one, which text may follow \
                         as in `{id}:cancel`, or `{*rest}` alone for the remainder.";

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
    /// It is `{org}`, `{workspace}` or `{site}`, without `:any`, and so must match the key.
    pub is_bound: bool,
    /// The text that follows it in its segment, as in `{id}:cancel`. Usually empty.
    pub suffix: Vec<u8>,
}

/// A path such as `/sites/{site}/files/{*rest}`.
#[derive(Debug, Clone)]
pub struct Template {
    pub text: String,
    pub segments: Vec<Segment>,
    /// The index of the segment that binds each of [`BOUND_NAMES`].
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

    fn binds(&self, name: &str) -> bool {
        self.parameter()
            .is_some_and(|parameter| parameter.is_bound && parameter.name == name)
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
    /// Whether the tenant of this name, one of [`BOUND_NAMES`], must be the key's.
    pub fn binds(&self, name: &str) -> bool {
        self.segments.iter().any(|segment| segment.binds(name))
    }

    /// Reads the bound parameters. `path` must be normalised and match the template, if letter case
    /// is ignored.
    pub fn tenant_params(&self, path: &[u8]) -> TenantParams {
        let [org, workspace, site] = self.bound.map(|index| self.parameter_value(path, index?));
        TenantParams {
            org,
            workspace,
            site,
        }
    }

    /// The path's segment at `index`, without the parameter's suffix.
    fn parameter_value(&self, path: &[u8], index: usize) -> Option<String> {
        let segment = path::segments(path).nth(index)?;
        let suffix = self.segments[index].fixed_text();
        let (start, end) = segment.split_at(segment.len().saturating_sub(suffix.len()));
        let value = if end.eq_ignore_ascii_case(suffix) {
            start
        } else {
            segment
        };
        Some(String::from_utf8_lossy(value).into_owned())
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
            .map(parse_segment)
            .collect::<Result<Vec<_>, _>>()?;
        if let Some((_, before_last)) = segments.split_last()
            && before_last.contains(&Segment::Rest)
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
        let bound = BOUND_NAMES.map(|name| segments.iter().position(|segment| segment.binds(name)));
        Ok(Self {
            text: text.into(),
            segments,
            bound,
        })
    }
}

fn parse_segment(text: &str) -> Result<Segment, String> {
    let Some((inner, suffix)) = text.strip_prefix('{').and_then(|rest| rest.split_once('}')) else {
        return parse_literal(text).map(Segment::Literal);
    };
    let unbound_name = inner.strip_suffix(":any");
    let rest_name = inner.strip_prefix('*');
    let name = unbound_name.or(rest_name).unwrap_or(inner);
    if check_identifier(name, 64, "_-").is_err() {
        return Err(
            "A parameter's name is letters, digits, `_` and `-`. Only `:any` may follow it.".into(),
        );
    }
    // `{Org}` or `{*org}` would look like a tenant check and be none.
    if let Some(bound) = BOUND_NAMES
        .iter()
        .find(|bound| bound.eq_ignore_ascii_case(name))
        && *bound != inner
        && unbound_name.is_none()
    {
        return Err(format!(
            "Write `{{{bound}}}` to bind it to the key, or choose another name."
        ));
    }
    if rest_name.is_some() {
        if !suffix.is_empty() {
            return Err(MISPLACED.into());
        }
        return Ok(Segment::Rest);
    }
    // In a path the suffix follows the parameter's value, so it is checked behind a stand-in
    // letter.
    let suffix = parse_literal(&format!("x{suffix}"))?.split_off(1);
    Ok(Segment::Parameter(Parameter {
        name: name.into(),
        is_bound: BOUND_NAMES.contains(&inner),
        suffix,
    }))
}

fn parse_literal(text: &str) -> Result<Vec<u8>, String> {
    if text.contains(['{', '}', '*']) {
        return Err(MISPLACED.into());
    }
    let literal = path::normalise(text.as_bytes()).into_owned();
    if text.contains(['?', '#'])
        || text.contains(char::is_control)
        || !path::is_plain_segment(&literal)
    {
        let reason = "A path cannot hold an empty or dot segment, a query, `;`, `\\` or an \
                      escaped separator.";
        return Err(reason.into());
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
