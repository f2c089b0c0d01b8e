//! One route of the config: what it matches, and the rules for its requests.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::sync::{Arc, OnceLock};

use prometheus::IntCounter;

use super::limit::RouteLimit;
use super::meter::Meter;
use super::template::Template;
use crate::model::form::{choice, text_type};
use crate::model::names::{UseCase, check_identifier};
use crate::model::permission::Permission;
use crate::model::profile::{ProfileKind, TypeOrField};

choice! {
    /// `public` needs nothing. `session` is for the upstream's own login, and refuses keys.
    Access { Key = "key", Public = "public", Session = "session", }
}
choice! {
    /// `require` takes a key and `X-Site-Id`, `none` takes the site id as the bearer token, and
    /// `tag` takes either.
    SiteMode { Require = "require", None = "none", Tag = "tag", }
}
choice! {
    /// When Redis is away, `open` falls back to this replica's own counters and `closed` answers
    /// 503.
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
    HostPattern, None, check_host_pattern
}

fn check_host_pattern(text: &str) -> Result<&str, String> {
    let domain = text.strip_prefix("*.").unwrap_or(text);
    let is_domain = check_identifier(domain, 253, "-_.").is_ok();
    let is_ipv6 = text
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .is_some_and(|address| address.parse::<Ipv6Addr>().is_ok());
    if !is_domain && !is_ipv6 {
        let reason =
            "Expected a host without a scheme or port, such as api.example.com or *.example.com.";
        return Err(reason.into());
    }
    Ok(text.trim_end_matches('.'))
}

/// `RouteSection` in `config/routes.rs` describes each rule.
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
    pub meter: Option<Arc<Meter>>,
    /// Those that it names, and then its own.
    pub limits: Vec<Arc<RouteLimit>>,
    pub on_quota_error: OnQuotaError,
    pub track_usage: bool,
    pub cacheable: bool,
    pub live: bool,
    pub data_type: Option<TypeOrField>,
    /// A JSON pointer to the records in a response.
    pub records: String,
    /// The types of the records inside each record, by their pointers.
    pub nested: BTreeMap<String, String>,
    /// The route's metric of allowed requests. The first such request sets it, which spares the
    /// rest a look-up by labels.
    pub allowed_counter: OnceLock<IntCounter>,
}

impl Route {
    /// The kind of data profile that shapes the route's responses, if any does.
    pub fn profile_kind(&self) -> Option<ProfileKind> {
        if self.data_type.is_some() {
            Some(ProfileKind::Historical)
        } else if self.live {
            Some(ProfileKind::Live)
        } else {
            None
        }
    }

    pub fn meter_name(&self) -> Option<&str> {
        self.meter.as_ref().map(|meter| &*meter.name)
    }

    /// What a request adds to the bill if it succeeds. A live stream's minutes come on top.
    pub fn billable_units(&self) -> u64 {
        match (self.track_usage, self.live) {
            (false, _) => 0,
            (true, true) => 1,
            (true, false) => self.cost,
        }
    }

    /// The types of a historical route's records, and of those inside them.
    pub fn data_types(&self) -> impl Iterator<Item = &str> {
        self.data_type
            .as_deref()
            .into_iter()
            .chain(self.nested.values().map(String::as_str))
    }

    /// Whether a request is checked, charged and shaped alike under both routes, so that it cannot
    /// matter which of them the upstream serves.
    pub fn has_same_rules(&self, other: &Self) -> bool {
        // Every field is named, so that a new one does not compile until it is considered here.
        let Self {
            template: _,
            hosts: _,
            methods: _,
            allowed_counter: _,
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
            meter: _,
            limits,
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
            && self.meter_name() == other.meter_name()
            && has_each_limit(limits, &other.limits)
            && has_each_limit(&other.limits, limits)
            && *on_quota_error == other.on_quota_error
            && *track_usage == other.track_usage
            && *cacheable == other.cacheable
            && *live == other.live
            && *data_type == other.data_type
            && *records == other.records
            && *nested == other.nested
    }

    /// Whether the route matches this method. `GET` covers `HEAD`.
    pub fn matches_method(&self, method: &[u8]) -> bool {
        let is_listed = |wanted: &[u8]| {
            self.methods
                .iter()
                .any(|listed| listed.as_bytes().eq_ignore_ascii_case(wanted))
        };
        if self.methods.is_empty() || is_listed(method) {
            return true;
        }
        method.eq_ignore_ascii_case(b"HEAD") && is_listed(b"GET")
    }
}

pub fn same_items<T: PartialEq>(one: &[T], other: &[T]) -> bool {
    one.iter().all(|item| other.contains(item)) && other.iter().all(|item| one.contains(item))
}

fn has_each_limit(own: &[Arc<RouteLimit>], others: &[Arc<RouteLimit>]) -> bool {
    others
        .iter()
        .all(|other| own.iter().any(|limit| limit.id == other.id))
}
