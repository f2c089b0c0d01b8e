//! A JSON Web Key Set: fetching it, and checking a signature against it.

use std::path::PathBuf;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, KeyAlgorithm, KeyOperations, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Header, Validation};
use serde_json::{Map, Value};
use tokio::time::Instant;
use url::Url;

use super::http::{self, HttpError};
use crate::config::text::{self, TextError};
use crate::policy::issuer::JwksSource;

const MAX_BYTES: usize = 1 << 20;
/// RFC 7518, section 3.3.
const MIN_RSA_BITS: usize = 2_048;
/// These bound how long a key that the issuer withdrew is still believed.
const FILE_FRESH_FOR: Duration = Duration::from_secs(5);
const URL_FRESH_FOR: Duration = Duration::from_secs(300);
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);

/// Why an issuer's keys could not be fetched.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error("{}: {source}", file.display())]
    File { file: PathBuf, source: TextError },
    #[error(transparent)]
    Encoding(#[from] TextError),
    #[error("it is not JSON: {0}")]
    NotJson(#[from] serde_json::Error),
    #[error("it has no list of `keys`")]
    NoKeys,
}

/// Why one key of a set is passed over, as RFC 7517 asks.
#[derive(Debug, thiserror::Error)]
enum UnusableKey {
    #[error("it is malformed, or of an unknown type")]
    Malformed,
    #[error("it is a shared secret, with which any reader of the set could sign")]
    SharedSecret,
    #[error("it has fewer than {MIN_RSA_BITS} bits")]
    TooShort,
    #[error("it is not meant for verifying signatures")]
    OtherUse,
}

pub struct KeySet {
    pub source: JwksSource,
    pub fetched: Instant,
    keys: Vec<PublicKey>,
}

impl KeySet {
    pub async fn fetch(source: &JwksSource) -> Result<Self, FetchError> {
        let bytes = match source {
            JwksSource::Url(url) => download(url).await?,
            JwksSource::File(file) => {
                text::read(file, MAX_BYTES as u64).map_err(|source| FetchError::File {
                    file: file.clone(),
                    source,
                })?
            }
        };
        let document: Value = serde_json::from_str(&text::decode(&bytes)?)?;
        let published = document["keys"].as_array().ok_or(FetchError::NoKeys)?;
        let mut keys = Vec::new();
        for (index, value) in published.iter().enumerate() {
            match PublicKey::read(value) {
                Ok(key) => keys.push(key),
                Err(reason) => tracing::debug!(index, %reason, "a key of a JWKS is passed over"),
            }
        }
        tracing::debug!(usable_keys = keys.len(), "a JWKS was read");
        if keys.is_empty() {
            tracing::warn!(
                "a JWKS has no key that can sign: RSA of 2,048 bits or more, P-256, P-384 or \
                 Ed25519"
            );
        }
        Ok(Self {
            source: source.clone(),
            fetched: Instant::now(),
            keys,
        })
    }

    pub fn is_fresh(&self) -> bool {
        let fresh_for = match self.source {
            JwksSource::File(_) => FILE_FRESH_FOR,
            JwksSource::Url(_) => URL_FRESH_FOR,
        };
        self.fetched.elapsed() < fresh_for
    }

    /// The claims, if one of the keys signed the token with an algorithm that is meant for that
    /// key.
    pub fn verify(&self, header: &Header, token: &[u8]) -> Option<Map<String, Value>> {
        // `crit` names extensions that a verifier must understand, and Keyward knows none.
        if header.crit.is_some() {
            return None;
        }
        let mut signature_only = Validation::new(header.alg);
        signature_only.required_spec_claims.clear();
        signature_only.validate_exp = false;
        signature_only.validate_aud = false;
        for key in &self.keys {
            if key.fits(header)
                && let Ok(verified) =
                    jsonwebtoken::decode(token, &key.decoding_key, &signature_only)
            {
                return Some(verified.claims);
            }
        }
        None
    }
}

struct PublicKey {
    id: Option<String>,
    algorithm: Option<KeyAlgorithm>,
    decoding_key: DecodingKey,
}

impl PublicKey {
    fn read(value: &Value) -> Result<Self, UnusableKey> {
        // The parser's own message is dropped, since it may quote a private part of the key.
        let jwk: Jwk = serde_json::from_value(value.clone()).map_err(|_| UnusableKey::Malformed)?;
        let common = &jwk.common;
        if common
            .public_key_use
            .as_ref()
            .is_some_and(|meant| *meant != PublicKeyUse::Signature)
        {
            return Err(UnusableKey::OtherUse);
        }
        if common
            .key_operations
            .as_ref()
            .is_some_and(|meant| !meant.contains(&KeyOperations::Verify))
        {
            return Err(UnusableKey::OtherUse);
        }
        let decoding_key = match &jwk.algorithm {
            AlgorithmParameters::OctetKey(_) => return Err(UnusableKey::SharedSecret),
            AlgorithmParameters::RSA(rsa) => {
                let modulus = decode_integer(&rsa.n)?;
                if bit_length(&modulus) < MIN_RSA_BITS {
                    return Err(UnusableKey::TooShort);
                }
                DecodingKey::from_rsa_raw_components(&modulus, &decode_integer(&rsa.e)?)
            }
            _ => DecodingKey::from_jwk(&jwk).map_err(|_| UnusableKey::Malformed)?,
        };
        Ok(Self {
            id: jwk.common.key_id,
            algorithm: jwk.common.key_algorithm,
            decoding_key,
        })
    }

    /// An id or an algorithm that either side leaves out matches any.
    fn fits(&self, header: &Header) -> bool {
        if header.kid.is_some() && self.id.is_some() && header.kid != self.id {
            return false;
        }
        self.algorithm
            .is_none_or(|meant| meant == KeyAlgorithm::from(header.alg))
    }
}

/// Some issuers add base64 padding or a leading zero byte, against RFC 7518. aws-lc takes neither.
fn decode_integer(text: &str) -> Result<Vec<u8>, UnusableKey> {
    let bytes = URL_SAFE_NO_PAD
        .decode(text.trim_end_matches('='))
        .map_err(|_| UnusableKey::Malformed)?;
    Ok(bytes.into_iter().skip_while(|byte| *byte == 0).collect())
}

/// Of a big-endian integer without leading zero bytes.
fn bit_length(integer: &[u8]) -> usize {
    let unused_bits = integer.first().map_or(0, |byte| byte.leading_zeros());
    integer.len() * 8 - unused_bits as usize
}

async fn download(url: &Url) -> Result<Vec<u8>, HttpError> {
    let client = http::client_for(url).timeout(FETCH_TIMEOUT).build()?;
    let response = client.get(url.clone()).send().await?;
    http::read_body(response.error_for_status()?, MAX_BYTES).await
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::rand::SystemRandom;
    use aws_lc_rs::rsa::KeySize;
    use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256, RsaKeyPair};
    use base64::engine::general_purpose::URL_SAFE;
    use serde_json::json;

    use super::*;

    #[test]
    fn an_rsa_key_counts_from_2048_bits_padded_or_not() {
        let is_usable = |bytes: usize| {
            let n = URL_SAFE.encode(vec![0xff; bytes]);
            PublicKey::read(&json!({"kty": "RSA", "n": n, "e": "AQAB"})).is_ok()
        };
        assert_eq!(
            [128, 255, 256, 512].map(is_usable),
            [false, false, true, true]
        );
    }

    #[test]
    fn an_rsa_key_of_2047_bits_is_too_short() {
        let n = URL_SAFE.encode([0x7f; 256]);
        let key = PublicKey::read(&json!({"kty": "RSA", "n": n, "e": "AQAB"}));
        assert!(matches!(key, Err(UnusableKey::TooShort)));
    }

    #[test]
    fn an_rsa_key_verifies_with_a_leading_zero_and_only_under_its_algorithm() {
        let pair = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
        let parts =
            [r#"{"alg":"RS256"}"#, r#"{"sub":"a"}"#].map(|json| URL_SAFE_NO_PAD.encode(json));
        let signed = parts.join(".");
        let mut signature = [0; 256];
        pair.sign(
            &RSA_PKCS1_SHA256,
            &SystemRandom::new(),
            signed.as_bytes(),
            &mut signature,
        )
        .unwrap();
        let token = format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature));

        let verifies = |n: &[u8], alg: &str| {
            let jwk = json!({"kty": "RSA", "alg": alg, "n": URL_SAFE.encode(n), "e": "AQAB"});
            let set = KeySet {
                source: JwksSource::File(PathBuf::new()),
                fetched: Instant::now(),
                keys: vec![PublicKey::read(&jwk).unwrap()],
            };
            let header = jsonwebtoken::decode_header(&token).unwrap();
            set.verify(&header, token.as_bytes()).is_some()
        };
        let modulus = pair.public_key().modulus();
        let modulus = modulus.big_endian_without_leading_zero();
        assert!(verifies(modulus, "RS256"));
        assert!(verifies(&[&[0], modulus].concat(), "RS256"));
        assert!(!verifies(modulus, "PS256"));
    }
}
