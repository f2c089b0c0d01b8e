//! The config's `auth` section.

use std::borrow::Cow;
use std::net::IpAddr;

use crate::model::address::AddressEntry;
use crate::model::form::{Int, Issues, NonNull, Nullable, form, text_type};
use crate::model::names::check_identifier;
use crate::model::problem::REQUEST_ID_HEADER;
use crate::policy::addresses::TrustedProxies;
use crate::policy::credential::KeySources;
use crate::policy::overrides::BodyKind;
use crate::policy::route::{HeaderName, ParameterName};
use crate::policy::schemes::Scheme;
use crate::policy::{AuthMode, BruteForceLimits, CorsMode};

/// Response headers that HTTP, Envoy or Keyward acts on.
const RESERVED_HEADERS: [&str; 17] = [
    "cache-control",
    "connection",
    "date",
    "etag",
    "host",
    "idempotent-replayed",
    "keep-alive",
    "location",
    "retry-after",
    "server",
    "set-cookie",
    "transfer-encoding",
    "upgrade",
    "vary",
    "www-authenticate",
    "x-keyward-code",
    "x-rows-returned",
];
const RESERVED_HEADER_PREFIXES: [&str; 5] = [
    "access-control-",
    "content-",
    "grpc-",
    "x-envoy-",
    "x-ratelimit-",
];

text_type! {
    SchemeName, None, |text| check_identifier(text, 64, "-_.")
}
text_type! {
    CookieName, None, |text| check_identifier(text, 128, "-_.")
}

form! {
    /// How callers are identified.
    pub struct AuthSection {
        mode: AuthMode,
        /// The headers that may hold a key, tried in order before `Authorization`.
        headers: Vec<HeaderName>,
        /// What `Authorization` may look like: `bearer`, `basic`, `bare` for the key alone, or any
        /// other scheme's name. `[bearer]` unless given.
        schemes: Vec<SchemeName>,
        /// A query parameter that may hold a key, for clients that cannot set headers.
        query_param: Nullable<ParameterName>,
        /// A cookie that may hold a key. Browsers send it on requests that other sites cause, too.
        cookie: Nullable<CookieName>,
        /// Whether `Referer` may stand in for a missing `Origin` under a key's `allowed_origins`.
        /// True unless given.
        referer_fallback: bool,
        /// Another name for the response header `x-keyward-request`, on the gateway and the REST
        /// API.
        request_id_header: HeaderName,
        /// The proxies whose `X-Forwarded-For` is believed.
        trusted_proxies: Vec<AddressEntry>,
        cors: CorsMode,
        /// The kinds of body in which the upstream honours `_method`. A POST with one that Keyward
        /// has not seen in full must then pass as GET, PUT, PATCH and DELETE too.
        body_overrides: Vec<BodyKind>,
        guessing: BruteForceSection,
    }
}

form! {
    /// Slows an address that tries many unknown keys.
    pub struct BruteForceSection {
        /// Distinct unknown keys in a minute, after which the address is slowed.
        max_unknown_keys: Int<1, 100_000>,
        /// How many of its uncached keys are then looked up each second.
        lookups_per_second: Int<0, 100_000>,
    }
}

impl AuthSection {
    pub fn key_sources(&self, issues: &mut Issues) -> KeySources {
        let headers: Vec<String> = match &self.headers {
            Some(names) => names.iter().map(|name| name.to_ascii_lowercase()).collect(),
            None => vec!["x-api-key".into()],
        };
        if headers.iter().any(|name| name == "authorization") {
            issues.invalid(
                "headers",
                "For a key in `Authorization`, set `schemes` instead.",
            );
        }
        if headers.iter().any(|name| name == "host") {
            issues.invalid("headers", "`Host` cannot hold a key.");
        }
        let schemes = match &self.schemes {
            Some(names) => names.iter().map(|name| Scheme::from_name(name)).collect(),
            None => vec![Scheme::BEARER],
        };
        let sources = KeySources {
            headers,
            schemes,
            query_param: self
                .query_param
                .clone()
                .non_null()
                .map(|name| name.to_string()),
            cookie: self.cookie.clone().non_null().map(|name| name.to_string()),
        };
        if sources.headers.is_empty()
            && sources.schemes.is_empty()
            && sources.query_param.is_none()
            && sources.cookie.is_none()
        {
            issues.invalid(
                "schemes",
                "With no header, scheme, query parameter or cookie, there is no way to send a key.",
            );
        }
        sources
    }

    pub fn request_id_header(&self, issues: &mut Issues) -> Cow<'static, str> {
        let Some(name) = &self.request_id_header else {
            return REQUEST_ID_HEADER.into();
        };
        let name = name.to_ascii_lowercase();
        let has_reserved_prefix = RESERVED_HEADER_PREFIXES
            .iter()
            .any(|prefix| name.starts_with(prefix));
        if has_reserved_prefix || RESERVED_HEADERS.contains(&name.as_str()) {
            issues.invalid(
                "request_id_header",
                "This response header has a meaning already. Choose another name.",
            );
        }
        name.into()
    }

    pub fn trusted_proxies(&self) -> TrustedProxies {
        let entries = self.trusted_proxies.as_deref().unwrap_or_default();
        TrustedProxies::new(entries, read_local_addresses())
    }

    pub fn brute_force_limits(&self) -> BruteForceLimits {
        let absent = BruteForceSection::default();
        let section = self.guessing.as_ref().unwrap_or(&absent);
        BruteForceLimits {
            max_unknown_keys: section.max_unknown_keys.map_or(100, |max| max.0 as usize),
            lookups_per_second: section.lookups_per_second.map_or(5, |rate| rate.0 as u32),
        }
    }
}

/// The addresses of this host's network interfaces, or none if they cannot be listed.
fn read_local_addresses() -> Vec<IpAddr> {
    match if_addrs::get_if_addrs() {
        Ok(interfaces) => interfaces.iter().map(if_addrs::Interface::ip).collect(),
        Err(error) => {
            tracing::debug!(%error, "cannot list this host's network interfaces");
            Vec::new()
        }
    }
}
