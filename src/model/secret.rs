//! A key's plaintext, which cannot be printed or stored by accident, and its digest, which is what
//! is stored.

use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use rand::TryRng;
use rand::rngs::{SysError, SysRng};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use sha2::{Digest, Sha256};
use utoipa::openapi::Schema;

use super::form::{Field, Issues, text_schema};

/// A longer key is refused before it is hashed.
pub const MAX_KEY_BYTES: usize = 512;

const BASE62: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
/// The base62 digits that 32 bytes take.
const RANDOM_DIGITS: usize = 43;
const CHECKSUM_DIGITS: usize = 6;
/// How many of the random digits lists show.
const SHOWN_DIGITS: usize = 4;

/// A whole key. A generated one is a prefix, 43 random digits and 6 digits of a CRC-32 over both,
/// all in base 62.
#[derive(Debug, Clone)]
pub struct Plaintext(SecretString);

impl Plaintext {
    /// A new key, and the start of it that may be shown.
    pub fn generate(prefix: &str) -> Result<(Self, String), SysError> {
        let mut random = [0_u8; 32];
        SysRng.try_fill_bytes(&mut random)?;
        let mut key = prefix.to_owned();
        let shown_len = key.len() + SHOWN_DIGITS;
        key.extend(base62::<RANDOM_DIGITS>(&mut random).map(char::from));
        key.extend(checksum(key.as_bytes()).map(char::from));
        let shown = key[..shown_len].to_owned();
        Ok((Self(key.into()), shown))
    }

    pub fn digest(&self) -> KeyDigest {
        KeyDigest::of(self.expose().as_bytes())
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl FromStr for Plaintext {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if (1..=MAX_KEY_BYTES).contains(&text.len()) && !text.contains(char::is_control) {
            Ok(Self(text.into()))
        } else {
            Err(format!(
                "Expected a key of 1 to {MAX_KEY_BYTES} bytes, without control characters."
            ))
        }
    }
}

impl Field for Plaintext {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let text = String::read(value, issues)?;
        issues.check(text.parse())
    }

    fn schema() -> Schema {
        text_schema()
            .min_length(Some(1))
            .max_length(Some(MAX_KEY_BYTES))
            .into()
    }
}

/// Writes a big-endian number as `N` digits, by long division in place.
fn base62<const N: usize>(number: &mut [u8]) -> [u8; N] {
    let mut digits = [0; N];
    for digit in digits.iter_mut().rev() {
        let mut remainder = 0_usize;
        for byte in number.iter_mut() {
            let value = (remainder << 8) | usize::from(*byte);
            *byte = (value / 62) as u8;
            remainder = value % 62;
        }
        *digit = BASE62[remainder];
    }
    digits
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_DIGITS] {
    base62(&mut crc32fast::hash(body).to_be_bytes())
}

/// What precedes the digits, if the text has the shape of a generated key.
fn generated_prefix(key: &[u8]) -> Option<&[u8]> {
    let prefix_len = key.len().checked_sub(RANDOM_DIGITS + CHECKSUM_DIGITS)?;
    let (prefix, digits) = key.split_at(prefix_len);
    if !digits.iter().all(u8::is_ascii_alphanumeric) {
        return None;
    }
    Some(prefix)
}

/// Whether Keyward could have made this key, under any prefix.
pub fn is_generated(key: &[u8]) -> bool {
    generated_prefix(key).is_some()
        && key
            .split_last_chunk()
            .is_some_and(|(body, sum)| checksum(body) == *sum)
}

/// Looks for a generated key anywhere in the text, and returns a start of it that is safe to show.
pub fn find_key_prefix(text: &[u8]) -> Option<&[u8]> {
    find_key_by_marker(text).or_else(|| find_key_by_checksum(text))
}

/// Finds `_sk_` or `_pk_` with at least half of the random digits after it, so a key that was cut
/// short counts too. Returns the text from its beginning to the digits that lists show.
fn find_key_by_marker(text: &[u8]) -> Option<&[u8]> {
    const MARKER_LEN: usize = "_sk_".len();
    let is_key_start = |window: &[u8]| {
        let (marker, digits) = window.split_at(MARKER_LEN);
        matches!(marker, b"_sk_" | b"_pk_") && digits.iter().all(u8::is_ascii_alphanumeric)
    };
    let at = text
        .windows(MARKER_LEN + RANDOM_DIGITS / 2)
        .position(is_key_start)?;
    Some(&text[..at + MARKER_LEN + SHOWN_DIGITS])
}

