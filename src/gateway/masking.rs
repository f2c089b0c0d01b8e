//! Makes a request's method, host and path fit for the log, with no key in them.

use percent_encoding::percent_decode;

use super::authorize::RequestContext;
use crate::model::secret::KeyDigest;

const MASK: &str = "***";
const MAX_CHARS: usize = 256;
/// A shorter token is masked only where it stands alone, since it is a part of ordinary words.
const MIN_EMBEDDED_BYTES: usize = 6;
/// Bounds the work that a long path can cause.
const MAX_READ_BYTES: usize = 2_048;

/// The method, the host, and the path without its query.
pub fn masked_request(context: &RequestContext<'_>) -> [String; 3] {
    let RequestContext {
        request, policy, ..
    } = *context;
    let sources = &policy.key_sources;
    let credentials = [
        sources.in_header(request),
        sources.in_authorization_or_bearer(request),
        sources.in_query(request),
        sources.in_cookie(request),
    ];
    let sent_keys = credentials
        .iter()
        .flatten()
        .filter_map(|credential| credential.key());
    let sent_keys: Vec<_> = sent_keys.map(String::from_utf8_lossy).collect();
    let is_secret = |part: &str| {
        let is_key = |text: &str| {
            sent_keys.iter().any(|key| key == text)
                || policy
                    .static_keys
                    .contains_key(&KeyDigest::of(text.as_bytes()))
        };
        looks_random(part) || is_key(part) || part.split([';', '=', ':', ',', '.']).any(is_key)
    };
    let masked = |text: &[u8], separator: &str| {
        let mut text = percent_decode(&text[..text.len().min(MAX_READ_BYTES)])
            .decode_utf8_lossy()
            .into_owned();
        for key in sent_keys
            .iter()
            .filter(|key| key.len() >= MIN_EMBEDDED_BYTES)
        {
            text = text.replace(&**key, MASK);
        }
        let parts: Vec<&str> = text
            .split(separator)
            .map(|part| if is_secret(part) { MASK } else { part })
            .collect();
        parts
            .join(separator)
            .chars()
            .take(MAX_CHARS)
            .collect::<String>()
    };
    let preflight = request.preflight_method();
    let method = preflight.as_deref().unwrap_or(request.method);
    [
        masked(method, " "),
        masked(request.host, "."),
        masked(request.path(), "/"),
    ]
}

/// An imported key may have any shape, and nothing is looked up here. So this hides ids too, which no route needs.
fn looks_random(part: &str) -> bool {
    let digits = |text: &str| text.bytes().filter(u8::is_ascii_digit).count();
    let is_random_word = |word: &str| word.len() >= 32 || word.len() >= 16 && digits(word) >= 2;
    let is_random_mix =
        part.len() >= 20 && digits(part) >= 3 && !part.contains('.') || digits(part) >= 12;
    is_random_mix
        || part
            .split(|letter: char| !letter.is_ascii_alphanumeric())
            .any(is_random_word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_other_gateways_look_random_and_names_do_not() {
        for key in [
            "f81d4fae-7dec-11d0-a765-00a0c91e6bf6",
            "bot1234:AAHdqTcvCH1vGWJxfSeof",
            "Zx-8fK_q2LmN-pR4sTuv_w",
        ] {
            assert!(looks_random(key), "{key}");
        }
        for name in [
            "orders",
            "2027-03-01",
            "google.pubsub.v1beta1.Publisher",
            "BatchGetDocumentsV2",
            "localhost:8080",
        ] {
            assert!(!looks_random(name), "{name}");
        }
    }
}
