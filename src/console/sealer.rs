//! Encrypts what the console keeps in cookies, so that any replica can open it and no browser can
//! read or change it.
//!
//! A sealed value is `base64url(id || encrypt(expiry || content))`. The id is 16 random bytes, and
//! the expiry is a big-endian `i64` of Unix milliseconds.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::manage::Result;
use crate::model::installation_key::InstallationKey;
use crate::model::problem::Code;
use crate::model::time::Timestamp;

type Id = [u8; 16];

pub struct Sealer(Hmac<Sha256>);

impl Sealer {
    /// What was sealed under one label opens under no other.
    pub fn new(key: &InstallationKey, label: &str) -> Self {
        Self(key.signer(label))
    }

    /// `id` must be random, and never be sealed with again.
    pub fn seal(&self, id: &Id, content: &[u8], expiry: Timestamp) -> Result<String> {
        let failed = |_| Code::Internal.because("A cookie could not be sealed.");
        let (key, nonce) = self.derive_key(id).map_err(failed)?;
        let mut payload = [&expiry.0.to_be_bytes(), content].concat();
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut payload)
            .map_err(failed)?;
        Ok(URL_SAFE_NO_PAD.encode([&id[..], &payload].concat()))
    }

    /// The id and the content, unless the value is expired, damaged or another installation's.
    pub fn open(&self, value: &str, now: Timestamp) -> Option<(Id, Vec<u8>)> {
        let mut bytes = URL_SAFE_NO_PAD.decode(value).ok()?;
        let (id, ciphertext) = bytes.split_first_chunk_mut()?;
        let (key, nonce) = self.derive_key(id).ok()?;
        let payload = key.open_in_place(nonce, Aad::empty(), ciphertext).ok()?;
        let (expiry, content) = payload.split_first_chunk()?;
        if now >= Timestamp(i64::from_be_bytes(*expiry)) {
            return None;
        }
        Some((*id, content.to_vec()))
    }

    /// Each id has a key of its own, which encrypts one message, so a fixed nonce is safe.
    fn derive_key(&self, id: &Id) -> std::result::Result<(LessSafeKey, Nonce), Unspecified> {
        let bytes = self.0.clone().chain_update(id).finalize().into_bytes();
        let key = LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &bytes)?);
        Ok((key, Nonce::assume_unique_for_key([0; 12])))
    }
}
