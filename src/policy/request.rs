//! A request as the gateway sees it. Everything that a client controls is bytes, since it need not
//! be UTF-8.

use std::borrow::Cow;
use std::net::IpAddr;

use percent_encoding::percent_decode;

use crate::model::proxy::{ProxyLink, StreamId};

#[derive(Debug, Default, Clone)]
pub struct Request<'a> {
    pub method: &'a [u8],
    pub host: &'a [u8],
    /// The path and the query.
    pub target: &'a [u8],
    pub headers: Headers<'a>,
    /// As much of the body as Envoy is set to send along, which is usually nothing.
    pub body: &'a [u8],
    /// The proxy says that `body` is all there is.
    pub is_body_whole: bool,
    pub peer: Option<IpAddr>,
    /// By the proxy's clock, since 1970.
    pub started_at_micros: i64,
    pub proxy: ProxyFeatures,
    /// The connection on which the proxy asks, unless it is this process.
    pub link: Option<&'a ProxyLink>,
    /// Many other checks are waiting for the core that decides this one.
    pub is_backlogged: bool,
}

/// What the Envoy config declares through context extensions, which a client cannot set.
#[derive(Debug, Default, Clone, Copy)]
pub struct ProxyFeatures {
    /// The rate limit filters are installed.
    pub rate_limit_filters: bool,
    /// The ext_proc filter that shapes responses is installed.
    pub shaping: bool,
    /// So are those that read a meter.
    pub metering: bool,
    /// The access log for slots is installed.
    pub slot_log: bool,
    /// The last `X-Forwarded-For` entry is Envoy's own.
    pub appends_forwarded_for: bool,
}

#[derive(Debug, Default, Clone)]
pub struct Headers<'a>(Vec<(&'a [u8], &'a [u8])>);

impl<'a> FromIterator<(&'a [u8], &'a [u8])> for Headers<'a> {
    fn from_iter<I: IntoIterator<Item = (&'a [u8], &'a [u8])>>(headers: I) -> Self {
        Self(headers.into_iter().collect())
    }
}

impl<'a> Headers<'a> {
    /// The header's value. Copies are joined by commas, so both of Envoy's encodings read alike.
    pub fn get(&self, name: &str) -> Option<Cow<'a, [u8]>> {
        let mut copies = self
            .0
            .iter()
            .filter(|(found, _)| found.eq_ignore_ascii_case(name.as_bytes()));
        let mut joined = Cow::Borrowed(copies.next()?.1);
        for (_, value) in copies {
            joined.to_mut().push(b',');
            joined.to_mut().extend_from_slice(value);
        }
        Some(joined)
    }

    /// As [`Self::get`], but a header that holds nothing counts as absent.
    pub fn non_empty(&self, name: &str) -> Option<Cow<'a, [u8]>> {
        self.get(name)
            .filter(|value| value.iter().any(|byte| !b", \t".contains(byte)))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.0.iter().copied()
    }

    pub fn names(&self) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().map(|(name, _)| *name)
    }
}

/// Whether an upstream could take one name for the other. CGI and the servers modelled on it ignore
/// case, and read all punctuation as `_`.
pub fn is_spelling_of(sent: &[u8], known: &str) -> bool {
    let is_alike = |(sent, known): (&u8, u8)| {
        let are_both_punctuation = !sent.is_ascii_alphanumeric() && !known.is_ascii_alphanumeric();
        sent.eq_ignore_ascii_case(&known) || are_both_punctuation
    };
    sent.len() == known.len() && sent.iter().zip(known.bytes()).all(is_alike)
}

pub fn is_read_method(method: &[u8]) -> bool {
    matches!(method, b"GET" | b"HEAD" | b"OPTIONS")
}

impl<'a> Request<'a> {
    /// The path, and the query if there is a `?`.
    fn split_target(&self) -> (&'a [u8], Option<&'a [u8]>) {
        match self.target.iter().position(|byte| *byte == b'?') {
            Some(mark) => (&self.target[..mark], Some(&self.target[mark + 1..])),
            None => (self.target, None),
        }
    }

