//! Web origins: what a browser sends, and what a key allows.

use std::borrow::Cow;

use url::Url;

use super::form::text_type;

text_type! {
    /// `https://app.example.com`, `http://localhost:3000`, `https://*.example.com`, or a bare host, meaning https.
    OriginEntry, None, |text| OriginRule::parse(text.trim()).map(|_| text.trim())
}
text_type! {
    /// An absolute URI without a fragment. It is compared exactly.
    RedirectUri, None, |text| {
        let plain = text.len() <= 2048 && !text.contains(|c: char| c.is_control() || c.is_whitespace());
        match Url::parse(text) {
            Ok(uri) if plain && uri.fragment().is_none() => Ok(text),
            _ => Err("Expected an absolute URI of up to 2048 bytes, without a fragment.".into()),
        }
    }
}

/// An origin in the one spelling that browsers use: lower case, punycode, and no default port.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin<'a>(Cow<'a, str>);

impl<'a> Origin<'a> {
    /// Reads an `Origin` header, which has nothing after the port.
    pub fn parse(text: &'a str) -> Option<Self> {
        let usual =
            |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b".-".contains(&byte);
        let host = text.strip_prefix("https://").unwrap_or_default();
        // Nearly every origin is already in this form. A last label of letters rules out an oddly spelt address.
        let named = host
            .rsplit('.')
            .next()
            .is_some_and(|label| label.starts_with(|c: char| c.is_ascii_lowercase()));
        if named && host.bytes().all(usual) {
            return Some(Self(Cow::Borrowed(text)));
        }
        let (_, authority) = text.split_once("://")?;
        let bare = !authority
            .trim_end_matches('/')
            .contains(['/', '\\', '?', '#', '@', ',', '*']);
        Self::of_url(text).filter(|_| bare && !text.contains(char::is_whitespace))
    }

    /// The origin of a whole URL, such as a `Referer`.
    pub fn of_url(text: &str) -> Option<Origin<'static>> {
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

/// An [`Origin`]'s text, in which `*` may stand for the labels at the front of the host.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct OriginRule(Box<str>);

impl OriginRule {
    pub fn parse(entry: &str) -> Result<Self, String> {
        let (scheme, authority) = entry.split_once("://").unwrap_or(("https", entry));
        let (wildcard, authority) = authority
            .strip_prefix("*.")
            .map_or((false, authority), |rest| (true, rest));
        let spelt = format!("{scheme}://{authority}");
        match Origin::parse(&spelt).filter(|_| entry.len() <= 300 && entry != "null") {
            Some(Origin(text)) if wildcard => Ok(Self(text.replacen("://", "://*.", 1).into())),
            Some(Origin(text)) => Ok(Self(text.into())),
            None => {
                Err("Expected an origin without a path, such as https://app.example.com or https://*.example.com."
                    .into())
            }
        }
    }

    pub fn matches(&self, origin: &Origin<'_>) -> bool {
        match self.0.split_once('*') {
            None => *self.0 == *origin.0,
            Some((scheme, parent)) => origin
                .0
                .strip_prefix(scheme)
                .and_then(|rest| rest.strip_suffix(parent))
                .is_some_and(|labels| !labels.is_empty()),
        }
    }
}
