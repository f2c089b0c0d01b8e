//! What exports and templates write in a key's place. Anybody could send such a text, so it must not become a key.

use std::collections::HashSet;
use std::sync::LazyLock;

use super::secret::KeyDigest;

/// What an export writes where it hides a value, also beside a prefix that it shows.
const HIDING: [&str; 13] = [
    "redacted",
    "hidden",
    "masked",
    "filtered",
    "removed",
    "omitted",
    "withheld",
    "censored",
    "scrubbed",
    "encrypted",
    "sensitive",
    "protected",
    "concealed",
];
/// What it writes, alone, where it has no value.
const LACKING: [&str; 9] = [
    "deleted",
    "revoked",
    "unknown",
    "unavailable",
    "undefined",
    "missing",
    "null",
    "none",
    "n/a",
];
/// Without case and punctuation, what a template or an example has.
const TEMPLATES: [&str; 15] = [
    "changeme",
    "replaceme",
    "placeholder",
    "yourkey",
    "yourapikey",
    "yoursecret",
    "yourtoken",
    "keyhere",
    "tokenhere",
    "secrethere",
    "insertkey",
    "notavailable",
    "notapplicable",
    "notprovided",
    "notshown",
];

pub const REASON: &str =
    "This is a placeholder and not a key. Export the real one, or issue a new key.";

pub fn is_placeholder(text: &str) -> bool {
    let squashed: String = text
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .map(|c| c.to_ascii_lowercase())
        .collect();
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric());
    let is_worded = words.any(|word| HIDING.iter().any(|known| known.eq_ignore_ascii_case(word)))
        || LACKING.contains(&&*squashed)
        || squashed == "notset"
        || squashed.contains("redacted")
        || TEMPLATES.iter().any(|template| squashed.contains(template));
    // A random key may have brackets too, but not around mere words.
    let is_words = |inner: &str| {
        inner
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "_-. :${}<>[]".contains(c))
    };
    let is_bracketed = [
        ("[", "]"),
        ("<", ">"),
        ("(", ")"),
        ("{", "}"),
        ("${", "}"),
        ("$(", ")"),
        ("%", "%"),
    ]
    .iter()
    .any(|(open, close)| {
        text.strip_prefix(open)
            .and_then(|rest| rest.strip_suffix(close))
            .is_some_and(is_words)
    });
    let is_guid = squashed.len() == 32 && squashed.chars().all(|c| c.is_ascii_hexdigit());
    let is_variable = text.strip_prefix('$').is_some_and(|name| {
        name.starts_with(|c: char| c.is_ascii_uppercase())
            && name
                .chars()
                .all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
    });
    let is_one_character = squashed.chars().all(|c| squashed.starts_with(c));
    is_worded || is_bracketed && !is_guid || is_variable || is_one_character
}

/// For an export that hashed its placeholders like any key. Only their usual spellings can be recognised.
pub fn is_placeholder_digest(digest: &KeyDigest) -> bool {
    static DIGESTS: LazyLock<HashSet<KeyDigest>> = LazyLock::new(|| {
        let cases = |word: &str| {
            [
                word.into(),
                word.to_uppercase(),
                word[..1].to_uppercase() + &word[1..],
            ]
        };
        let wrapped = |word: String| {
            [
                format!("[{word}]"),
                format!("<{word}>"),
                format!("({word})"),
                format!("***{word}***"),
                word,
            ]
        };
        let masks = ["*", "x", "X", "#", "-", "\u{2022}"]
            .iter()
            .flat_map(|mark| (3..=64).map(|count| mark.repeat(count)));
        let spellings = HIDING
            .into_iter()
            .chain(LACKING)
            .flat_map(cases)
            .flat_map(wrapped)
            .chain(masks);
        spellings
            .map(|text| KeyDigest::of(text.as_bytes()))
            .collect()
    });
    DIGESTS.contains(digest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_are_told_from_keys() {
        for text in [
            "[REDACTED]",
            "REDACTED",
            "<hidden>",
            "sk_live_redacted",
            "__HIDDEN__",
            "${API_KEY}",
            "{{api_key}}",
            "%API_KEY%",
            "$API_KEY_1",
            "NOT_SET_",
            "<api-key>",
            "YOUR_API_KEY_HERE",
            "change-me",
            "undefined",
            "########",
            "--------",
            "00000000-0000-0000-0000-000000000000",
            "xxxx-xxxx-xxxx",
            "not_available",
        ] {
            assert!(is_placeholder(text), "{text}");
        }
        for key in [
            "dddd4444eeee5555ffff6666",
            "old-secret-1",
            "revoked-key-123",
            "{6f9619ff-8b86-d011-b42d-00c04fc964ff}",
            "$2a$10$N9qo8uLOickgx2ZMRZoMye",
            "(a8#kz!2q)",
            "c2VjcmV0LWtleQ==",
        ] {
            assert!(!is_placeholder(key), "{key}");
        }
    }
}