    pub fn path(&self) -> &'a [u8] {
        self.split_target().0
    }

    pub fn query(&self) -> &'a [u8] {
        self.split_target().1.unwrap_or_default()
    }

    /// The query's `name=value` pairs.
    fn pairs(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (_, query) = self.split_target();
        query
            .into_iter()
            .flat_map(|query| query.split(|byte| *byte == b'&'))
    }

    /// The still encoded value of each query parameter of this name, however the name is encoded.
    pub fn parameters(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.pairs()
            .filter_map(move |pair| value_if_named(pair, name))
    }

    /// Whether an upstream that also splits a query at `;` would find the parameter somewhere else
    /// too.
    pub fn has_parameter_after_semicolon(&self, name: &str) -> bool {
        let mut hidden = self
            .pairs()
            .flat_map(|pair| pair.split(|byte| *byte == b';').skip(1));
        hidden.any(|pair| value_if_named(pair, name).is_some())
    }

    /// The target without one parameter, and otherwise byte for byte. `None` if the parameter is
    /// absent.
    pub fn target_without(&self, name: &str) -> Option<Vec<u8>> {
        self.parameters(name).next()?;
        Some(self.target_keeping(|pair| value_if_named(pair, name).is_none()))
    }

    /// The target with only some of its `name=value` pairs, each byte for byte.
    pub fn target_keeping(&self, keeps: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let mut target = self.path().to_vec();
        for (index, pair) in self.pairs().filter(|pair| keeps(pair)).enumerate() {
            target.push(if index == 0 { b'?' } else { b'&' });
            target.extend_from_slice(pair);
        }
        target
    }

    /// Whether the content type is gRPC or gRPC-Web. Any client can claim that, so this must never
    /// grant access.
    pub fn is_grpc(&self) -> bool {
        let content_type = self.headers.get("content-type").unwrap_or_default();
        strip_prefix_ignoring_case(&content_type, b"application/grpc").is_some()
    }

    pub fn is_upgrade(&self) -> bool {
        self.headers.get("upgrade").is_some() || self.method == b"CONNECT"
    }

    pub fn stream_id(&self) -> StreamId {
        let x_request_id = self.headers.get("x-request-id").unwrap_or_default();
        StreamId::new(self.started_at_micros, &x_request_id)
    }

    /// Whether it is a preflight that announces no body, as a browser's never does.
    pub fn is_bare_preflight(&self) -> bool {
        let has = |name| {
            self.headers
                .non_empty(name)
                .is_some_and(|value| *value != *b"0")
        };
        self.preflight_method().is_some()
            && !["content-type", "content-length", "transfer-encoding"]
                .into_iter()
                .any(has)
    }

    /// The method that a CORS preflight asks about, if this is one.
    pub fn preflight_method(&self) -> Option<Cow<'a, [u8]>> {
        if self.method != b"OPTIONS" {
            return None;
        }
        self.headers
            .non_empty("origin")
            .and(self.headers.non_empty("access-control-request-method"))
    }
}

pub(super) fn strip_prefix_ignoring_case<'a>(text: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

fn value_if_named<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut parts = pair.splitn(2, |byte| *byte == b'=');
    let sent_name = percent_decode(parts.next()?);
    if !sent_name.eq(name.bytes()) {
        return None;
    }
    Some(parts.next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_a_parameter_leaves_the_rest_byte_for_byte() {
        for (target, expected) in [
            ("/a?z=%41+b&api_key=k&flag&&a=", Some("/a?z=%41+b&flag&&a=")),
            ("/a?api%5Fkey=k&api_key=k", Some("/a")),
            ("/a?my_api_key=k", None),
        ] {
            let request = Request {
                target: target.as_bytes(),
                ..Request::default()
            };
            assert_eq!(
                request.target_without("api_key").as_deref(),
                expected.map(str::as_bytes)
            );
        }
    }
}
