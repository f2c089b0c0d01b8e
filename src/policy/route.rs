//! One route of the config.

use std::str::FromStr;
use std::sync::OnceLock;

use prometheus::IntCounter;

use super::path;
use crate::model::form::{choice, text_type};
use crate::model::names::{UseCase, word};
use crate::model::permission::Permission;
use crate::model::profile::{ProfileKind, Term};

choice! {
    /// `public` needs nothing. `session` is for the upstream's own login, and refuses keys.
    Access { Key = "key", Public = "public", Session = "session", }
}
choice! {
    /// `require` takes a key and `X-Site-Id`, `none` takes the site id as the bearer token, and `tag` takes either.
    SiteMode { Require = "require", None = "none", Tag = "tag", }
}
choice! {
    /// When Redis is away, `open` falls back to this replica's own counters and `closed` answers 503.
    OnQuotaError { Open = "open", Closed = "closed", }
}

text_type! {
    /// An HTTP method.
    Method, None, |text| word(text, 32, "-_")
}
text_type! {
    /// The name of an HTTP header.
    HeaderName, None, |text| word(text, 128, "-_.")
}
text_type! {
    /// The name of a query parameter.
    ParameterName, None, |text| word(text, 128, "-_.")
}
text_type! {
    /// What precedes the colon in a service's permissions.
    ServiceName, None, |text| word(text, 126, "-_./")
}
text_type! {
    /// A host name or address without a port, or `*.` and a domain.
    HostPattern, None, |text| {
        let address = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let named = word(text.strip_prefix("*.").unwrap_or(text), 253, "-_.").is_ok();
        if named || address.is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok()) {
            Ok(text.trim_end_matches('.'))
        } else {
            Err("Expected a host without a scheme or port, such as api.example.com or *.example.com.".into())
        }
    }
}

#[derive(Debug)]
pub struct Route {
    pub template: Template,
    /// Empty for any.
    pub hosts: Vec<HostPattern>,
    /// Empty for any.
    pub methods: Vec<Method>,
    pub access: Access,
    pub permissions: Vec<Permission>,
    pub service: Option<ServiceName>,
    pub use_cases: Vec<UseCase>,
    pub allow_read_only: bool,
    pub site: Option<SiteMode>,
    pub require_headers: Vec<HeaderName>,
    pub redirect_uri_param: Option<ParameterName>,
    pub cost: u64,
    pub on_quota_error: OnQuotaError,
    pub track_usage: bool,
    pub cacheable: bool,
    pub live: bool,
    pub data_type: Option<Term>,
    /// A JSON pointer.
    pub records: String,
    /// Its series of allowed requests, from the first one on.
    pub allowed: OnceLock<IntCounter>,
}

impl Route {
    pub fn profile_kind(&self) -> Option<ProfileKind> {
        self.data_type.as_ref().map(|_| ProfileKind::Historical).or(self.live.then_some(ProfileKind::Live))
    }

    pub fn takes(&self, method: &[u8]) -> bool {
        let named = |wanted: &[u8]| self.methods.iter().any(|own| own.as_bytes().eq_ignore_ascii_case(wanted));
        self.methods.is_empty() || named(method) || method.eq_ignore_ascii_case(b"HEAD") && named(b"GET")
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Segment {
    /// In the spelling that [`path::normalise`] gives.
    Literal(Vec<u8>),
    Parameter(String),
    Rest,
}

/// A path such as `/sites/{site}/files/{*rest}`.
#[derive(Debug, Clone)]
pub struct Template {
    pub text: String,
    pub segments: Vec<Segment>,
    /// The positions of `{org}`, `{workspace}` and `{site}`.
    pub bound: [Option<usize>; 3],
}

const BOUND_NAMES: [&str; 3] = ["org", "workspace", "site"];

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.starts_with('/') || text.len() > 1024 {
            return Err("Expected a path of up to 1024 bytes that starts with `/`.".into());
        }
        let parts = text[1..].split_terminator('/');
        let segments = parts.map(segment).collect::<Result<Vec<_>, _>>()?;
        for (position, segment) in segments.iter().enumerate() {
            match segment {
                Segment::Rest if position + 1 < segments.len() => return Err("`{*rest}` must come last.".into()),
                Segment::Parameter(name) if segments[..position].contains(segment) => {
                    return Err(format!("The parameter `{name}` appears twice."));
                }
                _ => {}
            }
        }
        let bound = BOUND_NAMES.map(|name| segments.iter().position(|found| *found == Segment::Parameter(name.into())));
        Ok(Self { text: text.into(), segments, bound })
    }
}

fn segment(text: &str) -> Result<Segment, String> {
    if let Some(inner) = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        let name = inner.strip_prefix('*').unwrap_or(inner);
        word(name, 64, "_-").map_err(|_| "A parameter's name is letters, digits, `_` and `-`.")?;
        // A near miss of a bound name would look like a tenant check and be none.
        return match BOUND_NAMES.iter().find(|bound| bound.eq_ignore_ascii_case(name)) {
            Some(bound) if *bound != inner => {
                Err(format!("Write `{{{bound}}}` to bind it to the key, or choose another name."))
            }
            _ if name == inner => Ok(Segment::Parameter(name.into())),
            _ => Ok(Segment::Rest),
        };
    }
    if text.contains(['{', '}', '*']) {
        return Err("A parameter is a whole segment: `{name}` for one, or `{*rest}` for the remainder.".into());
    }
    let literal = path::normalise(text.as_bytes()).into_owned();
    if text.contains(['?', '#']) || text.contains(char::is_control) || !path::is_plain_segment(&literal) {
        return Err("A path cannot hold an empty or dot segment, a query, `;`, `\\` or an escaped separator.".into());
    }
    Ok(Segment::Literal(literal))
}

impl crate::model::form::Field for Template {
    fn read(value: &serde_json::Value, issues: &mut crate::model::form::Issues) -> Option<Self> {
        let text = String::read(value, issues)?;
        issues.check(text.parse())
    }

    fn schema() -> utoipa::openapi::Schema {
        crate::model::form::text_schema().pattern(Some("^/")).into()
    }
}
