//! Takes one cookie out of a request's cookies, and leaves the others byte for byte.

use super::request::Headers;
use crate::model::secret::is_generated;

#[derive(Default)]
pub struct SplitCookies<'a> {
    /// Of each cookie with the name, without quotes.
    pub values: Vec<&'a [u8]>,
    /// The header without them.
    pub others: Vec<u8>,
}

pub fn split<'a>(headers: &Headers<'a>, name: &str) -> SplitCookies<'a> {
    let lines = || {
        headers
            .iter()
            .filter(|(header, _)| header.eq_ignore_ascii_case(b"cookie"))
            .map(|(_, line)| line)
    };
    // Envoy joins two `Cookie` headers with a comma. Other cookies have commas of their own, so the name counts behind
    // one only if its value is plainly a key, or if it is nowhere else and follows no quote.
    let is_elsewhere = lines()
        .flat_map(pairs)
        .any(|pair| value_if_named(pair, name).is_some());
    let mut cookies = SplitCookies::default();
    for line in lines() {
        let mut separator: &[u8] = b"; ";
        for pair in pairs(line) {
            let mut is_quoted = false;
            for (index, part) in pair.split(|byte| *byte == b',').enumerate() {
                let is_key = |value: &[u8]| is_generated(value) || cookies.values.contains(&value);
                match value_if_named(part, name) {
                    Some(value) if index == 0 || is_key(value) || !is_elsewhere && !is_quoted => {
                        cookies.values.push(value);
                        separator = b"; ";
                    }
                    _ => {
                        cookies.add_other(separator, part);
                        separator = b",";
                        is_quoted |= part.contains(&b'"');
                    }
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
            self.others.extend([separator, text].concat());
        }
    }
}

fn pairs(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|byte| *byte == b';')
}

fn value_if_named<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let value = pair
        .trim_ascii()
        .strip_prefix(name.as_bytes())?
        .trim_ascii()
        .strip_prefix(b"=")?
        .trim_ascii();
    Some(
        value
            .strip_prefix(b"\"")
            .and_then(|inner| inner.strip_suffix(b"\""))
            .unwrap_or(value),
    )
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
