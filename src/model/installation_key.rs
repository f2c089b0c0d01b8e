//! The HMAC key that all replicas of one installation share. It is made once, and stored in the
//! database.

use hmac::digest::InvalidLength;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// It has no `Debug`, so it cannot reach a log.
#[derive(Clone)]
pub struct InstallationKey(Hmac<Sha256>);

impl InstallationKey {
    pub fn new(secret: &[u8]) -> Result<Self, InvalidLength> {
        Hmac::new_from_slice(secret).map(Self)
    }

    /// An HMAC for one purpose. No label may be the start of another. Changing one ends what was
    /// made under it: console sessions, pseudonyms or shared cache entries.
    pub fn signer(&self, label: &str) -> Hmac<Sha256> {
        self.0.clone().chain_update(label)
    }
}
