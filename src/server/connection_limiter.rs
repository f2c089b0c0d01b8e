//! Bounds an HTTP listener's connections, so that idle ones cannot use up the file descriptors that
//! Envoy's calls need.
//!
//! No connection is turned away. At the limit, a new one evicts the one that has been idle longest,
//! so idle connections cannot lock anybody out either. One with a request under way is never
//! evicted.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Well above the requests that the admin port works on at once, so some connection is always idle.
const MAX_CONNECTIONS: usize = 400;

#[derive(Default)]
pub struct ConnectionLimiter {
    slots: Mutex<Vec<Weak<ConnectionSlot>>>,
}

/// A connection holds this for as long as it is open, and must close when `evicted` is cancelled.
pub struct ConnectionSlot {
    pub evicted: CancellationToken,
    /// `None` while a request is being answered.
    idle_since: Mutex<Option<Instant>>,
}

impl ConnectionLimiter {
    pub fn acquire(&self) -> Arc<ConnectionSlot> {
        let mut slots = self.slots.lock();
        slots.retain(|slot| {
            slot.upgrade()
                .is_some_and(|slot| !slot.evicted.is_cancelled())
        });
        if slots.len() >= MAX_CONNECTIONS
            && let Some(slot) = longest_idle(&slots)
        {
            slot.evicted.cancel();
        }
        let slot = Arc::new(ConnectionSlot {
            evicted: CancellationToken::new(),
            idle_since: Mutex::new(Some(Instant::now())),
        });
        slots.push(Arc::downgrade(&slot));
        slot
    }
}

fn longest_idle(slots: &[Weak<ConnectionSlot>]) -> Option<Arc<ConnectionSlot>> {
    let (_, slot) = slots
        .iter()
        .filter_map(Weak::upgrade)
        .filter_map(|slot| Some((slot.idle_since()?, slot)))
        .min_by_key(|(idle_since, _)| *idle_since)?;
    Some(slot)
}

impl ConnectionSlot {
    fn idle_since(&self) -> Option<Instant> {
        *self.idle_since.lock()
    }

    /// Protects the connection from eviction until `request` has been answered.
    pub async fn busy_during<T>(self: Arc<Self>, request: impl Future<Output = T>) -> T {
        *self.idle_since.lock() = None;
        let response = request.await;
        *self.idle_since.lock() = Some(Instant::now());
        response
    }
}
