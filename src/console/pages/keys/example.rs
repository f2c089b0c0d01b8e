//! A `curl` command that the gateway's own checks let through, or the reason why there is none.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use crate::console::request::PageRequest;
use crate::console::view::url_encode;
use crate::gateway::Methods;
use crate::manage::{CallableRoute, IssuedKey, KeyRoutes, KeyView};
use crate::model::form::Input;
use crate::model::key::KeyStatus;
use crate::policy::credential::KeySources;
use crate::policy::route::Route;
use crate::policy::schemes::Scheme;
use crate::policy::template::Segment;

const MAX_TRIED_ROUTES: usize = 12;
const PLACEHOLDER_URL: &str = "https://api.example.com";

pub enum Example {
    Command(String),
    /// Why there is none.
    Missing(String),
}

/// A GET, without its key.
struct ExampleRequest {
    /// With its query, if it has one.
    path: String,
    headers: BTreeMap<String, String>,
    /// Set if the route takes only certain hosts.
    host: Option<String>,
}

pub async fn find(request: &PageRequest, issued: &IssuedKey, routes: &KeyRoutes<'_>) -> Example {
    let key = &issued.view;
    if key.status != KeyStatus::Active {
        return Example::Missing(format!("This key is {}.", key.status));
    }
    let mut reason = if routes.callable.is_empty() {
        "This key can call no route.".to_owned()
    } else {
        "None of this key's routes takes GET, and any other request could change data.".to_owned()
    };
    let place = KeyPlace::new(&request.policy.key_sources, &issued.key);
    for callable in candidates(routes) {
        let example = ExampleRequest::new(request, key, routes, callable);
        if let KeyPlace::Header { name, .. } = &place
            && example.headers.contains_key(*name)
        {
            reason = format!("Its routes need `{name}` for the upstream.");
            continue;
        }
        match example.refusal(request, key, callable.route).await {
            None => return Example::Command(example.to_curl(request, &issued.key)),
            Some(refusal) => reason = refusal,
        }
    }
    Example::Missing(reason)
}

/// Those that need the least made up come first, and among them those that ask for a permission, as
/// the most telling.
fn candidates<'r, 'p>(routes: &'r KeyRoutes<'p>) -> Vec<&'r CallableRoute<'p>> {
    let callable = routes.callable.iter();
    let mut found: Vec<_> = callable
        .filter(|callable| callable.route.matches_method(b"GET"))
        .filter(|callable| callable.methods != Methods::WritesOnly)
        .collect();
    found.sort_by_key(|callable| {
        let route = callable.route;
        let needs_more = route.site.is_some()
            || route.template.binds("site")
            || !route.require_headers.is_empty()
            || !route.require_any_header.is_empty();
        let mut segments = route.template.segments.iter();
        let needs_id =
            segments.any(|segment| matches!(segment, Segment::Parameter(own) if !own.is_bound));
        (
            route.live,
            needs_more,
            needs_id,
            route.permissions.is_empty(),
        )
    });
    found.truncate(MAX_TRIED_ROUTES);
    found
}

impl ExampleRequest {
    fn new(
        request: &PageRequest,
        key: &KeyView,
        routes: &KeyRoutes<'_>,
        callable: &CallableRoute<'_>,
    ) -> Self {
        let route = callable.route;
        let site = callable.granted_site.as_deref().or(routes.site.as_deref());
        let bound = [
            ("org", Some(&*routes.org)),
            ("workspace", Some(request.slug())),
            ("site", site),
        ];
        let mut path = fill_template(route, &bound);
        if let Some(name) = &route.redirect_uri_param
            && let Some(uri) = key.settings.redirect_uris.first()
        {
            path += &format!("?{name}={}", url_encode(uri));
        }

        let mut headers = BTreeMap::new();
        for name in route
            .require_headers
            .iter()
            .chain(route.require_any_header.first())
        {
            headers.insert(name.to_ascii_lowercase(), "example".into());
        }
        if let Some(origin) = example_origin(key) {
            headers.insert("origin".into(), origin);
        }
        if route.site.is_some()
            && let Some(site) = site
        {
            headers.insert("x-site-id".into(), site.into());
        }
        Self {
            path,
            headers,
            host: example_host(route, gateway_host(request)),
        }
    }

