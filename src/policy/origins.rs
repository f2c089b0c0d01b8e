//! A key's list of origins.

use std::sync::Arc;

use super::intern::Interner;
use super::request::Headers;
use crate::model::origin::{Origin, OriginEntry, OriginRule};

/// `None` allows every request. An entry that does not parse is left out, which narrows the list and never opens it.
#[derive(Debug, Default)]
pub struct OriginList(Option<Arc<[OriginRule]>>);

impl OriginList {
    pub fn new(entries: &[OriginEntry]) -> Self {
        static LISTS: Interner<[OriginRule]> = Interner::new();
        Self((!entries.is_empty()).then(|| {
            LISTS.intern(
                entries
                    .iter()
                    .filter_map(|entry| OriginRule::parse(entry).ok())
                    .collect(),
            )
        }))
    }

    pub fn allows(&self, headers: &Headers<'_>, referer_fallback: bool) -> bool {
        let Some(rules) = &self.0 else { return true };
        let listed = |origin: Option<Origin<'_>>| {
            origin.is_some_and(|origin| rules.iter().any(|rule| rule.matches(&origin)))
        };
        match headers.get("origin") {
            Some(origin) => listed(str::from_utf8(&origin).ok().and_then(Origin::parse)),
            None if !referer_fallback => false,
            None => headers
                .get("referer")
                .is_some_and(|url| listed(Origin::of_url(&String::from_utf8_lossy(&url)))),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::seeded;

    fn allows(entry: &str, header: &str, value: &str) -> bool {
        OriginList::new(&[entry.parse().unwrap()]).allows(
            &[(header.as_bytes(), value.as_bytes())]
                .into_iter()
                .collect(),
            true,
        )
    }

    #[test]
    fn look_alikes_are_refused() {
        for origin in [
            "https://notexample.com",
            "https://example.com",
            "https://.example.com",
            "https://a.example.com.other.test",
            "https://a.example.com@other.test",
            "https://other.test/.example.com",
            "https://other.test#.example.com",
            "https://other.test,https://a.example.com",
            "https://a.example.com:8443",
            "http://a.example.com",
            "null",
            "",
        ] {
            assert!(!allows("*.example.com", "origin", origin), "{origin}");
        }
    }

    #[test]
    fn spellings_of_one_origin_agree() {
        assert!(allows(
            "https://B\u{fc}cher.example:443/",
            "origin",
            "https://xn--bcher-kva.example"
        ));
        assert!(allows(
            "http://[::1]:3000",
            "origin",
            "http://[0:0::1]:3000"
        ));
        assert!(allows(
            "capacitor://localhost",
            "origin",
            "capacitor://localhost"
        ));
        assert!(allows(
            "app.example.com",
            "referer",
            "https://app.example.com/a?b=c"
        ));
        assert!(!allows(
            "app.example.com",
            "referer",
            "https://app.example.com@other.test/"
        ));
    }

    #[test]
    fn bad_entries_are_refused() {
        for entry in [
            "",
            "*",
            "null",
            "https://*",
            "https://a.*.com",
            "https://a.com/path",
            "a b",
            "https://u@a.com",
        ] {
            assert!(entry.parse::<OriginEntry>().is_err(), "{entry}");
        }
    }

    fn parts() -> impl Strategy<Value = (bool, Vec<String>, u16)> {
        (
            any::<bool>(),
            prop::collection::vec("a|ba", 1..4),
            prop::sample::select(vec![80, 443]),
        )
    }

    proptest! {
        #![proptest_config(seeded(3_000))]

        #[test]
        fn matching_compares_scheme_labels_and_port(rule in parts(), sent in parts(), wildcard: bool, shout: bool) {
            let spell = |(secure, labels, port): &(bool, Vec<String>, u16), front: &str, hide_default: bool| {
                let port = if hide_default && *secure == (*port == 443) { String::new() } else { format!(":{port}") };
                format!("{}://{front}{}{port}", if *secure { "https" } else { "http" }, labels.join("."))
            };
            let entry = spell(&rule, if wildcard { "*." } else { "" }, shout);
            let origin = if shout { spell(&sent, "", false).to_uppercase() } else { spell(&sent, "", true) };
            let host = if wildcard { sent.1.len() > rule.1.len() && sent.1.ends_with(&rule.1) } else { sent.1 == rule.1 };
            prop_assert_eq!(allows(&entry, "origin", &origin), host && (rule.0, rule.2) == (sent.0, sent.2));
        }
    }
}
