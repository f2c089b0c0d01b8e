//! Reads a row's `key` or `sha256`, and refuses what an export may have put there in place of one.
//!
//! An error is the sentence that the user is shown. It never quotes the cell.

use serde_json::Value;

use crate::model::placeholder::{self, is_placeholder};
use crate::model::secret::{KeyDigest, Plaintext};

/// A shorter `key` is more likely `N/A`, `#NAME?` or a total under the column, which must not
/// become a working key.
pub const MIN_KEY_CHARS: usize = 8;
const MASKS: &[&str] = &["***", "...", "\u{2026}", "\u{2022}", "####", "________"];
const PASSWORD_HASH_PREFIXES: &[&str] = &[
    "$2a$", "$2b$", "$2y$", "$5$", "$6$", "$argon2", "$scrypt", "argon2$", "bcrypt$", "pbkdf2_",
    "sha256$", "sha512$",
];
/// References into a secret store, and what Java and .NET print for an array of bytes.
const REFERENCE_PREFIXES: &[&str] = &["vault:", "arn:aws:", "ENC[", "[B@", "System."];
const QUOTING_PREFIXES: &[&str] = &["'", "\"", "=\"", "b'", "\\x"];

pub fn parse_digest(cell: &Value) -> Result<KeyDigest, String> {
    secret_text(cell)?.parse()
}

pub fn hash_key(cell: &Value) -> Result<KeyDigest, String> {
    let key = secret_text(cell)?;
    if key.len() >= MIN_KEY_CHARS && is_placeholder(key) {
        return Err(placeholder::REASON.into());
    }
    let too_short = (key.len() < MIN_KEY_CHARS).then_some("This is too short to be a key");
    if let Some(reason) = why_not_a_key(key).or(too_short) {
        return Err(format!(
            "{reason}. If it is right, give its `sha256` instead."
        ));
    }
    Ok(key.parse::<Plaintext>()?.digest())
}

/// As [`hash_key`], for a gateway's export. That has no stray cells, so a key may be short, and it
/// has no place for a hash.
pub fn hash_exported(value: &Value) -> Result<KeyDigest, String> {
    let key = secret_text(value)?;
    if let Some(reason) = why_not_a_key(key) {
        return Err(format!(
            "{reason}. Put the key itself here, or remove it and import its `sha256` from CSV."
        ));
    }
    let plaintext = key.parse::<Plaintext>()?;
    if is_placeholder(key) {
        return Err(placeholder::REASON.into());
    }
    Ok(plaintext.digest())
}

fn secret_text(cell: &Value) -> Result<&str, &'static str> {
    let text = cell.as_str().ok_or("Expected a string.")?.trim();
    if is_scientific_notation(text) {
        return Err("A spreadsheet has rounded this to a number. \
            Export it again, with the column formatted as text.");
    }
    Ok(text)
}

/// Such as `1.23E+63`.
fn is_scientific_notation(text: &str) -> bool {
    let is_number = |part: &str| {
        !part.is_empty()
            && part
                .bytes()
                .all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b','))
    };
    text.to_ascii_uppercase()
        .split_once("E+")
        .is_some_and(|(mantissa, exponent)| is_number(mantissa) && is_number(exponent))
}

fn why_not_a_key(key: &str) -> Option<&'static str> {
    let starts_with_any = |prefixes: &[&str]| prefixes.iter().any(|prefix| key.starts_with(prefix));
    if is_masked(key) {
        Some("This looks like a masked key")
    } else if starts_with_any(PASSWORD_HASH_PREFIXES) {
        Some("This looks like a stored hash, which would make a key of the old database's dump")
    } else if key.contains("://") || starts_with_any(REFERENCE_PREFIXES) {
        Some("This looks like the name of a secret, and not its value")
    } else if starts_with_any(QUOTING_PREFIXES) {
        Some("This still has the export's quoting around it")
    } else if !key.bytes().all(|byte| byte.is_ascii_graphic()) {
        Some("This holds a space or a character outside ASCII")
    } else {
        None
    }
}

fn is_masked(key: &str) -> bool {
    MASKS.iter().any(|mask| key.contains(mask)) || key.to_ascii_lowercase().contains("xxxxxxxx")
}
