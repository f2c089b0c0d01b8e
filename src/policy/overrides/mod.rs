//! Finds the headers and parameters by which web frameworks let a client replace a request's
//! method, path or host.
//!
//! Keyward cannot know which of them the upstream honours, so this lists every request that the
//! upstream could end up serving. `gateway/overrides` then checks each.

mod body;
mod headers;
mod parameters;
#[cfg(test)]
mod tests;

pub use self::body::{BodyKind, is_worth_reading as is_body_worth_reading};
use self::headers::HeaderKind;
use self::parameters::form_decode;
pub use self::parameters::method_parameters;
use super::request::Request;
use super::{Policy, methods};

/// No honest request names more. The list stops one past this, so that an excess can be noticed.
pub const MAX_METHODS: usize = 4;
/// One more than a route's method may have, so that a longer name still matches no route's.
const MAX_METHOD_CHARS: usize = 33;
/// In one header. Each item costs a copy of the target, so a longer list is not read.
const MAX_ITEMS: usize = 32;
/// Stands for a target that cannot be worked out. It matches no route.
const UNKNOWN_TARGET: &[u8] = b"";

/// Where a request names another method.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum OverrideSource {
    Header(String),
    Query,
    Body,
}

#[derive(Debug, PartialEq, Eq)]
pub struct MethodOverride {
    /// In upper case.
    pub method: String,
    pub source: OverrideSource,
}

/// What one header could turn the request into.
#[derive(Debug, PartialEq, Eq)]
pub struct TargetOverride {
    pub header: String,
    pub host: Vec<u8>,
    /// The path and the query. Empty, which matches no route, if they cannot be worked out.
    pub target: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct RequestOverrides {
    pub methods: Vec<MethodOverride>,
    pub targets: Vec<TargetOverride>,
    /// The body may name a method that could not be read.
    pub has_unread_body: bool,
}

impl RequestOverrides {
    /// Finds the request's overrides, without those that name what the request is anyway. It
    /// allocates nothing for a request that has none, unless its body has to be searched.
    pub fn find(request: &Request<'_>, policy: &Policy) -> Self {
        let mut collector = Collector {
            request,
            policy,
            found: Self::default(),
        };
        for (name, value) in request.headers.iter() {
            if let Some(kind) = HeaderKind::from_name(name) {
                collector.add_header(&String::from_utf8_lossy(name), kind, value.trim_ascii());
            }
        }
        for value in method_parameters(request.query()) {
            collector.add_parameter(&form_decode(value), &OverrideSource::Query);
        }
        if request.method.eq_ignore_ascii_case(b"POST") {
            let body = body::scan(request, &policy.body_overrides);
            collector.found.has_unread_body = body.is_unread;
            for value in body.values {
                collector.add_parameter(&value, &OverrideSource::Body);
            }
        }
        collector.found
    }

    pub fn is_empty(&self) -> bool {
        self.methods.is_empty() && self.targets.is_empty() && !self.has_unread_body
    }
}

/// Gathers the overrides of one request.
struct Collector<'a> {
    request: &'a Request<'a>,
    policy: &'a Policy,
    found: RequestOverrides,
}

impl Collector<'_> {
    fn add_header(&mut self, name: &str, kind: HeaderKind, value: &[u8]) {
        let request = self.request;
        if kind.is_list() && headers::list_items(value).nth(MAX_ITEMS).is_some() {
            self.add_target_if_changed(name, request.host, UNKNOWN_TARGET);
            return;
        }
        match kind {
            HeaderKind::Method => {
                for method in method_names(&String::from_utf8_lossy(value)) {
                    self.add_method(method, &OverrideSource::Header(name.into()));
                }
            }
            HeaderKind::Target => self.add_url(name, value),
            HeaderKind::Prefix => {
                for prefix in headers::list_items(value) {
                    let rest = headers::strip_path_prefix(request.target, prefix);
                    let target = rest.as_deref().unwrap_or(UNKNOWN_TARGET);
                    self.add_target_if_changed(name, request.host, target);
                }
            }
            HeaderKind::Host => {
                for host in headers::list_items(value) {
                    self.add_target_if_changed(name, host, request.target);
                }
            }
            HeaderKind::Forwarded => {
                for host in headers::list_items(value).filter_map(headers::forwarded_host) {
                    self.add_target_if_changed(name, &host, request.target);
                }
            }
        }
    }

    fn add_url(&mut self, header: &str, url: &[u8]) {
        let (host, mut target) = headers::split_url(url);
        let host = host.unwrap_or(self.request.host);
        // Envoy joins the copies of a header with commas, and upstreams differ on which one counts.
        if url.contains(&b',') && target != self.request.target {
            target = UNKNOWN_TARGET;
        }
        // A header that only repeats the target would still take a key in the query upstream.
        if self.is_changed(host, target) || has_key_in_query(target, self.policy) {
            self.add_target(header, host, target);
        }
    }

    fn is_changed(&self, host: &[u8], target: &[u8]) -> bool {
        let is_host_changed = host != self.request.host && self.policy.routes.has_host_routes();
        is_host_changed || target != self.request.target
    }

    fn add_target_if_changed(&mut self, header: &str, host: &[u8], target: &[u8]) {
        if self.is_changed(host, target) {
            self.add_target(header, host, target);
        }
    }

    fn add_target(&mut self, header: &str, host: &[u8], target: &[u8]) {
        self.found.targets.push(TargetOverride {
            header: header.into(),
            host: host.into(),
            target: target.into(),
        });
    }

    /// `_method=card` may be the API's own parameter, so only a word that is a method counts.
    fn add_parameter(&mut self, value: &str, source: &OverrideSource) {
        for method in method_names(value) {
            if methods::is_known(&method) || self.policy.routes.lists_method(&method) {
                self.add_method(method, source);
            }
        }
    }

    fn add_method(&mut self, method: String, source: &OverrideSource) {
        let methods = &mut self.found.methods;
        if method.as_bytes() == self.request.method || methods.len() > MAX_METHODS {
            return;
        }
        let found = MethodOverride {
            method,
            source: source.clone(),
        };
        if !methods.contains(&found) {
            methods.push(found);
        }
    }
}

/// Whether the target's query has a value for the parameter that keys are sent in.
pub fn has_key_in_query(target: &[u8], policy: &Policy) -> bool {
    let request = Request {
        target,
        ..Request::default()
    };
    policy.key_sources.in_query(&request).is_some()
}

/// Splits a value into the words that could be methods, in upper case.
fn method_names(value: &str) -> Vec<String> {
    let is_separator = |letter: char| !letter.is_ascii_alphanumeric() && !"-_".contains(letter);
    // Upper-casing comes first, since it turns `poſt` into `POST` in most languages.
    value
        .to_uppercase()
        .split(is_separator)
        .filter(|word| !word.is_empty())
        .map(|word| word.chars().take(MAX_METHOD_CHARS).collect())
        .collect()
}
