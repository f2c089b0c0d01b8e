//! Finds the headers and parameters by which web frameworks let a client replace a request's method, path or host.

mod body;

use percent_encoding::percent_decode;

pub use self::body::BodyKind;
use super::request::{Request, is_spelling_of, strip_prefix_ignoring_case};
use super::{Policy, methods};

#[derive(Clone, Copy, PartialEq)]
enum HeaderKind {
    Method,
    /// The path and the query.
    Target,
    /// Names a start of the path, which the upstream then cuts off.
    Prefix,
    Host,
    /// RFC 7239's header, with the host in a parameter.
    ForwardedHost,
}

const HEADERS: [(&str, HeaderKind); 17] = [
    // Express, Rails, Symfony, Laravel, ASP.NET, WordPress, OData and Google's APIs.
    ("x-http-method-override", HeaderKind::Method),
    ("x-http-method", HeaderKind::Method),
    ("x-method-override", HeaderKind::Method),
    // Whatever was written for IIS or for a rewriting proxy.
    ("x-original-url", HeaderKind::Target),
    ("x-original-uri", HeaderKind::Target),
    ("x-rewrite-url", HeaderKind::Target),
    ("x-forwarded-uri", HeaderKind::Target),
    ("x-forwarded-path", HeaderKind::Target),
    // Next.js and Astro.
    ("x-matched-path", HeaderKind::Target),
    ("x-invoke-path", HeaderKind::Target),
    ("x-astro-path", HeaderKind::Target),
    // WSGI servers.
    ("path-info", HeaderKind::Target),
    ("script-name", HeaderKind::Prefix),
    ("x-script-name", HeaderKind::Prefix),
    ("x-forwarded-prefix", HeaderKind::Prefix),
    ("x-forwarded-host", HeaderKind::Host),
    ("forwarded", HeaderKind::ForwardedHost),
];

/// Any mark may stand for the first one: PHP reads `.method` as `_method`, and Google's APIs have `$httpMethod`.
const PARAMETERS: [&str; 5] = [
    "_method",
    "_httpmethod",
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];
/// No honest request names more. The list stops one past this.
pub const MAX_METHODS: usize = 4;
/// In one header. A longer list is removed unread.
const MAX_ITEMS: usize = 32;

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
    /// Empty, which matches no route, if there is no telling.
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
    /// Leaves out those that name what the request is anyway. It allocates nothing for a request that has none.
    pub fn of(request: &Request<'_>, policy: &Policy) -> Self {
        let mut found = Self::default();
        for (name, value) in request.headers.iter() {
            let Some((_, kind)) = HEADERS
                .iter()
                .find(|(known, _)| is_spelling_of(name, known))
            else {
                continue;
            };
            found.add_header(
                request,
                policy,
                &String::from_utf8_lossy(name),
                *kind,
                value.trim_ascii(),
            );
        }
        for value in method_parameters(request.query()) {
            found.add_parameter(request, policy, &decoded(value), &OverrideSource::Query);
        }
        if request.method.eq_ignore_ascii_case(b"POST") {
            let body = body::scan(request, &policy.body_overrides);
            found.has_unread_body = body.is_unread;
            for value in body.values {
                found.add_parameter(request, policy, &value, &OverrideSource::Body);
            }
        }
        found
    }

    pub fn is_empty(&self) -> bool {
        self.methods.is_empty() && self.targets.is_empty() && !self.has_unread_body
    }

    fn add_header(
        &mut self,
        request: &Request<'_>,
        policy: &Policy,
        name: &str,
        kind: HeaderKind,
        value: &[u8],
    ) {
        let mut add_target = |host: &[u8], target: &[u8]| {
            let same_host = host == request.host || !policy.routes.has_host_routes();
            if !same_host
                || target != request.target
                || kind == HeaderKind::Target && holds_key(target, policy)
            {
                self.targets.push(TargetOverride {
                    header: name.into(),
                    host: host.into(),
                    target: target.into(),
                });
            }
        };
        let items = || {
            value
                .split(|byte| b",;".contains(byte))
                .map(<[u8]>::trim_ascii)
                .filter(|item| !item.is_empty())
        };
        match kind {
            HeaderKind::Method => {
                for method in method_names(&String::from_utf8_lossy(value)) {
                    self.add_method(request, method, &OverrideSource::Header(name.into()));
                }
            }
            HeaderKind::Target => {
                let (host, target) = split_url(value);
                // Envoy joins the copies of a header with commas, and upstreams differ on which one counts.
                let is_joined = value.contains(&b',') && target != request.target;
                add_target(
                    host.unwrap_or(request.host),
                    if is_joined { b"" } else { target },
                );
            }
            // Each item would cost a copy of the target.
            HeaderKind::Prefix | HeaderKind::Host | HeaderKind::ForwardedHost
                if items().nth(MAX_ITEMS).is_some() =>
            {
                add_target(request.host, b"");
            }
            HeaderKind::Prefix => {
                for prefix in items() {
                    add_target(request.host, &without_prefix(request.target, prefix));
                }
            }
            HeaderKind::Host => items().for_each(|host| add_target(host, request.target)),
            HeaderKind::ForwardedHost => {
                for host in items().filter_map(|item| strip_prefix_ignoring_case(item, b"host=")) {
                    let unquoted: Vec<u8> = host
                        .iter()
                        .copied()
                        .filter(|byte| !b"\"\\".contains(byte))
                        .collect();
                    add_target(&unquoted, request.target);
                }
            }
        }
    }

    /// `_method=card` may be the API's own parameter, so only a word that is a method counts.
    fn add_parameter(
        &mut self,
        request: &Request<'_>,
        policy: &Policy,
        value: &str,
        source: &OverrideSource,
    ) {
        for method in method_names(value) {
            if methods::is_known(&method) || policy.routes.lists_method(&method) {
                self.add_method(request, method, source);
            }
        }
    }

    fn add_method(&mut self, request: &Request<'_>, method: String, source: &OverrideSource) {
        let found = MethodOverride {
            method,
            source: source.clone(),
        };
        if found.method.as_bytes() != request.method
            && self.methods.len() <= MAX_METHODS
            && !self.methods.contains(&found)
        {
            self.methods.push(found);
        }
    }
}

