//! Finds the key in a request, and tells which headers must be removed to keep it from the
//! upstream.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use super::cookies;
use super::request::Request;
use super::schemes::{self, Scheme};
use crate::model::secret::{MAX_KEY_BYTES, is_generated};

/// Where a key may come from, in the order in which the places are tried.
#[derive(Debug)]
pub struct KeySources {
    /// In lower case.
    pub headers: Vec<String>,
    pub schemes: Vec<Scheme>,
    pub query_param: Option<String>,
    /// Last, since a browser sends it unasked.
    pub cookie: Option<String>,
}

/// Where in a request a credential was found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CredentialSource {
    Header,
    Authorization,
    Query,
    Cookie,
}

/// What a client presented. It has no `Debug`, so it cannot reach a log.
pub struct Credential<'a> {
    pub source: CredentialSource,
    text: Cow<'a, [u8]>,
}

impl Credential<'_> {
    /// The credential as it was sent, of any length. It is empty if copies in a query or in cookies
    /// differ.
    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// The text, unless it is empty or too long to be anybody's key.
    pub fn key(&self) -> Option<&[u8]> {
        if self.text.is_empty() || self.text.len() > MAX_KEY_BYTES {
            return None;
        }
        Some(&self.text)
    }
}

impl KeySources {
    /// The first of the places, as words that follow "Send it".
    pub fn describe_first(&self) -> Option<String> {
        if let Some(name) = self.headers.first() {
            return Some(format!("in the header `{name}`"));
        }
        if let Some(scheme) = self.schemes.first() {
            return Some(match scheme {
                Scheme::Basic => "as the password of HTTP Basic authentication".into(),
                Scheme::Bare => "in the header `Authorization`".into(),
                Scheme::Named(name) => format!("in the header `Authorization`, after `{name}`"),
            });
        }
        if let Some(name) = &self.query_param {
            return Some(format!("in the query parameter `{name}`"));
        }
        let name = self.cookie.as_ref()?;
        Some(format!("in the cookie `{name}`"))
    }

    /// The first source that holds anything wins, even if what it holds is no valid key.
    pub fn find<'a>(&self, request: &Request<'a>) -> Option<Credential<'a>> {
        self.in_header(request)
            .or_else(|| self.in_authorization(request))
            .or_else(|| self.in_query(request))
            .or_else(|| self.in_cookie(request))
    }

    pub fn in_header<'a>(&self, request: &Request<'a>) -> Option<Credential<'a>> {
        let value = self
            .headers
            .iter()
            .find_map(|name| request.headers.non_empty(name))?;
        Some(Credential {
            source: CredentialSource::Header,
            text: narrow(value, collapse_copies),
        })
    }

    pub fn in_authorization<'a>(&self, request: &Request<'a>) -> Option<Credential<'a>> {
        self.schemes
            .iter()
            .find_map(|scheme| in_scheme(request, scheme))
    }

    /// Also accepts `Bearer` where the config does not list it. A site id and the admin token are
    /// always sent that way.
    pub fn in_authorization_or_bearer<'a>(&self, request: &Request<'a>) -> Option<Credential<'a>> {
        self.in_authorization(request)
            .or_else(|| in_scheme(request, &Scheme::BEARER))
    }

    /// Every token in an `Authorization` value, for routes that must notice a key wherever it is.
    ///
    /// Envoy joins copies of the header with commas, so each part is tried as well as the whole.
    pub fn authorization_tokens<'a>(
        &self,
        authorization: &'a [u8],
    ) -> impl Iterator<Item = Cow<'a, [u8]>> {
        let whole = authorization.trim_ascii();
        let parts = whole.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        let copies = parts.filter(move |part| *part != whole && !is_auth_parameter(part));
        [whole].into_iter().chain(copies).filter_map(|copy| {
            Scheme::BEARER.extract_key(copy).or_else(|| {
                self.schemes
                    .iter()
                    .find_map(|scheme| scheme.extract_key(copy))
            })
        })
    }

    /// Whether `Authorization` must be removed before the request goes upstream. `used` is where
    /// the credential came from, or `None` if the route asked for none.
    ///
    /// The header is left for the upstream unless it:
    /// - was the credential,
    /// - repeats, in any form, a key that was sent elsewhere in the request, or
    /// - holds a key that Keyward generated, and no credential was used.
    pub fn must_strip_authorization(
        &self,
        request: &Request<'_>,
        used: Option<CredentialSource>,
    ) -> bool {
        if used == Some(CredentialSource::Authorization) {
            return true;
        }
        let Some(authorization) = request.headers.get("authorization") else {
            return false;
        };
        let elsewhere = self
            .in_header(request)
            .or_else(|| self.in_query(request))
            .or_else(|| self.in_cookie(request));
        let key_elsewhere = elsewhere.as_ref().and_then(Credential::key);
        let is_ours =
            |word: &[u8]| key_elsewhere == Some(word) || (used.is_none() && is_generated(word));
        self.authorization_tokens(&authorization)
            .any(|token| is_ours(&token))
            || schemes::any_word(&authorization, is_ours)
    }

    /// Whether `Cookie` must be removed whole, because it has the key's cookie and no other.
    pub fn must_strip_cookie_header(&self, request: &Request<'_>) -> bool {
        self.other_cookies(request)
            .is_some_and(|others| others.is_empty())
    }

    /// Whether the header's value is the request's key.
    pub fn is_repeated_in(&self, request: &Request<'_>, name: &str) -> bool {
        let Some(value) = request.headers.get(name) else {
            return false;
        };
        self.find(request)
            .is_some_and(|sent| sent.key() == Some(collapse_copies(&value)))
    }

    pub fn in_query<'a>(&self, request: &Request<'a>) -> Option<Credential<'a>> {
        let name = self.query_param.as_deref()?;
        decode_credential(CredentialSource::Query, request.parameters(name))
    }

    pub fn in_cookie<'a>(&self, request: &Request<'a>) -> Option<Credential<'a>> {
        let cookies = cookies::split(&request.headers, self.cookie.as_deref()?);
        decode_credential(CredentialSource::Cookie, cookies.values.into_iter())
    }

    /// The `Cookie` header without the key's cookie, which may leave it empty. `None` if that
    /// cookie is absent.
    pub fn other_cookies(&self, request: &Request<'_>) -> Option<Vec<u8>> {
        let cookies = cookies::split(&request.headers, self.cookie.as_deref()?);
        if cookies.values.is_empty() {
            return None;
        }
        Some(cookies.others)
    }
}

