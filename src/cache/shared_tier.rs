//! The second tier, in Redis, which spares the database when a replica starts cold.
//!
//! A write deletes nothing from it. An entry holds the position at which it was read, and each
//! reader checks that against its own invalidation log, so old data that a restart of Redis brings
//! back is harmless.
//!
//! An entry is an HMAC and then the JSON array `[position, record]`. The HMAC covers the entry's
//! name too, so one that is corrupt, forged or moved is a miss.

use hmac::{Hmac, Mac};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::Sha256;

use crate::model::change::{CacheTag, Position};
use crate::model::installation_key::InstallationKey;
use crate::redis::Redis;

const TTL_SECONDS: u32 = 600;
const SIGNATURE_BYTES: usize = 32;
/// Another release's record may lack fields. So this holds the release, and a number that rises
/// whenever a record gains one.
const SIGNING_LABEL: &str = concat!("cache/4/", env!("CARGO_PKG_VERSION"), "/");

pub struct SharedTier {
    redis: Redis,
    signer: Hmac<Sha256>,
}

impl SharedTier {
    pub fn new(redis: Redis, key: &InstallationKey) -> Self {
        Self {
            redis,
            signer: key.signer(SIGNING_LABEL),
        }
    }

    /// Returns a record and the position at which it was read. Any failure is a miss.
    pub async fn get<R: DeserializeOwned>(&self, tag: &CacheTag) -> Option<(Position, R)> {
        let name = self.entry_name(tag);
        let reply = self
            .redis
            .call::<Option<Vec<u8>>>(redis::cmd("GET").arg(&name))
            .await;
        let entry = match reply {
            Ok(entry) => entry?,
            Err(failure) => {
                tracing::debug!(?failure, "the shared cache tier could not be read");
                return None;
            }
        };
        let Some(body) = self.verify(&name, &entry) else {
            tracing::debug!("skipped a shared cache entry whose signature is wrong");
            return None;
        };
        match serde_json::from_slice(body) {
            Ok(decoded) => Some(decoded),
            Err(error) => {
                // The error's own text may quote the record.
                let category = error.classify();
                tracing::debug!(?category, "skipped an undecodable shared cache entry");
                None
            }
        }
    }

    /// A failure costs only a query: the next replica asks the database.
    pub async fn put<R: Serialize>(&self, tag: &CacheTag, read_at: Position, record: &R) {
        let body = match serde_json::to_vec(&(read_at, record)) {
            Ok(body) => body,
            Err(error) => {
                tracing::debug!(%error, "a record could not be encoded for the shared cache tier");
                return;
            }
        };
        let name = self.entry_name(tag);
        let signature = self.entry_mac(&name, &body).finalize().into_bytes();
        let entry = [&signature[..], &body].concat();
        let mut command = redis::cmd("SET");
        command.arg(name).arg(entry).arg("EX").arg(TTL_SECONDS);
        if let Err(failure) = self.redis.call::<()>(&command).await {
            tracing::debug!(?failure, "the shared cache tier could not be written");
        }
    }

    /// An HMAC of the tag, so that Redis never holds a key's digest.
    fn entry_name(&self, tag: &CacheTag) -> String {
        let mac = self.signer.clone().chain_update(tag.to_string());
        let signature = mac.finalize().into_bytes();
        format!("keyward:c:{}", hex::encode(&signature[..16]))
    }

    fn entry_mac(&self, name: &str, body: &[u8]) -> Hmac<Sha256> {
        self.signer.clone().chain_update(name).chain_update(body)
    }

    /// Returns the entry's body if its signature is right.
    fn verify<'e>(&self, name: &str, entry: &'e [u8]) -> Option<&'e [u8]> {
        let (signature, body) = entry.split_at_checked(SIGNATURE_BYTES)?;
        self.entry_mac(name, body).verify_slice(signature).ok()?;
        Some(body)
    }
}
