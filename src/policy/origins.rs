//! Checks a request's origin against a key's `allowed_origins`.

use std::sync::Arc;

use super::intern::Interner;
use super::request::Headers;
use crate::model::origin::{Origin, OriginEntry, OriginRule};

/// `None` allows every request, and an empty list allows none.
#[derive(Debug, Default)]
pub struct OriginList(Option<Arc<[OriginRule]>>);

impl OriginList {
    /// An entry that does not parse is left out, which narrows the list and never opens it.
    pub fn new(entries: &[OriginEntry]) -> Self {
        static LISTS: Interner<[OriginRule]> = Interner::new();
        if entries.is_empty() {
            return Self(None);
        }
        let rules = entries
            .iter()
            .filter_map(|entry| OriginRule::parse(entry).ok());
        Self(Some(LISTS.intern(rules.collect())))
    }

    /// `Referer` is read only if `referer_fallback` is set and there is no `Origin` header at all.
    pub fn allows(&self, headers: &Headers<'_>, referer_fallback: bool) -> bool {
        let Some(rules) = &self.0 else { return true };
        let is_listed = |origin: Origin<'_>| rules.iter().any(|rule| rule.matches(&origin));
        if let Some(header) = headers.get("origin") {
            let origin = str::from_utf8(&header).ok().and_then(Origin::parse);
            return origin.is_some_and(is_listed);
        }
        if referer_fallback && let Some(referer) = headers.get("referer") {
            return Origin::from_url(&String::from_utf8_lossy(&referer)).is_some_and(is_listed);
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::seeded_proptest_config;

    fn allows(entry: &str, header: &str, value: &str) -> bool {
        let list = OriginList::new(&[entry.parse().unwrap()]);
        let headers = Headers::from_iter([(header.as_bytes(), value.as_bytes())]);
        let referer_fallback = true;
        list.allows(&headers, referer_fallback)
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
        for (entry, origin) in [
            (
                "https://B\u{fc}cher.example:443/",
                "https://xn--bcher-kva.example",
            ),
            ("http://[::1]:3000", "http://[0:0::1]:3000"),
            ("capacitor://localhost", "capacitor://localhost"),
        ] {
            assert!(allows(entry, "origin", origin), "{entry}");
        }
    }

    #[test]
    fn a_referer_counts_as_its_origin() {
        let allows_referer = |url| allows("app.example.com", "referer", url);
        assert!(allows_referer("https://app.example.com/a?b=c"));
        assert!(!allows_referer("https://app.example.com@other.test/"));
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

    #[derive(Debug)]
    struct Parts {
        is_https: bool,
        labels: Vec<String>,
        port: u16,
    }

    impl Parts {
        fn with_port(&self) -> String {
            let scheme = if self.is_https { "https" } else { "http" };
            format!("{scheme}://{}:{}", self.labels.join("."), self.port)
        }

        fn without_default_port(&self) -> String {
            let default_port = if self.is_https { ":443" } else { ":80" };
            self.with_port().trim_end_matches(default_port).to_owned()
        }
    }

    prop_compose! {
        fn parts()(
            is_https in any::<bool>(),
            labels in prop::collection::vec("a|ba", 1..4),
            port in prop::sample::select(vec![80, 443]),
        ) -> Parts {
            Parts { is_https, labels, port }
        }
    }

    proptest! {
        #![proptest_config(seeded_proptest_config(3_000))]

        #[test]
        fn matching_compares_scheme_labels_and_port(
            rule in parts(),
            sent in parts(),
            is_wildcard: bool,
            is_sent_oddly: bool,
        ) {
            let (mut entry, origin) = if is_sent_oddly {
                (rule.without_default_port(), sent.with_port().to_uppercase())
            } else {
                (rule.with_port(), sent.without_default_port())
            };
            let host_matches = if is_wildcard {
                entry = entry.replace("://", "://*.");
                sent.labels.len() > rule.labels.len() && sent.labels.ends_with(&rule.labels)
            } else {
                sent.labels == rule.labels
            };
            let expected = host_matches && rule.is_https == sent.is_https && rule.port == sent.port;
            prop_assert_eq!(allows(&entry, "origin", &origin), expected);
        }
    }
}
