//! Takes the key's cookie out of a request's cookies.
//!
//! The `cookie` crate would not do: it needs UTF-8, skips malformed pairs and does not look behind
//! a comma, whereas the other cookies must reach the upstream byte for byte.

use super::request::Headers;
use crate::model::secret::is_generated;

#[derive(Default)]
pub struct SplitCookies<'a> {
    /// The value of each cookie with the name, without quotes.
    pub values: Vec<&'a [u8]>,
    /// The header without those cookies.
    pub others: Vec<u8>,
}

/// Separates the cookies called `name` from the rest.
///
/// Envoy joins two `Cookie` headers with a comma, but other cookies have commas in their values. So
/// `name=` behind a comma starts a cookie only if:
/// - its value is a generated key or was found already, or
/// - no cookie has the name in the usual position, and no quote precedes it in its pair.
pub fn split<'a>(headers: &Headers<'a>, name: &str) -> SplitCookies<'a> {
    let is_in_usual_position = cookie_headers(headers)
        .flat_map(pairs)
        .any(|pair| value_if_named(pair, name).is_some());
    let mut cookies = SplitCookies::default();
    for header in cookie_headers(headers) {
        // What goes before the next text that is kept.
        let mut separator: &[u8] = b"; ";
        for pair in pairs(header) {
            let mut follows_quote = false;
            for (index, part) in pair.split(|byte| *byte == b',').enumerate() {
                let starts_cookie = index == 0 || (!is_in_usual_position && !follows_quote);
                if let Some(value) = value_if_named(part, name)
                    && (starts_cookie || is_generated(value) || cookies.values.contains(&value))
                {
                    cookies.values.push(value);
                    separator = b"; ";
                } else {
                    cookies.add_other(separator, part);
                    separator = b",";
                    follows_quote |= part.contains(&b'"');
                }
            }
            separator = b";";
        }
    }
    cookies
}

impl SplitCookies<'_> {
    fn add_other(&mut self, separator: &[u8], text: &[u8]) {
        if self.others.is_empty() {
            self.others.extend(text.trim_ascii_start());
        } else {
            self.others.extend(separator);
            self.others.extend(text);
        }
    }
}

fn cookie_headers<'a>(headers: &Headers<'a>) -> impl Iterator<Item = &'a [u8]> {
    headers
        .iter()
        .filter(|(name, _)| name.eq_ignore_ascii_case(b"cookie"))
        .map(|(_, value)| value)
}

fn pairs(header: &[u8]) -> impl Iterator<Item = &[u8]> {
    header.split(|byte| *byte == b';')
}

fn value_if_named<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let after_name = pair.trim_ascii().strip_prefix(name.as_bytes())?;
    let value = after_name.trim_ascii().strip_prefix(b"=")?.trim_ascii();
    let unquoted = value
        .strip_prefix(b"\"")
        .and_then(|inner| inner.strip_suffix(b"\""));
    Some(unquoted.unwrap_or(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_cookie_is_taken_out() {
        for (line, values, others) in [
            ("key=k", "k", ""),
            (
                r#"a=1; key="k" ;b={"x":1,"y":2}"#,
                "k",
                r#"a=1;b={"x":1,"y":2}"#,
            ),
            ("a=1,2,key=k,b=3,4", "k", "a=1,2; b=3,4"),
            (
                r#"key=k; a=1,key=2; b={"x":"y;z"}; key=l"#,
                "k l",
                r#"a=1,key=2; b={"x":"y;z"}"#,
            ),
            (r#"a="1,key=2""#, "", r#"a="1,key=2""#),
            (
                "my_key=1; key2=2; KEY=3; a=key=4; key",
                "",
                "my_key=1; key2=2; KEY=3; a=key=4; key",
            ),
        ] {
            let cookies = split(
                &[(&b"cookie"[..], line.as_bytes())].into_iter().collect(),
                "key",
            );
            assert_eq!(cookies.values.join(&b' '), values.as_bytes(), "{line}");
            assert_eq!(cookies.others, others.as_bytes(), "{line}");
        }
    }
}
