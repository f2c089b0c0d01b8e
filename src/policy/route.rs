//! One route of the config.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use prometheus::IntCounter;

use super::template::Template;
use crate::model::form::{choice, text_type};
use crate::model::names::{UseCase, check_identifier};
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
    Method, None, |text| check_identifier(text, 32, "-_")
}
text_type! {
    /// The name of an HTTP header.
    HeaderName, None, |text| check_identifier(text, 128, "-_.")
}
text_type! {
    /// The name of a query parameter.
    ParameterName, None, |text| check_identifier(text, 128, "-_.")
}
text_type! {
    /// What precedes the colon in a service's permissions.
    ServiceName, None, |text| check_identifier(text, 126, "-_./")
}
text_type! {
    /// A host name or address without a port, or `*.` and a domain.
    HostPattern, None, |text| {
        let address = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let named = check_identifier(text.strip_prefix("*.").unwrap_or(text), 253, "-_.").is_ok();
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
    /// At least one must be present, unless the list is empty.
    pub require_any_header: Vec<HeaderName>,
    pub redirect_uri_param: Option<ParameterName>,
    pub cost: u64,
    pub on_quota_error: OnQuotaError,
    pub track_usage: bool,
    pub cacheable: bool,
    pub live: bool,
    pub data_type: Option<Term>,
    /// A JSON pointer.
    pub records: String,
    /// The types of the records inside each record, by their pointers.
    pub nested: BTreeMap<String, String>,
    /// Its series of allowed requests, from the first one on.
    pub allowed: OnceLock<IntCounter>,
}

impl Route {
    pub fn profile_kind(&self) -> Option<ProfileKind> {
        self.data_type
            .as_ref()
            .map(|_| ProfileKind::Historical)
            .or(self.live.then_some(ProfileKind::Live))
    }

    /// The types of a historical route's records, and of those inside them.
    pub fn data_types(&self) -> impl Iterator<Item = &str> {
        self.data_type
            .as_deref()
            .into_iter()
            .chain(self.nested.values().map(String::as_str))
    }

    /// Whether a request is checked, charged and shaped alike under both, so that it cannot matter which it is for.
    pub fn has_same_rules(&self, other: &Self) -> bool {
        // Every field is named, so that a new one has to be judged here.
        let Self {
            template: _,
            hosts: _,
            methods: _,
            allowed: _,
            access,
            permissions,
            service,
            use_cases,
            allow_read_only,
            site,
            require_headers,
            require_any_header,
            redirect_uri_param,
            cost,
            on_quota_error,
            track_usage,
            cacheable,
            live,
            data_type,
            records,
            nested,
        } = self;
        *access == other.access
            && same_items(permissions, &other.permissions)
            && *service == other.service
            && same_items(use_cases, &other.use_cases)
            && *allow_read_only == other.allow_read_only
            && *site == other.site
            && same_items(require_headers, &other.require_headers)
            && same_items(require_any_header, &other.require_any_header)
            && *redirect_uri_param == other.redirect_uri_param
            && *cost == other.cost
            && *on_quota_error == other.on_quota_error
            && *track_usage == other.track_usage
            && *cacheable == other.cacheable
            && *live == other.live
            && *data_type == other.data_type
            && *records == other.records
            && *nested == other.nested
    }

    pub fn takes(&self, method: &[u8]) -> bool {
        let named = |wanted: &[u8]| {
            self.methods
                .iter()
                .any(|own| own.as_bytes().eq_ignore_ascii_case(wanted))
        };
        self.methods.is_empty()
            || named(method)
            || method.eq_ignore_ascii_case(b"HEAD") && named(b"GET")
    }
}

fn same_items<T: PartialEq>(one: &[T], other: &[T]) -> bool {
    one.iter().all(|item| other.contains(item)) && other.iter().all(|item| one.contains(item))
}
