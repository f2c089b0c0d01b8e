//! Web origins: what a browser sends, and what a key allows.

use std::borrow::Cow;

use url::Url;

use super::form::text_type;

text_type! {
    /// `https://app.example.com`, `http://localhost:3000`, `https://*.example.com`, or a bare host,
    /// meaning https.
    OriginEntry, None, |text| OriginRule::parse(text.trim()).map(|_| text.trim())
}
text_type! {
    /// An absolute URI without a fragment. It is compared exactly.
    RedirectUri, None, check_redirect_uri
}

fn check_redirect_uri(text: &str) -> Result<&str, String> {
    let is_invisible = |c: char| c.is_control() || c.is_whitespace();
    let is_plain = text.len() <= 2048 && !text.contains(is_invisible);
    match Url::parse(text) {
        Ok(uri) if is_plain && uri.fragment().is_none() => Ok(text),
        _ => Err("Expected an absolute URI of up to 2048 bytes, without a fragment.".into()),
    }
}

/// An origin in the one spelling that browsers use: lower case, punycode, and no default port.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin<'a>(Cow<'a, str>);

impl<'a> Origin<'a> {
    /// Parses an `Origin` header, which has nothing after the port.
    pub fn parse(text: &'a str) -> Option<Self> {
        if is_canonical_https_origin(text) {
            return Some(Self(Cow::Borrowed(text)));
        }
        let (_, authority) = text.split_once("://")?;
        let has_more_than_host_and_port = authority
            .trim_end_matches('/')
            .contains(['/', '\\', '?', '#', '@', ',', '*']);
        if has_more_than_host_and_port || text.contains(char::is_whitespace) {
            return None;
        }
        Self::from_url(text)
    }

    /// The origin of a whole URL, such as a `Referer`.
    pub fn from_url(text: &str) -> Option<Origin<'static>> {
        let url = Url::parse(text).ok()?;
        let host = url.host_str()?.to_ascii_lowercase();
        let port = url
            .port()
            .map(|port| format!(":{port}"))
            .unwrap_or_default();
        Some(Origin(Cow::Owned(format!(
            "{}://{host}{port}",
            url.scheme()
        ))))
    }
}

/// Recognises the form that nearly every origin has, which then needs no parser and no allocation.
fn is_canonical_https_origin(text: &str) -> bool {
    let Some(host) = text.strip_prefix("https://") else {
        return false;
    };
    let is_canonical =
        |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b".-".contains(&byte);
    // A last label that starts with a letter rules out an oddly spelt IPv4 address.
    let last_label = host.rsplit('.').next().unwrap_or_default();
    last_label.starts_with(|c: char| c.is_ascii_lowercase()) && host.bytes().all(is_canonical)
}

/// An [`Origin`]'s text, in which `*` may stand for the labels at the front of the host.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct OriginRule(Box<str>);

impl OriginRule {
    pub fn parse(entry: &str) -> Result<Self, String> {
        const REASON: &str = "Expected an origin without a path, such as https://app.example.com \
                              or https://*.example.com.";
        // `null` is what a sandboxed page sends as its origin. It must not be taken for a host.
        if entry.len() > 300 || entry == "null" {
            return Err(REASON.into());
        }
        let (scheme, authority) = entry.split_once("://").unwrap_or(("https", entry));
        let wildcard_parent = authority.strip_prefix("*.");
        let without_wildcard = format!("{scheme}://{}", wildcard_parent.unwrap_or(authority));
        let Origin(text) = Origin::parse(&without_wildcard).ok_or(REASON)?;
        if wildcard_parent.is_some() {
            return Ok(Self(text.replacen("://", "://*.", 1).into()));
        }
        Ok(Self(text.into()))
    }

    pub fn matches(&self, origin: &Origin<'_>) -> bool {
        // `parent` keeps its leading dot, so only whole labels can stand before it.
        let Some((scheme, parent)) = self.0.split_once('*') else {
            return *self.0 == *origin.0;
        };
        origin
            .0
            .strip_prefix(scheme)
            .and_then(|rest| rest.strip_suffix(parent))
            .is_some_and(|labels| !labels.is_empty())
    }
}
