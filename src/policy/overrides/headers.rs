//! The headers that override a part of a request, and how their values are read.

use super::parameters::form_decode;
use crate::policy::request::{is_spelling_of, strip_prefix_ignoring_case};

/// What a header replaces.
#[derive(Clone, Copy)]
pub enum HeaderKind {
    Method,
    /// The path and the query, or the host too if the value is an absolute URL.
    Target,
    /// Names a start of the path, which the upstream then cuts off.
    Prefix,
    Host,
    /// RFC 7239's header, with the host in a parameter.
    Forwarded,
}

const HEADERS: [(&str, HeaderKind); 17] = [
    // Express, Rails, Symfony, Laravel, ASP.NET, WordPress, OData and Google's APIs.
    ("x-http-method-override", HeaderKind::Method),
    ("x-http-method", HeaderKind::Method),
    ("x-method-override", HeaderKind::Method),
    // Applications that were written for IIS or for a rewriting proxy.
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
    ("forwarded", HeaderKind::Forwarded),
];

impl HeaderKind {
    /// Recognises the name in any spelling that an upstream could take for it.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        // Every header of every request comes here, and its last letter rules out nearly all.
        let last = name.last()?.to_ascii_lowercase();
        HEADERS
            .iter()
            .find(|(known, _)| {
                known.as_bytes().last() == Some(&last) && is_spelling_of(name, known)
            })
            .map(|(_, kind)| *kind)
    }

    /// Whether the value is read with [`list_items`].
    pub fn is_list(self) -> bool {
        matches!(self, Self::Prefix | Self::Host | Self::Forwarded)
    }
}

pub fn list_items(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value
        .split(|byte| b",;".contains(byte))
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}

/// The host without quotes, if this item of `Forwarded` is a `host=`.
pub fn forwarded_host(item: &[u8]) -> Option<Vec<u8>> {
    let host = strip_prefix_ignoring_case(item, b"host=")?;
    let unquoted = host.iter().filter(|byte| !b"\"\\".contains(byte));
    Some(unquoted.copied().collect())
}

/// Splits a URL into its host, if it is absolute, and the rest.
pub fn split_url(url: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let rest = strip_prefix_ignoring_case(url, b"https://")
        .or_else(|| strip_prefix_ignoring_case(url, b"http://"));
    let Some(rest) = rest else { return (None, url) };
    let host_end = rest
        .iter()
        .position(|byte| b"/\\?#@".contains(byte))
        .unwrap_or(rest.len());
    let (host, target) = rest.split_at(host_end);
    (Some(host), target)
}

/// What is left to route by once the upstream has cut the prefix off.
///
/// `None` if the prefix matches only after both are decoded, as some upstreams do first.
pub fn strip_path_prefix(target: &[u8], prefix: &[u8]) -> Option<Vec<u8>> {
    let prefix = prefix.strip_suffix(b"/").unwrap_or(prefix);
    if let Some(rest) = strip_prefix_ignoring_case(target, prefix) {
        if rest.starts_with(b"/") {
            return Some(rest.into());
        }
        return Some([b"/", rest].concat());
    }
    let decoded_prefix = form_decode(prefix).to_lowercase();
    if form_decode(target)
        .to_lowercase()
        .starts_with(&decoded_prefix)
    {
        return None;
    }
    Some(target.into())
}
