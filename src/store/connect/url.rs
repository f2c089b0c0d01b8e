//! Takes a PostgreSQL URL apart into libpq's parameters.
//!
//! No message quotes a value: a password that was not percent-encoded spills into the other parts.

use percent_encoding::percent_decode_str;
use url::Url;

use crate::store::{Result, StoreError};

const ENCODING_HINT: &str = "percent-encode any `@`, `/` or `?` in the password";

/// A URL's parts and its query, all under libpq's names. Of two with one name, the later counts.
pub struct Parameters {
    pub pairs: Vec<(String, String)>,
    /// An `@` comes after the hosts, so what reads as a host may be a piece of the password.
    has_stray_at_sign: bool,
    /// What reads as a further parameter may then be a piece of the password.
    pub has_password_in_query: bool,
}

impl Parameters {
    pub fn parse(text: &str) -> Result<Self> {
        // libpq knows no fragment, and the `url` crate would drop all that follows a `#`.
        let text = without_comment(text.trim()).replace('#', "%23");
        let (without_hosts, hosts) = cut_out_hosts(&text);
        let url = Url::parse(&without_hosts).ok();
        let Some(url) = url.filter(|url| matches!(url.scheme(), "postgres" | "postgresql")) else {
            return Err(bad_url("it must start with postgres://"));
        };
        let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        let parts = [
            ("host", &*names.join(",")),
            ("port", &*ports.join(",")),
            ("user", url.username()),
            ("password", url.password().unwrap_or_default()),
            ("dbname", url.path().trim_start_matches('/')),
        ];
        let mut pairs = Vec::new();
        for (name, encoded) in parts {
            let value = percent_decode_str(encoded)
                .decode_utf8()
                .map_err(|_| bad_url(format!("its {name} is not UTF-8; write `%` as %25")))?;
            if !value.is_empty() {
                pairs.push((name.to_owned(), value.into_owned()));
            }
        }
        pairs.extend(url.query_pairs().into_owned());

        let is_stray_in_query = url.query_pairs().any(|(name, value)| {
            !matches!(&*name, "user" | "password") && (name.contains('@') || value.contains('@'))
        });
        Ok(Self {
            pairs,
            has_password_in_query: url.query_pairs().any(|(name, _)| name == "password"),
            has_stray_at_sign: is_stray_in_query || url.path().contains('@'),
        })
    }

    /// An empty value counts as none.
    pub fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.pairs.iter().rfind(|(found, _)| found == name)?;
        Some(value.as_str()).filter(|value| !value.is_empty())
    }

    /// The text, unless it may be a piece of the password.
    pub fn quote(&self, text: &str) -> String {
        if self.has_stray_at_sign {
            return format!("[not shown; {ENCODING_HINT}]");
        }
        text.into()
    }
}

/// A URL that ends in `#text` has always been read without that, and must go on naming the same
/// database. So such an ending is cut off, unless it could hold a parameter or is in the password.
fn without_comment(url: &str) -> &str {
    let last_part = url.rfind(['@', '/', '?', '&', '=']).map_or(0, |at| at + 1);
    let (before, last_part) = url.split_at(last_part);
    let Some(hash) = last_part.find('#') else {
        return url;
    };
    let mut parameters = before.split(['?', '&']);
    if parameters
        .next_back()
        .is_some_and(|last| last.starts_with("password="))
    {
        return url;
    }
    tracing::warn!(
        "the database's URL ends in a `#` and text, which are ignored; if they are part of a name \
         or a value, write `#` as %23"
    );
    &url[..before.len() + hash]
}

/// Returns the URL with a stand-in for its hosts, and those. The `url` crate takes only one host,
/// and after a user no fewer.
fn cut_out_hosts(url: &str) -> (String, &str) {
    let Some((scheme, rest)) = url.split_once("://") else {
        return (url.into(), "");
    };
    let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (user, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    (format!("{scheme}://{user}host{tail}"), hosts)
}

fn split_port(host: &str) -> (&str, &str) {
    match host.rsplit_once(':') {
        // Unless that colon is inside an IPv6 address.
        Some((name, port)) if !port.contains(']') => (name, port),
        _ => (host, ""),
    }
}

pub fn bad_port() -> StoreError {
    bad_url(format!("a port is not a number to 65535; {ENCODING_HINT}"))
}

pub fn bad_url(reason: impl Into<String>) -> StoreError {
    StoreError::BadUrl(reason.into())
}
