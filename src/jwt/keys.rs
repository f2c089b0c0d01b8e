//! A JSON Web Key Set: fetching it, and checking a signature against it.

use std::path::PathBuf;
use std::time::Duration;

use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Header, Validation};
use serde_json::{Map, Value};
use tokio::time::Instant;
use url::Url;

use crate::config::text::{self, TextError};
use crate::policy::issuer::KeySource;
use crate::telemetry::with_causes;

const MAX_BYTES: usize = 1 << 20;
/// RFC 7518, section 3.3.
const MIN_RSA_BITS: usize = 2_048;
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);

/// Why an issuer's keys could not be fetched.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    /// It holds no URL, since that may have a password in it.
    #[error("{}", with_causes(.0))]
    Http(#[source] reqwest::Error),
    #[error("it is larger than {} MiB", MAX_BYTES >> 20)]
    TooLarge,
    #[error("{}: {source}", file.display())]
    File { file: PathBuf, source: TextError },
    #[error(transparent)]
    Encoding(#[from] TextError),
    #[error("it is not JSON: {0}")]
    NotJson(#[from] serde_json::Error),
    #[error("it has no list of `keys`")]
    NoKeys,
}

impl From<reqwest::Error> for FetchError {
    fn from(error: reqwest::Error) -> Self {
        Self::Http(error.without_url())
    }
}

pub struct KeySet {
    pub source: KeySource,
    pub fetched: Instant,
    keys: Vec<(Jwk, DecodingKey)>,
}

impl KeySet {
    pub async fn fetch(source: &KeySource) -> Result<Self, FetchError> {
        let bytes = match source {
            KeySource::Url(url) => download(url).await?,
            KeySource::File(file) => {
                text::read(file, MAX_BYTES as u64).map_err(|source| FetchError::File {
                    file: file.clone(),
                    source,
                })?
            }
        };
        let document: Value = serde_json::from_str(&text::decode(&bytes)?)?;
        let published = document["keys"].as_array().ok_or(FetchError::NoKeys)?;
        let keys: Vec<_> = published.iter().filter_map(signing_key).collect();
        if keys.is_empty() {
            tracing::warn!(
                "a JWKS has no key that can sign: RSA of 2,048 bits or more, P-256, P-384 or Ed25519"
            );
        }
        Ok(Self {
            source: source.clone(),
            fetched: Instant::now(),
            keys,
        })
    }

    /// This bounds how long a key that the issuer withdrew is still believed.
    pub fn is_fresh(&self) -> bool {
        self.fetched.elapsed().as_secs()
            < if matches!(self.source, KeySource::File(_)) {
                5
            } else {
                300
            }
    }

    /// The claims, if one of the keys signed the token with an algorithm that is meant for that key.
    pub fn verify(&self, header: &Header, token: &[u8]) -> Option<Map<String, Value>> {
        if header.crit.is_some() {
            return None;
        }
        let mut signature_only = Validation::new(header.alg);
        signature_only.required_spec_claims.clear();
        (signature_only.validate_exp, signature_only.validate_aud) = (false, false);
        let fits = |jwk: &Jwk| {
            (header.kid.is_none() || jwk.common.key_id.is_none() || header.kid == jwk.common.key_id)
                && jwk
                    .common
                    .key_algorithm
                    .as_ref()
                    .is_none_or(|meant| meant.to_string() == format!("{:?}", header.alg))
        };
        let mut candidates = self.keys.iter().filter(|(jwk, _)| fits(jwk));
        candidates
            .find_map(|(_, key)| jsonwebtoken::decode(token, key, &signature_only).ok())
            .map(|verified| verified.claims)
    }
}

/// A key that cannot be used is passed over, as RFC 7517 asks. A shared secret is one: whoever can read the set could
/// sign with it.
fn signing_key(value: &Value) -> Option<(Jwk, DecodingKey)> {
    let mut jwk: Jwk = serde_json::from_value(value.clone()).ok()?;
    let strong = match &mut jwk.algorithm {
        AlgorithmParameters::OctetKey(_) => false,
        AlgorithmParameters::RSA(key) => {
            // Some issuers pad it, which they should not.
            key.n.retain(|digit| digit != '=');
            key.n.len() * 6 >= MIN_RSA_BITS
        }
        _ => true,
    };
    let usable = strong
        && jwk
            .common
            .public_key_use
            .as_ref()
            .is_none_or(|meant| *meant == PublicKeyUse::Signature)
        && jwk
            .common
            .key_operations
            .as_ref()
            .is_none_or(|meant| meant.contains(&KeyOperations::Verify));
    DecodingKey::from_jwk(&jwk)
        .ok()
        .filter(|_| usable)
        .map(|key| (jwk, key))
}

async fn download(url: &Url) -> Result<Vec<u8>, FetchError> {
    let client = reqwest::Client::builder()
        .timeout(FETCH_TIMEOUT)
        // Web application firewalls refuse a request without one.
        .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
        .https_only(url.scheme() == "https")
        .build()?;
    let mut response = client
        .get(url.clone())
        .send()
        .await
        .and_then(reqwest::Response::error_for_status)?;
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > MAX_BYTES {
            return Err(FetchError::TooLarge);
        }
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use base64::Engine;

    #[test]
    fn an_rsa_key_counts_from_2048_bits_padded_or_not() {
        let usable = |bytes: usize| {
            let n = base64::engine::general_purpose::URL_SAFE.encode(vec![0xff; bytes]);
            super::signing_key(&serde_json::json!({"kty": "RSA", "n": n, "e": "AQAB"})).is_some()
        };
        assert_eq!([128, 255, 256, 512].map(usable), [false, false, true, true]);
    }
}
