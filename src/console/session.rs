//! The cookies of console sessions, and their CSRF tokens.
//!
//! The cookie holds the session's id, by which `manage` finds whether it has been ended. It also
//! holds the token that was pasted, if one was, so a session ends as soon as its token stops
//! working and no token is ever stored.

use axum::http::HeaderMap;
use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::cookies;
use super::sealer::Sealer;
use crate::manage::{Result, SESSION_LIFETIME, SessionId};
use crate::model::installation_key::InstallationKey;
use crate::model::time::Timestamp;

/// The longest token that fits in the session's cookies.
pub const MAX_TOKEN_BYTES: usize = 11_000;

/// Encrypts sessions into cookies, and decrypts them.
pub struct SessionCodec {
    sealer: Sealer,
    csrf_signer: Hmac<Sha256>,
}

/// It has no `Debug`, so it cannot reach a log.
pub struct ConsoleSession {
    pub id: SessionId,
    /// Empty after single sign-on.
    pub token: Vec<u8>,
    /// Keyed for this session alone.
    csrf_signer: Hmac<Sha256>,
}

impl SessionCodec {
    /// Replicas of earlier releases use the same labels, so an upgrade's mixed fleet keeps serving
    /// a session.
    pub fn new(key: &InstallationKey) -> Self {
        Self {
            sealer: Sealer::new(key, "console/cookie/"),
            csrf_signer: key.signer("console/form/"),
        }
    }

    /// The `Set-Cookie` values of a new session. The caller must have checked the token against
    /// [`MAX_TOKEN_BYTES`].
    pub fn seal(
        &self,
        id: SessionId,
        token: &[u8],
        now: Timestamp,
        secure: bool,
    ) -> Result<Vec<String>> {
        let value = self.sealer.seal(&id.0, token, now.plus(SESSION_LIFETIME))?;
        Ok(cookies::set_session(&value, secure))
    }

    /// The request's session, unless it is missing, expired, damaged or another installation's.
    /// It may have been ended since, so the caller must still have `manage` resume it.
    pub fn open(&self, headers: &HeaderMap, now: Timestamp) -> Option<ConsoleSession> {
        let value = cookies::read_session(headers);
        if value.is_empty() {
            return None;
        }
        let Some((id, token)) = self.sealer.open(&value, now) else {
            tracing::debug!("ignoring a console session that has expired or cannot be decrypted");
            return None;
        };
        Some(ConsoleSession {
            id: SessionId(id),
            token,
            csrf_signer: self.csrf_signer.clone().chain_update(id),
        })
    }

    pub fn id_in(&self, headers: &HeaderMap, now: Timestamp) -> Option<SessionId> {
        self.open(headers, now).map(|session| session.id)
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

    fn seal(token: &[u8]) -> Vec<String> {
        let id = SessionId(rand::random());
        codec(b"ours").seal(id, token, NOW, false).unwrap()
    }

    /// The headers that a browser sends after it has signed in with the token.
    fn sign_in(token: &[u8]) -> HeaderMap {
        let cookies = seal(token);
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
            let cookies = seal(token);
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
