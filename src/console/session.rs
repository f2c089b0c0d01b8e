//! Console sessions and their CSRF tokens.
//!
//! A session is the caller's own token, encrypted under the installation's secret and kept in the
//! browser. So any replica can open it, nothing is stored, and a session ends as soon as its token
//! stops working.
//!
//! The cookie's value is `base64url(id || encrypt(expiry || token))`. The id is 16 random bytes,
//! and the expiry is a big-endian `i64` of Unix milliseconds.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;
use axum::http::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::cookies::{self, SESSION_LIFETIME};
use crate::model::installation_key::InstallationKey;
use crate::model::time::Timestamp;

/// The longest token that fits in the session's cookies.
pub const MAX_TOKEN_BYTES: usize = 11_000;

type SessionId = [u8; 16];

/// Encrypts sessions into cookies, and decrypts them.
pub struct SessionCodec {
    signer: Hmac<Sha256>,
}

/// It has no `Debug`, so it cannot reach a log.
pub struct ConsoleSession {
    pub token: Vec<u8>,
    /// Keyed for this session alone.
    csrf_signer: Hmac<Sha256>,
}

impl SessionCodec {
    pub fn new(key: &InstallationKey) -> Self {
        Self {
            signer: key.signer("console/"),
        }
    }

    fn signer_for(&self, purpose: &str, id: &SessionId) -> Hmac<Sha256> {
        self.signer.clone().chain_update(purpose).chain_update(id)
    }

    /// Each session has a key of its own, which encrypts one message, so a fixed nonce is safe.
    fn derive_key(&self, id: &SessionId) -> Result<(LessSafeKey, Nonce), Unspecified> {
        let bytes = self.signer_for("cookie/", id).finalize().into_bytes();
        let key = LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &bytes)?);
        Ok((key, Nonce::assume_unique_for_key([0; 12])))
    }

    /// The `Set-Cookie` values that begin a session. The caller must have authenticated the token,
    /// and checked it against [`MAX_TOKEN_BYTES`].
    pub fn seal(
        &self,
        token: &[u8],
        now: Timestamp,
        secure: bool,
    ) -> Result<Vec<String>, Unspecified> {
        let id: SessionId = rand::random();
        let (key, nonce) = self.derive_key(&id)?;
        let expiry = now.plus(SESSION_LIFETIME).0.to_be_bytes();
        let mut payload = [&expiry, token].concat();
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut payload)?;
        let value = URL_SAFE_NO_PAD.encode([&id[..], &payload].concat());
        Ok(cookies::set_session(&value, secure))
    }

    /// The request's session, unless it is missing, expired, damaged or another installation's.
    /// Its token may have been revoked since, so the caller must still authenticate it.
    pub fn open(&self, headers: &HeaderMap, now: Timestamp) -> Option<ConsoleSession> {
        let value = cookies::read_session(headers);
        if value.is_empty() {
            return None;
        }
        let Some((session, expiry)) = self.decrypt(&value) else {
            tracing::debug!("ignoring a console session that cannot be decrypted");
            return None;
        };
        if now >= expiry {
            tracing::debug!("ignoring a console session that has expired");
            return None;
        }
        Some(session)
    }

    fn decrypt(&self, value: &str) -> Option<(ConsoleSession, Timestamp)> {
        let mut bytes = URL_SAFE_NO_PAD.decode(value).ok()?;
        let (id, ciphertext) = bytes.split_first_chunk_mut()?;
        let (key, nonce) = self.derive_key(id).ok()?;
        let payload = key.open_in_place(nonce, Aad::empty(), ciphertext).ok()?;
        let (expiry, token) = payload.split_first_chunk()?;
        let session = ConsoleSession {
            token: token.to_vec(),
            csrf_signer: self.signer_for("form/", id),
        };
        Some((session, Timestamp(i64::from_be_bytes(*expiry))))
    }
}

impl ConsoleSession {
    /// A new token for one form: a random submission id and its signature, 16 bytes each, in hex.
    ///
    /// The signature shows that this session was given the form. The submission id is good for one
    /// change, so a form that is sent twice acts once.
    pub fn csrf_token(&self) -> String {
        let submission_id: [u8; 16] = rand::random();
        let signature = self.csrf_mac(&submission_id).finalize().into_bytes();
        hex::encode([&submission_id[..], &signature[..16]].concat())
    }

    /// The token's submission id, if this session issued the token.
    pub fn verify_csrf(&self, csrf_token: &str) -> Option<u128> {
        let bytes: [u8; 32] = hex::decode(csrf_token).ok()?.try_into().ok()?;
        let (submission_id, signature) = bytes.split_first_chunk()?;
        let mac = self.csrf_mac(submission_id);
        if mac.verify_truncated_left(signature).is_err() {
            return None;
        }
        Some(u128::from_be_bytes(*submission_id))
    }

    fn csrf_mac(&self, submission_id: &[u8; 16]) -> Hmac<Sha256> {
        self.csrf_signer.clone().chain_update(submission_id)
    }
}

#[cfg(test)]
mod tests {
    use axum::http::header::COOKIE;

    use super::*;

    const NOW: Timestamp = Timestamp(1_800_000_000_000);
    const TOKENS: [&[u8]; 2] = [b"a", &[b'b'; MAX_TOKEN_BYTES]];

    fn codec(secret: &[u8]) -> SessionCodec {
        SessionCodec::new(&InstallationKey::new(secret).unwrap())
    }

    /// The headers that a browser sends after it has signed in with the token.
    fn sign_in(token: &[u8]) -> HeaderMap {
        let cookies = codec(b"ours").seal(token, NOW, false).unwrap();
        cookies
            .iter()
            .map(|cookie| (COOKIE, cookie.split(';').next().unwrap().parse().unwrap()))
            .collect()
    }

    fn new_session() -> ConsoleSession {
        codec(b"ours").open(&sign_in(b"same"), NOW).unwrap()
    }

    #[test]
    fn every_cookie_is_small_enough_for_a_browser() {
        for token in TOKENS {
            let cookies = codec(b"ours").seal(token, NOW, false).unwrap();
            assert!(cookies.iter().all(|cookie| cookie.len() < 4_096));
        }
    }

    #[test]
    fn a_session_opens_until_it_expires() {
        let expiry = NOW.plus(SESSION_LIFETIME);
        for token in TOKENS {
            let headers = sign_in(token);
            let session = codec(b"ours").open(&headers, expiry.plus(-1)).unwrap();
            assert_eq!(session.token, token);
            assert!(codec(b"ours").open(&headers, expiry).is_none());
        }
    }

    #[test]
    fn a_session_does_not_open_under_another_secret() {
        for token in TOKENS {
            assert!(codec(b"theirs").open(&sign_in(token), NOW).is_none());
        }
    }

    #[test]
    fn a_csrf_token_is_good_in_its_own_session_only() {
        let session = new_session();
        let csrf_token = session.csrf_token();
        assert!(session.verify_csrf(&csrf_token).is_some());
        assert!(new_session().verify_csrf(&csrf_token).is_none());
    }

    #[test]
    fn each_csrf_token_has_its_own_submission_id() {
        let session = new_session();
        let first = session.verify_csrf(&session.csrf_token());
        let second = session.verify_csrf(&session.csrf_token());
        assert_ne!(first, second);
    }

    #[test]
    fn a_truncated_csrf_token_is_refused() {
        let session = new_session();
        assert!(session.verify_csrf(&session.csrf_token()[..34]).is_none());
    }
}
