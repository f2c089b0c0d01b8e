//! Reads and writes the cookies that carry a session, and a single sign-on that is under way.
//!
//! A browser keeps 4,096 bytes of a cookie, and a JWT with many claims is longer. So the value is
//! split into chunks, each in a cookie of its own.

use axum::http::HeaderMap;
use axum::http::header::COOKIE;
use cookie::time::Duration;
use cookie::{Cookie, CookieBuilder, SameSite};

use crate::manage::SESSION_LIFETIME;
use crate::model::time::{MINUTE, SECOND};

/// How long a person may take at their identity provider, in milliseconds.
pub const SIGN_IN_LIFETIME: i64 = 15 * MINUTE;
const SIGN_IN_NAME: &str = "keyward_sign_in";
const CHUNK_NAMES: [&str; 4] = [
    "keyward_session",
    "keyward_session_2",
    "keyward_session_3",
    "keyward_session_4",
];
const CHUNK_BYTES: usize = 3_800;

/// The session's value, joined from its chunks, or an empty string if the request has none. Of two
/// cookies with one name, the first counts.
pub fn read_session(headers: &HeaderMap) -> String {
    CHUNK_NAMES
        .iter()
        .filter_map(|name| request_cookies(headers).find(|cookie| cookie.name() == *name))
        .map(|chunk| chunk.value().to_owned())
        .collect()
}

/// The well-formed ASCII cookies of every `Cookie` header.
///
/// Other applications on the same host set cookies too, with any bytes in them. Each pair is parsed
/// by itself, so that a bad one does not hide the rest of its header. ASCII is required because the
/// parser trims Unicode spaces, which would let another cookie's name pass for ours.
fn request_cookies(headers: &HeaderMap) -> impl Iterator<Item = Cookie<'_>> {
    headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|header| header.as_bytes().split(|byte| *byte == b';'))
        .filter(|pair| pair.is_ascii())
        .filter_map(|pair| Cookie::parse(str::from_utf8(pair).ok()?).ok())
}

/// The `Set-Cookie` values that store an ASCII value, and remove the chunks that it does not need.
pub fn set_session(value: &str, secure: bool) -> Vec<String> {
    let mut headers = Vec::new();
    let mut unwritten = value;
    for name in CHUNK_NAMES {
        let (chunk, rest) = unwritten
            .split_at_checked(CHUNK_BYTES)
            .unwrap_or((unwritten, ""));
        headers.push(set_chunk(name, chunk, secure));
        unwritten = rest;
    }
    headers
}

/// The `Set-Cookie` values that remove every chunk.
pub fn clear_session(secure: bool) -> Vec<String> {
    set_session("", secure)
}

fn set_chunk(name: &str, chunk: &str, secure: bool) -> String {
    build_cookie(name, chunk, SESSION_LIFETIME, secure)
        .same_site(SameSite::Strict)
        .path("/console")
        .to_string()
}

pub fn read_sign_in(headers: &HeaderMap) -> Option<String> {
    let cookie = request_cookies(headers).find(|cookie| cookie.name() == SIGN_IN_NAME)?;
    Some(cookie.value().to_owned())
}

/// It is `Lax`, since the browser must send it when it comes back from the provider's site.
pub fn set_sign_in(value: &str, secure: bool) -> String {
    build_cookie(SIGN_IN_NAME, value, SIGN_IN_LIFETIME, secure)
        .same_site(SameSite::Lax)
        .path("/console/oidc")
        .to_string()
}

pub fn clear_sign_in(secure: bool) -> String {
    set_sign_in("", secure)
}

/// An empty value removes the cookie.
fn build_cookie<'a>(
    name: &'a str,
    value: &'a str,
    lifetime: i64,
    secure: bool,
) -> CookieBuilder<'a> {
    let max_age = if value.is_empty() {
        Duration::ZERO
    } else {
        Duration::seconds(lifetime / SECOND)
    };
    Cookie::build((name, value))
        .http_only(true)
        .secure(secure)
        .max_age(max_age)
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderValue;

    use super::*;

    fn read(lines: &[&[u8]]) -> String {
        let headers = lines
            .iter()
            .map(|line| (COOKIE, HeaderValue::from_bytes(line).unwrap()))
            .collect();
        read_session(&headers)
    }

    #[test]
    fn chunks_are_joined_in_order_across_headers() {
        let lines: [&[u8]; 2] = [b"a=1; keyward_session_2=two", b"keyward_session=one;b=2"];
        assert_eq!(read(&lines), "onetwo");
    }

    #[test]
    fn the_first_cookie_of_a_name_counts() {
        assert_eq!(read(&[b"keyward_session=a; keyward_session=b"]), "a");
        assert_eq!(read(&[b"keyward_session=a", b"keyward_session=b"]), "a");
    }

    #[test]
    fn a_bad_or_similar_neighbour_does_not_hide_the_session() {
        let neighbours: [&[u8]; 9] = [
            b"",
            b"flag",
            b"=nameless",
            b"open=\"quote",
            b"latin=\xe9\xff",
            b"keyward_session",
            b"my_keyward_session=other",
            b"KEYWARD_SESSION=other",
            "\u{2000}keyward_session=other".as_bytes(),
        ];
        for neighbour in neighbours {
            let line = [neighbour, b"; keyward_session=ours; ", neighbour].concat();
            assert_eq!(read(&[&line]), "ours", "{}", neighbour.escape_ascii());
        }
    }

    #[test]
    fn a_short_value_sets_one_chunk_and_removes_the_others() {
        let flags = "HttpOnly; SameSite=Strict; Secure";
        assert_eq!(
            set_session("value", true),
            [
                format!("keyward_session=value; {flags}; Path=/console; Max-Age=28800"),
                format!("keyward_session_2=; {flags}; Path=/console; Max-Age=0"),
                format!("keyward_session_3=; {flags}; Path=/console; Max-Age=0"),
                format!("keyward_session_4=; {flags}; Path=/console; Max-Age=0"),
            ]
        );
    }
}
