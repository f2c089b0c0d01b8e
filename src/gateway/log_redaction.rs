//! Makes a request's method, host and path fit for the log, with no key in them.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use super::context::RequestContext;
use crate::model::secret::KeyDigest;
use crate::policy::Policy;
use crate::telemetry::RequestLine;

const MASK: &str = "***";
const MAX_CHARS: usize = 256;
/// A shorter key is masked only where it stands alone, since it is a part of ordinary words.
const MIN_EMBEDDED_BYTES: usize = 6;
/// Bounds the work that a long path can cause.
const MAX_READ_BYTES: usize = 2_048;

pub fn redacted_request(context: &RequestContext<'_>) -> RequestLine {
    let request = context.request;
    let sources = &context.policy.key_sources;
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
    let redactor = Redactor {
        policy: context.policy,
        sent_keys: sent_keys.map(String::from_utf8_lossy).collect(),
    };
    let preflight_method = request.preflight_method();
    let method = preflight_method.as_deref().unwrap_or(request.method);
    RequestLine {
        method: redactor.redact(method, " "),
        host: redactor.redact(request.host, "."),
        path: redactor.redact(request.path(), "/"),
    }
}

struct Redactor<'a> {
    policy: &'a Policy,
    sent_keys: Vec<Cow<'a, str>>,
}

impl Redactor<'_> {
    /// Masks the request's own keys wherever they are, and then each part that may be a secret.
    fn redact(&self, text: &[u8], separator: &str) -> String {
        let start = &text[..text.len().min(MAX_READ_BYTES)];
        let mut text = percent_decode(start).decode_utf8_lossy().into_owned();
        for key in &self.sent_keys {
            if key.len() >= MIN_EMBEDDED_BYTES {
                text = text.replace(&**key, MASK);
            }
        }
        let parts: Vec<&str> = text
            .split(separator)
            .map(|part| if self.may_be_secret(part) { MASK } else { part })
            .collect();
        parts.join(separator).chars().take(MAX_CHARS).collect()
    }

    fn may_be_secret(&self, part: &str) -> bool {
        let mut pieces = part.split([';', '=', ':', ',', '.']);
        looks_random(part) || self.is_key(part) || pieces.any(|piece| self.is_key(piece))
    }

    fn is_key(&self, text: &str) -> bool {
        self.sent_keys.iter().any(|key| key == text)
            || self
                .policy
                .static_keys
                .contains_key(&KeyDigest::of(text.as_bytes()))
    }
}

/// An imported key may have any shape, and nothing is looked up here. So this hides ids too, which
/// no route needs.
fn looks_random(part: &str) -> bool {
    let digits = count_digits(part);
    let is_long_mix = part.len() >= 20 && digits >= 3 && !part.contains('.');
    let mut words = part.split(|letter: char| !letter.is_ascii_alphanumeric());
    is_long_mix || digits >= 12 || words.any(is_random_word)
}

fn is_random_word(word: &str) -> bool {
    word.len() >= 32 || (word.len() >= 16 && count_digits(word) >= 2)
}

fn count_digits(text: &str) -> usize {
    text.bytes().filter(u8::is_ascii_digit).count()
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
