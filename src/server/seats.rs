//! Bounds an HTTP listener's connections, so that idle ones cannot use up the file descriptors that Envoy's calls need.
//! A newcomer takes the seat of whoever has been idle longest, so they cannot lock anybody out either.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Well above the requests that the admin port works on at once, so some connection is always idle.
const SEATS: usize = 400;

#[derive(Default)]
pub struct Seats(Mutex<Vec<Weak<Seat>>>);

pub struct Seat {
    pub lost: CancellationToken,
    /// `None` while a request is being answered.
    idle_since: Mutex<Option<Instant>>,
}

impl Seats {
    pub fn take(&self) -> Arc<Seat> {
        let mut seats = self.0.lock();
        seats.retain(|seat| seat.upgrade().is_some_and(|seat| !seat.lost.is_cancelled()));
        if seats.len() >= SEATS {
            let idle = seats
                .iter()
                .filter_map(Weak::upgrade)
                .filter_map(|seat| Some((seat.idle_since()?, seat)));
            idle.min_by_key(|(since, _)| *since)
                .inspect(|(_, seat)| seat.lost.cancel());
        }
        let seat = Arc::new(Seat {
            lost: CancellationToken::new(),
            idle_since: Some(Instant::now()).into(),
        });
        seats.push(Arc::downgrade(&seat));
        seat
    }
}

impl Seat {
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
