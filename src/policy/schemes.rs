//! The forms that a key may have in `Authorization`.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::request::strip_prefix_ignoring_case;
use crate::model::problem::CHALLENGE;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Scheme {
    /// The key is the password, or the user name if there is no password.
    Basic,
    /// The key stands alone.
    Bare,
    /// The key follows this word, in any letter case.
    Named(Cow<'static, str>),
}

impl Scheme {
    pub const BEARER: Self = Self::Named(Cow::Borrowed("Bearer"));

    pub fn from_name(word: &str) -> Self {
        match word.to_ascii_lowercase().as_str() {
            "basic" => Self::Basic,
            "bare" => Self::Bare,
            "bearer" => Self::BEARER,
            _ => Self::Named(word.to_owned().into()),
        }
    }

    /// As the config has it.
    pub fn name(&self) -> &str {
        match self {
            Self::Basic => "basic",
            Self::Bare => "bare",
            Self::Named(name) => name,
        }
    }

    /// The key in one value of the header, if the value is in this scheme.
    pub fn extract_key<'a>(&self, value: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Named(name) => strip_scheme(value, name).map(Cow::Borrowed),
            Self::Basic => basic_key(value).map(Cow::Owned),
            Self::Bare if value.is_empty() || value.iter().any(u8::is_ascii_whitespace) => None,
            // A client with an empty token sends `Bearer` alone.
            Self::Bare if value.eq_ignore_ascii_case(b"bearer") => None,
            Self::Bare => Some(Cow::Borrowed(value)),
        }
    }
}

/// The `WWW-Authenticate` value of a 401. Some clients send a password only once they have been
/// asked for one.
pub fn challenge(schemes: &[Scheme]) -> Cow<'static, str> {
    if schemes == [Scheme::BEARER] {
        return CHALLENGE.into();
    }
    let names = schemes.iter().filter_map(|scheme| match scheme {
        Scheme::Named(name) => Some(&**name),
        Scheme::Basic => Some("Basic"),
        Scheme::Bare => None,
    });
    let challenges: Vec<String> = names
        .map(|name| format!("{name} realm=\"keyward\""))
        .collect();
    if challenges.is_empty() {
        CHALLENGE.into()
    } else {
        challenges.join(", ").into()
    }
}

/// What follows the scheme's name and the space after it, if the value is in that scheme.
fn strip_scheme<'a>(value: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let rest = strip_prefix_ignoring_case(value, name.as_bytes())?;
    if !rest.first()?.is_ascii_whitespace() {
        return None;
    }
    Some(rest.trim_ascii())
}

/// Whether `is_wanted` accepts any word of the header, whatever its scheme. The user name and the
/// password of a `Basic` login are decoded, and count as words too.
pub fn any_word(authorization: &[u8], is_wanted: impl Fn(&[u8]) -> bool) -> bool {
    let has_wanted_word = |text: &[u8]| {
        text.split(|byte| b" \t,=:\"".contains(byte))
            .any(&is_wanted)
    };
    if has_wanted_word(authorization) {
        return true;
    }
    authorization
        .split(|byte| *byte == b',')
        .filter_map(|copy| decode_basic(copy.trim_ascii()))
        .any(|login| has_wanted_word(&login))
}

/// The `user:password` of a `Basic` value.
fn decode_basic(value: &[u8]) -> Option<Vec<u8>> {
    let encoded = str::from_utf8(strip_scheme(value, "basic")?).ok()?;
    STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).ok()
}

fn basic_key(value: &[u8]) -> Option<Vec<u8>> {
    let login = decode_basic(value)?;
    let mut parts = login
        .splitn(2, |byte| *byte == b':')
        .map(<[u8]>::trim_ascii);
    let user = parts.next()?;
    let password = parts.next().unwrap_or_default();
    [password, user]
        .into_iter()
        .find(|part| !part.is_empty())
        .map(<[u8]>::to_vec)
}