pub fn holds_key(target: &[u8], policy: &Policy) -> bool {
    policy
        .key_sources
        .in_query(&Request {
            target,
            ..Request::default()
        })
        .is_some()
}

/// Upper-casing comes first, since it turns `poſt` into `POST` in most languages.
fn method_names(value: &str) -> Vec<String> {
    let upper = value.to_uppercase();
    let words =
        upper.split(|letter: char| !letter.is_ascii_alphanumeric() && !"-_".contains(letter));
    words
        .filter(|word| !word.is_empty())
        .map(|word| word.chars().take(33).collect())
        .collect()
}

fn decoded(text: &[u8]) -> String {
    percent_decode(text).decode_utf8_lossy().replace('+', " ")
}

fn is_method_parameter(name: &str) -> bool {
    // PHP drops the spaces before a name and all from a NUL on. Rails and Express read `_method[]` as `_method`.
    let name = name
        .trim_start_matches(' ')
        .split('\0')
        .next()
        .unwrap_or_default();
    // Decoders drop a byte-order mark, and `URLSearchParams` a question mark.
    let name = name.trim_start_matches('\u{feff}');
    let plain = name
        .match_indices('[')
        .find(|(at, _)| *at > 0)
        .map_or(name, |(at, _)| &name[..at]);
    [
        plain,
        name.trim_matches(['[', ']']),
        plain.trim_start_matches('?'),
    ]
    .iter()
    .any(|name| {
        PARAMETERS
            .iter()
            .any(|known| is_spelling_of(name.as_bytes(), known))
    })
}

/// The still encoded value of each parameter of a query or a form that may name a method. Some servers split at `;`.
pub fn method_parameters(pairs: &[u8]) -> impl Iterator<Item = &[u8]> {
    pairs.split(|byte| b"&;".contains(byte)).filter_map(|pair| {
        let (name, value) = pair.split_at(pair.iter().position(|byte| *byte == b'=')?);
        let may_be = name.contains(&b'%')
            || name
                .windows(6)
                .any(|part| part.eq_ignore_ascii_case(b"method"));
        (may_be && is_method_parameter(&decoded(name))).then_some(&value[1..])
    })
}

/// The host, if the URL is absolute, and the rest.
fn split_url(url: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let rest = strip_prefix_ignoring_case(url, b"https://")
        .or_else(|| strip_prefix_ignoring_case(url, b"http://"));
    let Some(rest) = rest else { return (None, url) };
    let (host, target) = rest.split_at(
        rest.iter()
            .position(|byte| b"/\\?#@".contains(byte))
            .unwrap_or(rest.len()),
    );
    (Some(host), target)
}

/// What is left to route by once the upstream has cut the prefix off, which some do after decoding both.
fn without_prefix(target: &[u8], prefix: &[u8]) -> Vec<u8> {
    let prefix = prefix.strip_suffix(b"/").unwrap_or(prefix);
    match strip_prefix_ignoring_case(target, prefix) {
        Some(rest) if rest.starts_with(b"/") => rest.into(),
        Some(rest) => [b"/", rest].concat(),
        None if decoded(target)
            .to_lowercase()
            .starts_with(&decoded(prefix).to_lowercase()) =>
        {
            Vec::new()
        }
        None => target.into(),
    }
}

#[cfg(test)]
mod tests;
