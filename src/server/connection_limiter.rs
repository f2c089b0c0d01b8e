//! Bounds an HTTP listener's connections, so that idle ones cannot use up the file descriptors that Envoy's calls need.
//! A newcomer takes the seat of whoever has been idle longest, so they cannot lock anybody out either.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Well above the requests that the admin port works on at once, so some connection is always idle.
const MAX_CONNECTIONS: usize = 400;

#[derive(Default)]
pub struct ConnectionLimiter(Mutex<Vec<Weak<ConnectionSlot>>>);

pub struct ConnectionSlot {
    pub evicted: CancellationToken,
    /// `None` while a request is being answered.
    idle_since: Mutex<Option<Instant>>,
}

impl ConnectionLimiter {
    pub fn take(&self) -> Arc<ConnectionSlot> {
        let mut slots = self.0.lock();
        slots.retain(|slot| {
            slot.upgrade()
                .is_some_and(|slot| !slot.evicted.is_cancelled())
        });
        if slots.len() >= MAX_CONNECTIONS {
            let idle = slots
                .iter()
                .filter_map(Weak::upgrade)
                .filter_map(|slot| Some((slot.idle_since()?, slot)));
            idle.min_by_key(|(since, _)| *since)
                .inspect(|(_, slot)| slot.evicted.cancel());
        }
        let slot = Arc::new(ConnectionSlot {
            evicted: CancellationToken::new(),
            idle_since: Some(Instant::now()).into(),
        });
        slots.push(Arc::downgrade(&slot));
        slot
    }
}

impl ConnectionSlot {
    fn idle_since(&self) -> Option<Instant> {
        *self.idle_since.lock()
    }

    pub async fn keep_during<T>(self: Arc<Self>, work: impl Future<Output = T>) -> T {
        *self.idle_since.lock() = None;
        let outcome = work.await;
        *self.idle_since.lock() = Some(Instant::now());
        outcome
    }
}