/// Finds a whole key under any prefix. Nothing marks where that begins, so for each long enough run
/// of digits, every byte before them is tried as the first.
fn find_key_by_checksum(text: &[u8]) -> Option<&[u8]> {
    let mut end = 0;
    for run in text.split(|byte| !byte.is_ascii_alphanumeric()) {
        end += run.len();
        if run.len() >= RANDOM_DIGITS + CHECKSUM_DIGITS {
            let digits_start = end - RANDOM_DIGITS - CHECKSUM_DIGITS;
            let mut starts = end.saturating_sub(MAX_KEY_BYTES)..digits_start;
            if let Some(start) = starts.rfind(|start| is_generated(&text[*start..end])) {
                return Some(&text[start..digits_start + SHOWN_DIGITS]);
            }
        }
        end += 1;
    }
    None
}

/// Whether this is a `kw_` key with a typo. Under another prefix it could be an imported key, so it
/// is looked up.
pub fn is_mistyped(key: &[u8]) -> bool {
    matches!(generated_prefix(key), Some(b"kw_sk_" | b"kw_pk_")) && !is_generated(key)
}

/// The SHA-256 of a whole key. No answer or log holds one, since a weak imported key could be
/// guessed from it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyDigest(pub [u8; 32]);

impl KeyDigest {
    pub fn of(key: &[u8]) -> Self {
        Self(Sha256::digest(key).into())
    }
}

impl std::fmt::Debug for KeyDigest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("KeyDigest")
    }
}

impl FromStr for KeyDigest {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let unpadded = text.trim_end_matches('=');
        let bytes = hex::decode(text)
            .or_else(|_| STANDARD_NO_PAD.decode(unpadded))
            .or_else(|_| URL_SAFE_NO_PAD.decode(unpadded));
        match bytes.ok().and_then(|bytes| bytes.try_into().ok()).map(Self) {
            Some(digest) if digest == Self::of(b"") => {
                Err("This is the SHA-256 of nothing: the key was empty.".into())
            }
            Some(digest) => Ok(digest),
            None => Err("Expected a SHA-256 as 64 hex digits or in base64.".into()),
        }
    }
}

impl Field for KeyDigest {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        issues.check(value.as_str().unwrap_or_default().parse())
    }

    fn schema() -> Schema {
        text_schema()
            .pattern(Some("^([0-9A-Fa-f]{64}|[A-Za-z0-9+/_-]{43}=?)$"))
            .into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn base62_is_the_number_in_base_62() {
        assert_eq!(&base62::<6>(&mut u32::MAX.to_be_bytes()), b"4gfFC3");
        assert_eq!(
            &base62::<43>(&mut [0xff; 32]),
            b"yhjskwdA6OZ1AL1YmHWZWm8LLG7HjnuCA2j5rOw8Xp1"
        );
    }

    #[test]
    fn any_one_wrong_character_is_a_typo() {
        let (key, shown) = Plaintext::generate("kw_sk_").unwrap();
        let key = key.expose().as_bytes();
        assert!(key.starts_with(shown.as_bytes()));
        assert_eq!(shown.len(), 10);
        assert_eq!(key.len(), 55);
        assert!(is_generated(key) && !is_mistyped(key));
        for at in 6..key.len() {
            let mut typo = key.to_vec();
            typo[at] = if typo[at] == b'x' { b'y' } else { b'x' };
            assert!(is_mistyped(&typo), "at {at}");
        }
    }

    #[test]
    fn a_key_of_another_shape_is_never_taken_for_a_typo() {
        assert!(
            !is_mistyped(b"kw_sk_legacy")
                && !is_mistyped(format!("acme_sk_{}", "a".repeat(49)).as_bytes())
        );
    }

    #[test]
    fn a_key_is_found_in_a_text_whatever_its_prefix() {
        for prefix in ["sk_live_", "ls_", "AIza", "sk-my-team."] {
            let (key, shown) = Plaintext::generate(prefix).unwrap();
            let path = format!("/a%2F{}/b", key.expose());
            assert_eq!(find_key_prefix(path.as_bytes()), Some(shown.as_bytes()));
        }
    }

    #[test]
    fn a_long_hash_is_not_taken_for_a_key() {
        assert_eq!(
            find_key_prefix(format!("/blobs/{}", "a1".repeat(32)).as_bytes()),
            None
        );
    }

    #[test]
    fn secrets_do_not_print() {
        let key: Plaintext = "hunter2".parse().unwrap();
        assert!(!format!("{key:?}").contains("hunter2"));
        assert_eq!(format!("{:?}", key.digest()), "KeyDigest");
    }
}
