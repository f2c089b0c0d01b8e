//! What ties a request to the proxy that carries it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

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

/// Every connection from a proxy that this process has had.
#[derive(Debug, Default)]
pub struct ProxyLinks {
    losses: Arc<AtomicU64>,
}

impl ProxyLinks {
    pub fn open(&self) -> ProxyLink {
        ProxyLink(Arc::new(LinkState {
            losses: self.losses.clone(),
            lost_beyond: AtomicU64::new(u64::MAX),
        }))
    }
}

/// A connection from a proxy. Once it is lost, that proxy's requests may be gone without a word.
#[derive(Debug, Clone)]
pub struct ProxyLink(Arc<LinkState>);

#[derive(Debug)]
struct LinkState {
    /// How many connections have been lost, of all.
    losses: Arc<AtomicU64>,
    /// This one counts as lost once more than that many have.
    lost_beyond: AtomicU64,
}

impl ProxyLink {
    /// For a request that came on no connection.
    pub fn never_lost() -> Self {
        ProxyLinks::default().open()
    }

    pub fn mark_lost(&self) {
        self.0.lost_beyond.store(0, Relaxed);
        self.0.losses.fetch_add(1, Relaxed);
    }

    /// This process has closed it, and the proxy has gone on to another connection. There is no
    /// telling which, so it counts as lost as soon as any is.
    pub fn mark_retired(&self) {
        let losses = self.0.losses.load(Relaxed);
        self.0.lost_beyond.fetch_min(losses, Relaxed);
    }

    pub fn is_lost(&self) -> bool {
        self.0.losses.load(Relaxed) > self.0.lost_beyond.load(Relaxed)
    }
}
