//! The second tier, in Redis, which spares the database when a replica starts cold.
//!
//! Nothing is ever deleted from it. An entry says when it was read, and each reader's ledger judges that, so old data
//! that a restart brings back is harmless. Entries are signed, so a corrupt or forged one is a miss.

use hmac::{Hmac, Mac};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::Sha256;

use crate::model::change::{CacheTag, Position};
use crate::redis::Redis;

const LIFETIME_SECONDS: u32 = 600;
/// Records gain fields, and a release must not take another release's record for a whole one.
const FORMAT: &str = concat!("cache/1/", env!("CARGO_PKG_VERSION"), "/");

pub struct SharedTier {
    redis: Redis,
    signer: Hmac<Sha256>,
}

impl SharedTier {
    pub fn new(redis: Redis, signer: &Hmac<Sha256>) -> Self {
        Self {
            redis,
            signer: signer.clone().chain_update(FORMAT),
        }
    }

    /// Signed too, so that Redis never holds a key's hash.
    fn name(&self, tag: &CacheTag) -> String {
        let signature = self
            .signer
            .clone()
            .chain_update(tag.to_string())
            .finalize()
            .into_bytes();
        format!("keyward:c:{}", hex::encode(&signature[..16]))
    }

    fn signing(&self, name: &str, body: &[u8]) -> Hmac<Sha256> {
        self.signer.clone().chain_update(name).chain_update(body)
    }

    pub async fn get<R: DeserializeOwned>(&self, tag: &CacheTag) -> Option<(Position, R)> {
        let name = self.name(tag);
        let entry: Vec<u8> = self
            .redis
            .call::<Option<_>>(redis::cmd("GET").arg(&name))
            .await
            .ok()??;
        let (signature, body) = entry.split_at_checked(32)?;
        self.signing(&name, body).verify_slice(signature).ok()?;
        serde_json::from_slice(body).ok()
    }

    pub async fn put<R: Serialize>(&self, tag: &CacheTag, read_at: Position, record: &R) {
        let (name, Ok(body)) = (self.name(tag), serde_json::to_vec(&(read_at, record))) else {
            return;
        };
        let entry = [
            &self.signing(&name, &body).finalize().into_bytes()[..],
            &body,
        ]
        .concat();
        // Without it, the next replica asks the database.
        let _ = self
            .redis
            .call::<()>(
                redis::cmd("SET")
                    .arg(name)
                    .arg(entry)
                    .arg("EX")
                    .arg(LIFETIME_SECONDS),
            )
            .await;
    }
}