/// Decodes the one key in these percent-encoded values. Copies that differ make an empty
/// credential, which is refused as invalid, so that no later source is tried.
fn decode_credential<'a>(
    source: CredentialSource,
    values: impl Iterator<Item = &'a [u8]>,
) -> Option<Credential<'a>> {
    let mut values = values
        .filter(|value| !value.is_empty())
        .map(|value| Cow::from(percent_decode(value)));
    let first = values.next()?;
    let text = if values.all(|other| other == first) {
        narrow(first, <[u8]>::trim_ascii)
    } else {
        Cow::Borrowed(&[][..])
    };
    Some(Credential { source, text })
}

fn in_scheme<'a>(request: &Request<'a>, scheme: &Scheme) -> Option<Credential<'a>> {
    let text = match request.headers.get("authorization")? {
        Cow::Borrowed(value) => scheme.extract_key(collapse_copies(value))?,
        Cow::Owned(value) => Cow::Owned(scheme.extract_key(collapse_copies(&value))?.into_owned()),
    };
    Some(Credential {
        source: CredentialSource::Authorization,
        text,
    })
}

/// Whether text after a comma is a `name=value` of a scheme such as Digest, and so not a further
/// copy of the header. The `=` that pads base64 does not count.
fn is_auth_parameter(part: &[u8]) -> bool {
    let first_word = part
        .split(u8::is_ascii_whitespace)
        .next()
        .unwrap_or_default();
    first_word
        .windows(2)
        .any(|pair| pair[0] == b'=' && pair[1] != b'=')
}

/// Turns equal copies of a header, joined by commas, back into one. Anything else stays whole,
/// since an imported key may hold a comma.
fn collapse_copies(value: &[u8]) -> &[u8] {
    let mut copies = value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
    let first = copies.next().unwrap_or_default();
    if copies.all(|copy| copy == first) {
        first
    } else {
        value.trim_ascii()
    }
}

/// Takes a part of the value, without a copy if the value is borrowed.
fn narrow(value: Cow<'_, [u8]>, part: impl Fn(&[u8]) -> &[u8]) -> Cow<'_, [u8]> {
    match value {
        Cow::Borrowed(value) => Cow::Borrowed(part(value)),
        Cow::Owned(value) => Cow::Owned(part(&value).to_vec()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(headers: &[(&str, &str)], target: &str) -> Option<(CredentialSource, Option<String>)> {
        let config = "auth: {headers: [x-api-key, x-key], query_param: key}";
        let sources = crate::config::Config::from_yaml(config)
            .unwrap()
            .policy
            .key_sources;
        let headers = headers
            .iter()
            .map(|(name, value)| (name.as_bytes(), value.as_bytes()))
            .collect();
        let credential = sources.find(&Request {
            headers,
            target: target.as_bytes(),
            ..Request::default()
        })?;
        Some((
            credential.source,
            credential
                .key()
                .map(|key| String::from_utf8_lossy(key).into_owned()),
        ))
    }

    #[test]
    fn sources_are_tried_in_order() {
        let all = [
            ("authorization", "bEARER   b "),
            ("x-key", "second"),
            ("x-api-key", " first"),
        ];
        assert_eq!(
            found(&all, "/?key=q"),
            Some((CredentialSource::Header, Some("first".into())))
        );
        assert_eq!(
            found(&all[..2], "/?key=q"),
            Some((CredentialSource::Header, Some("second".into())))
        );
        assert_eq!(
            found(&all[..1], "/?key=q"),
            Some((CredentialSource::Authorization, Some("b".into())))
        );
        assert_eq!(
            found(&[("authorization", "Basic b")], "/?key=q%2Bq+"),
            Some((CredentialSource::Query, Some("q+q+".into())))
        );
    }

    #[test]
    fn an_empty_or_malformed_source_holds_no_credential() {
        assert_eq!(
            found(&[("authorization", "Bearerb"), ("x-api-key", "")], "/?key="),
            None
        );
    }

    #[test]
    fn copies_must_agree() {
        assert_eq!(
            found(&[("x-api-key", "a"), ("x-api-key", "a")], "/"),
            Some((CredentialSource::Header, Some("a".into())))
        );
        assert_eq!(
            found(&[("x-api-key", "a"), ("x-api-key", "b")], "/"),
            Some((CredentialSource::Header, Some("a,b".into())))
        );
        assert_eq!(
            found(&[], "/?key=a&key=b"),
            Some((CredentialSource::Query, None))
        );
    }

    #[test]
    fn an_overlong_credential_is_no_key() {
        assert_eq!(
            found(&[("x-api-key", &"a".repeat(513))], "/"),
            Some((CredentialSource::Header, None))
        );
    }
}
