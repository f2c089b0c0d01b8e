//! What exports and templates write in a key's place. Anybody could send such a text, so it must
//! not become a key.

use std::collections::HashSet;
use std::sync::LazyLock;

use super::secret::KeyDigest;

/// What an export writes where it hides a value, also beside a prefix that it shows.
const REDACTION_WORDS: [&str; 13] = [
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
/// What an export writes, alone, where it has no value.
const NO_VALUE_WORDS: [&str; 9] = [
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
/// What a template or an example has, in lower case and without punctuation.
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

const BRACKETS: [(&str, &str); 7] = [
    ("[", "]"),
    ("<", ">"),
    ("(", ")"),
    ("{", "}"),
    ("${", "}"),
    ("$(", ")"),
    ("%", "%"),
];
const MASK_CHARACTERS: [&str; 6] = ["*", "x", "X", "#", "-", "\u{2022}"];

pub const REASON: &str =
    "This is a placeholder and not a key. Export the real one, or issue a new key.";

pub fn is_placeholder(text: &str) -> bool {
    let alphanumerics: String = text
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .map(|c| c.to_ascii_lowercase())
        .collect();
    // A GUID is often written in braces, and can be a real key.
    let is_guid = alphanumerics.len() == 32 && alphanumerics.chars().all(|c| c.is_ascii_hexdigit());
    let repeats_one_character = alphanumerics.chars().all(|c| alphanumerics.starts_with(c));

    has_redaction_word(text)
        || is_stock_phrase(&alphanumerics)
        || (is_bracketed_name(text) && !is_guid)
        || is_shell_variable(text)
        || repeats_one_character
}

fn has_redaction_word(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_alphanumeric())
        .any(|word| {
            REDACTION_WORDS
                .iter()
                .any(|known| known.eq_ignore_ascii_case(word))
        })
}

/// `alphanumerics` is in lower case and without punctuation.
fn is_stock_phrase(alphanumerics: &str) -> bool {
    NO_VALUE_WORDS.contains(&alphanumerics)
        || alphanumerics == "notset"
        || alphanumerics.contains("redacted")
        || TEMPLATES
            .iter()
            .any(|template| alphanumerics.contains(template))
}

/// Such as `<api-key>` or `${API_KEY}`. A random key may have brackets too, but not around mere
/// words.
fn is_bracketed_name(text: &str) -> bool {
    let is_name_character = |c: char| c.is_ascii_alphanumeric() || "_-. :${}<>[]".contains(c);
    BRACKETS
        .iter()
        .filter_map(|(open, close)| text.strip_prefix(open)?.strip_suffix(close))
        .any(|inner| inner.chars().all(is_name_character))
}

/// Such as `$API_KEY`.
fn is_shell_variable(text: &str) -> bool {
    let Some(name) = text.strip_prefix('$') else {
        return false;
    };
    let is_name_character = |c: char| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_';
    name.starts_with(|c: char| c.is_ascii_uppercase()) && name.chars().all(is_name_character)
}

/// For an export that hashed its placeholders like any key. Only their usual spellings can be
/// recognised.
pub fn is_placeholder_digest(digest: &KeyDigest) -> bool {
    static DIGESTS: LazyLock<HashSet<KeyDigest>> = LazyLock::new(|| {
        usual_spellings()
            .iter()
            .map(|text| KeyDigest::of(text.as_bytes()))
            .collect()
    });
    DIGESTS.contains(digest)
}

fn usual_spellings() -> Vec<String> {
    let mut spellings = Vec::new();
    for word in REDACTION_WORDS.into_iter().chain(NO_VALUE_WORDS) {
        let capitalised = word[..1].to_uppercase() + &word[1..];
        for word in [word.to_owned(), word.to_uppercase(), capitalised] {
            spellings.extend([
                format!("[{word}]"),
                format!("<{word}>"),
                format!("({word})"),
                format!("***{word}***"),
                word,
            ]);
        }
    }
    for mask in MASK_CHARACTERS {
        spellings.extend((3..=64).map(|count| mask.repeat(count)));
    }
    spellings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_are_recognised() {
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
    }

    #[test]
    fn keys_that_resemble_placeholders_are_accepted() {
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
