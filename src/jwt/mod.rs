//! Verifies JWTs against an issuer's published keys.

mod claims;
pub mod http;
mod key_cache;
mod key_set;

use jsonwebtoken::Header;
use serde_json::{Map, Value};
use tokio::time::Instant;

pub use self::claims::{Claims, invalid};
use self::key_cache::KeyCache;
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::policy::issuer::{Issuer, JwksSource};

const MAX_TOKEN_BYTES: usize = 16 << 10;

/// Whether the token has the form of a JWT: three parts, of which the first is base64 of `{`.
pub fn is_jwt(token: &[u8]) -> bool {
    token.starts_with(b"e") && token.split(|byte| *byte == b'.').count() == 3
}

/// Verifies the tokens of one issuer.
#[derive(Default)]
pub struct Verifier {
    keys: KeyCache,
}

impl Verifier {
    /// Fails with [`Code::Unavailable`] only if no cached key signed the token and the issuer's
    /// keys cannot be fetched.
    pub async fn verify(
        &self,
        issuer: &Issuer,
        token: &[u8],
        now: Timestamp,
    ) -> Result<Claims, Problem> {
        let malformed = || invalid("it is not a signed JWT");
        if !is_jwt(token) {
            return Err(malformed());
        }
        if token.len() > MAX_TOKEN_BYTES {
            return Err(invalid(&format!(
                "it has {} bytes, and the most is {MAX_TOKEN_BYTES}. Have its issuer send fewer \
                 groups or other claims",
                token.len()
            )));
        }
        let header = jsonwebtoken::decode_header(token).map_err(|_| malformed())?;
        let fields = self.verify_signature(&issuer.keys, &header, token).await?;
        Claims::validate(fields, issuer, now)
    }

    async fn verify_signature(
        &self,
        source: &JwksSource,
        header: &Header,
        token: &[u8],
    ) -> Result<Map<String, Value>, Problem> {
        let arrived = Instant::now();
        let latest = if let Some(cached) = self.keys.cached(source)
            && let Some(fields) = cached.verify(header, token)
        {
            if cached.is_fresh() {
                return Ok(fields);
            }
            // The key may have been withdrawn. It goes on serving if the issuer is slow or down.
            match self.keys.try_refresh(source, arrived).await {
                Some(latest) => latest,
                None => return Ok(fields),
            }
        } else {
            // The key may be a new one.
            self.keys.refresh(source, arrived).await.ok_or_else(|| {
                Code::Unavailable
                    .because("The token issuer's keys cannot be fetched. Try again shortly.")
            })?
        };
        latest
            .verify(header, token)
            .ok_or_else(|| invalid("no key of the issuer signed it"))
    }
}