    /// Why the gateway would not let it through to `route`, from the key's first address.
    async fn refusal(&self, request: &PageRequest, key: &KeyView, route: &Route) -> Option<String> {
        let first_block = key.settings.allowed_ips.first();
        let question = json!({
            "key_id": key.id,
            "path": self.path,
            "headers": self.headers,
            "host": self.host.as_deref().or(gateway_host(request)),
            "ip": first_block.and_then(|block| block.split('/').next()),
        });
        let input = Input::read(&question);
        let explanation = match request.call.explain(request.slug(), input).await {
            Ok(explanation) => explanation,
            Err(problem) => return Some(problem.reason.to_string()),
        };
        if !explanation.allowed {
            return Some(explanation.reason.unwrap_or_default());
        }
        if explanation.route.as_ref() != Some(&route.template.text) {
            return Some("Another route would take the request.".into());
        }
        None
    }

    fn to_curl(&self, request: &PageRequest, secret: &str) -> String {
        let policy = &request.policy;
        let base = policy
            .gateway_url
            .as_ref()
            .map_or(PLACEHOLDER_URL, |url| url.as_str());
        let mut url = format!("{}{}", base.trim_end_matches('/'), self.path);
        // Without `-g`, curl takes brackets for a range of URLs.
        let flags = if self.path.contains(['[', ']']) {
            "-i -g"
        } else {
            "-i"
        };
        let mut headers = Vec::new();
        match KeyPlace::new(&policy.key_sources, secret) {
            KeyPlace::Header { name, value } => headers.push((name.to_owned(), value)),
            KeyPlace::Query { name } => {
                let separator = if self.path.contains('?') { '&' } else { '?' };
                url += &format!("{separator}{name}={secret}");
            }
        }
        headers.extend(self.host.clone().map(|host| ("host".into(), host)));
        headers.extend(self.headers.clone());

        let mut command = format!("curl {flags} {}", shell_quote(&url));
        for (name, value) in headers {
            command += &format!(" -H {}", shell_quote(&format!("{name}: {value}")));
        }
        command
    }
}

fn gateway_host(request: &PageRequest) -> Option<&str> {
    request.policy.gateway_url.as_ref()?.host_str()
}

/// One of the route's hosts, unless it takes any or lists the gateway's own.
fn example_host(route: &Route, gateway_host: Option<&str>) -> Option<String> {
    if route.hosts.iter().any(|host| Some(&**host) == gateway_host) {
        return None;
    }
    Some(route.hosts.first()?.replacen('*', "api", 1))
}

/// `bound` has the values of the tenant's parameters. Any other parameter is `1`.
fn fill_template(route: &Route, bound: &[(&str, Option<&str>)]) -> String {
    let mut segments = Vec::new();
    for segment in &route.template.segments {
        let text = String::from_utf8_lossy(segment.fixed_text());
        match segment {
            Segment::Literal(_) => segments.push(text.into_owned()),
            Segment::Parameter(parameter) => {
                let found = bound.iter().find(|(name, _)| *name == parameter.name);
                let value = found.and_then(|(_, value)| *value).unwrap_or("1");
                segments.push(format!("{value}{text}"));
            }
            Segment::Rest => {}
        }
    }
    format!("/{}", segments.join("/"))
}

fn shell_quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// An origin that the key's first entry matches, if the key is limited to some.
fn example_origin(key: &KeyView) -> Option<String> {
    let origin = key
        .settings
        .allowed_origins
        .first()?
        .replacen('*', "app", 1);
    if origin.contains("://") {
        return Some(origin);
    }
    Some(format!("https://{origin}"))
}

/// The first place in which the config looks for a key.
pub enum KeyPlace<'a> {
    Header { name: &'a str, value: String },
    Query { name: &'a str },
}

impl<'a> KeyPlace<'a> {
    pub fn new(sources: &'a KeySources, key: &str) -> Self {
        let header = |name, value| Self::Header { name, value };
        if let Some(name) = sources.headers.first() {
            return header(name.as_str(), key.into());
        }
        if let Some(scheme) = sources.schemes.first() {
            let value = match scheme {
                Scheme::Named(name) => format!("{name} {key}"),
                Scheme::Basic => format!("Basic {}", STANDARD.encode(format!("{key}:"))),
                Scheme::Bare => key.into(),
            };
            return header("authorization", value);
        }
        if let Some(name) = &sources.query_param {
            return Self::Query { name };
        }
        let cookie = sources.cookie.as_deref().unwrap_or_default();
        header("cookie", format!("{cookie}={key}"))
    }
}
