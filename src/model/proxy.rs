//! What ties a request to the proxy that carries it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sha2::{Digest, Sha256};

/// Names a request by what the proxy knew of it before the check. So the proxy can report on it
/// even if the check's answer never arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct StreamId(pub u64);

impl StreamId {
    /// A client may be able to choose `x_request_id`, but not the microsecond of another's request.
    pub fn new(started_at_micros: i64, x_request_id: &[u8]) -> Self {
        let hash = Sha256::new().chain_update(started_at_micros.to_be_bytes());
        let digest = hash.chain_update(x_request_id).finalize();
        Self(u64::from_be_bytes(std::array::from_fn(|index| {
            digest[index]
        })))
    }
}

/// A connection from a proxy. Once it is lost, that proxy's requests may be gone without a word.
#[derive(Debug, Clone, Default)]
pub struct ProxyLink(Arc<AtomicBool>);

impl ProxyLink {
    pub fn mark_lost(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_lost(&self) -> bool {
        self.0.load(Relaxed)
    }
}
