//! Sessions. The cookie is the caller's own token, sealed under the installation's secret. So any replica can open it,
//! nothing is stored, and a session ends as soon as its token stops working.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use axum::http::HeaderMap;
use axum::http::header::COOKIE;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::model::time::{HOUR, SECOND, Timestamp};

const LIFETIME: i64 = 8 * HOUR;
/// A browser keeps 4,096 bytes of a cookie, and a JWT with many claims is longer.
const PARTS: [&str; 4] = [
    "keyward_session",
    "keyward_session_2",
    "keyward_session_3",
    "keyward_session_4",
];
const PART_BYTES: usize = 3_800;
pub const MAX_TOKEN_BYTES: usize = 11_000;

pub struct SessionCodec(Hmac<Sha256>);

/// It has no `Debug`, so it cannot reach a log.
pub struct ConsoleSession {
    pub token: Vec<u8>,
    /// Keyed for this session alone.
    signer: Hmac<Sha256>,
}

impl SessionCodec {
    pub fn new(signer: &Hmac<Sha256>) -> Self {
        Self(signer.clone().chain_update("console/"))
    }

    /// Each session has a key of its own, which seals one message, so a fixed nonce is safe.
    fn key(&self, id: &[u8; 16]) -> Option<(LessSafeKey, Nonce)> {
        let key = self
            .0
            .clone()
            .chain_update("cookie/")
            .chain_update(id)
            .finalize()
            .into_bytes();
        Some((
            LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &key).ok()?),
            Nonce::assume_unique_for_key([0; 12]),
        ))
    }

    /// The `Set-Cookie` values that begin a session.
    pub fn seal(&self, token: &[u8], now: Timestamp, secure: bool) -> Option<Vec<String>> {
        let id = rand::random();
        let ((key, nonce), mut sealed) = (
            self.key(&id)?,
            [&now.plus(LIFETIME).0.to_be_bytes(), token].concat(),
        );
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut sealed)
            .ok()?;
        Some(set(
            &URL_SAFE_NO_PAD.encode([&id[..], &sealed].concat()),
            secure,
        ))
    }

    pub fn open(&self, headers: &HeaderMap, now: Timestamp) -> Option<ConsoleSession> {
        let text: Vec<&[u8]> = PARTS
            .iter()
            .filter_map(|name| sent(headers, name))
            .collect();
        let mut bytes = URL_SAFE_NO_PAD.decode(text.concat()).ok()?;
        let (id, sealed) = bytes.split_first_chunk_mut()?;
        let (key, nonce) = self.key(id)?;
        let (expiry, token) = key
            .open_in_place(nonce, Aad::empty(), sealed)
            .ok()?
            .split_first_chunk()?;
        let signer = self.0.clone().chain_update("form/").chain_update(id);
        (now.0 < i64::from_be_bytes(*expiry)).then(|| ConsoleSession {
            token: token.to_vec(),
            signer,
        })
    }
}

impl ConsoleSession {
    /// For one form. It shows that this session was given the form, and its number is good for one change.
    pub fn csrf_token(&self) -> String {
        let number: [u8; 16] = rand::random();
        hex::encode(
            [
                &number[..],
                &self
                    .signer
                    .clone()
                    .chain_update(number)
                    .finalize()
                    .into_bytes()[..16],
            ]
            .concat(),
        )
    }

    /// The ticket's number, if it is one of this session's.
    pub fn verify_csrf(&self, csrf_token: &str) -> Option<u128> {
        let bytes: [u8; 32] = hex::decode(csrf_token).ok()?.try_into().ok()?;
        let (number, signature) = bytes.split_first_chunk()?;
        self.signer
            .clone()
            .chain_update(number)
            .verify_truncated_left(signature)
            .ok()?;
        Some(u128::from_be_bytes(*number))
    }
}

fn sent<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    let mut cookies = headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    cookies.find_map(|cookie| {
        cookie
            .trim_ascii()
            .strip_prefix(name.as_bytes())?
            .strip_prefix(b"=")
    })
}

/// The `Set-Cookie` values that store this text, and remove the parts that it does not need.
pub fn set(text: &str, secure: bool) -> Vec<String> {
    let part = |(index, name): (usize, &&str)| {
        let rest = text.get(index * PART_BYTES..).unwrap_or_default();
        let value = rest.get(..PART_BYTES).unwrap_or(rest);
        let (age, secure) = (
            if value.is_empty() {
                0
            } else {
                LIFETIME / SECOND
            },
            if secure { "; Secure" } else { "" },
        );
        format!("{name}={value}; Path=/console; Max-Age={age}; HttpOnly; SameSite=Strict{secure}")
    };
    PARTS.iter().enumerate().map(part).collect()
}

#[cfg(test)]
mod tests {
    use hmac::KeyInit;

    use super::*;

    const NOW: Timestamp = Timestamp(1_800_000_000_000);

    fn sessions(secret: &[u8]) -> SessionCodec {
        SessionCodec::new(&Hmac::new_from_slice(secret).unwrap())
    }

    fn returned(cookies: Vec<String>) -> HeaderMap {
        cookies
            .iter()
            .map(|cookie| (COOKIE, cookie.split(';').next().unwrap().parse().unwrap()))
            .collect()
    }

    #[test]
    fn a_session_opens_under_its_own_secret_until_it_expires() {
        for token in [vec![b'a'], vec![b'b'; MAX_TOKEN_BYTES]] {
            let cookies = sessions(b"ours").seal(&token, NOW, false).unwrap();
            assert!(cookies.iter().all(|cookie| cookie.len() < 4_096));
            let headers = returned(cookies);
            assert_eq!(
                sessions(b"ours")
                    .open(&headers, NOW.plus(LIFETIME - 1))
                    .unwrap()
                    .token,
                token
            );
            assert!(
                sessions(b"ours")
                    .open(&headers, NOW.plus(LIFETIME))
                    .is_none()
            );
            assert!(sessions(b"theirs").open(&headers, NOW).is_none());
        }
    }

    #[test]
    fn a_ticket_is_good_in_its_own_session_only() {
        let sessions = sessions(b"ours");
        let [ours, theirs] = [(); 2].map(|()| {
            sessions
                .open(&returned(sessions.seal(b"same", NOW, false).unwrap()), NOW)
                .unwrap()
        });
        let csrf_token = ours.csrf_token();
        assert!(
            ours.verify_csrf(&csrf_token).is_some()
                && ours.verify_csrf(&csrf_token) != ours.verify_csrf(&ours.csrf_token())
        );
        assert!(
            theirs.verify_csrf(&csrf_token).is_none()
                && ours.verify_csrf(&csrf_token[..34]).is_none()
        );
    }
}
