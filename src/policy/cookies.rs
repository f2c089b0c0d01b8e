//! Takes one cookie out of a request's cookies, and leaves the others byte for byte.

use super::request::Headers;

pub struct Cookies<'a> {
    /// Of each cookie with the name, without quotes.
    pub values: Vec<&'a [u8]>,
    /// The rest, each as `name=value`.
    pub others: Vec<&'a [u8]>,
}

pub fn split_off<'a>(headers: &Headers<'a>, name: &str) -> Cookies<'a> {
    let mut cookies = Cookies { values: Vec::new(), others: Vec::new() };
    let lines = headers.iter().filter(|(header, _)| header.eq_ignore_ascii_case(b"cookie")).map(|(_, line)| line);
    for pair in lines.flat_map(|line| line.split(|byte| *byte == b';')) {
        // Envoy joins two `Cookie` headers with a comma, and other cookies may have commas of their own.
        let mut other_start = 0;
        let mut part_start = 0;
        for part in pair.split(|byte| *byte == b',') {
            let next_start = part_start + part.len() + 1;
            if let Some(value) = value_if_named(part, name) {
                cookies.values.push(value);
                cookies.add_other(pair.get(other_start..part_start.saturating_sub(1)));
                other_start = next_start;
            }
            part_start = next_start;
        }
        cookies.add_other(pair.get(other_start..));
    }
    cookies
}

impl<'a> Cookies<'a> {
    fn add_other(&mut self, text: Option<&'a [u8]>) {
        self.others.extend(text.map(<[u8]>::trim_ascii).filter(|text| !text.is_empty()));
    }
}

fn value_if_named<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let value = pair.trim_ascii().strip_prefix(name.as_bytes())?.trim_ascii().strip_prefix(b"=")?.trim_ascii();
    Some(value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_cookie_is_taken_out() {
        for (line, values, others) in [
            ("key=k", "k", ""),
            (r#"a=1; key="k" ;b={"x":1,"y":2}"#, "k", r#"a=1; b={"x":1,"y":2}"#),
            ("a=1,2,key=k,b=3,4; key=l", "k l", "a=1,2; b=3,4"),
            ("my_key=1; key2=2; KEY=3; a=key=4; key", "", "my_key=1; key2=2; KEY=3; a=key=4; key"),
        ] {
            let cookies = split_off(&[(&b"cookie"[..], line.as_bytes())].into_iter().collect(), "key");
            assert_eq!(cookies.values.join(&b' '), values.as_bytes(), "{line}");
            assert_eq!(cookies.others.join(&b"; "[..]), others.as_bytes(), "{line}");
        }
    }
}
