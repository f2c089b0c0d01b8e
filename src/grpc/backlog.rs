//! Notices when checks arrive faster than a core can decide them.
//!
//! A check is in the backlog from its headers until its message has been read. That leaves out
//! those that wait for a store, which cost no CPU. A connection's calls all run on one thread, so
//! each thread keeps its own count.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// From here on, a second call for the quota might wait for longer than Envoy does, and so go
/// uncounted.
const BUSY_AT: usize = 128;
/// A backlog comes in waves, so a core still counts as busy during the lull after one.
const BUSY_FOR: Duration = Duration::from_secs(2);
/// A fraction of a second's work. Behind more than this, a check would be answered after Envoy has
/// given up.
const FULL_AT: usize = 4_096;

thread_local! {
    static WAITING: Cell<usize> = const { Cell::new(0) };
    static BUSY_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// One check's place in the backlog, which it leaves when this is dropped.
pub struct BacklogSlot(());

impl BacklogSlot {
    /// `None` if the backlog is full.
    pub fn try_acquire() -> Option<Self> {
        let waiting = WAITING.get();
        if waiting >= BUSY_AT {
            BUSY_UNTIL.set(Some(Instant::now() + BUSY_FOR));
        }
        if waiting >= FULL_AT {
            return None;
        }
        WAITING.set(waiting + 1);
        Some(Self(()))
    }
}

impl Drop for BacklogSlot {
    fn drop(&mut self) {
        WAITING.set(WAITING.get().saturating_sub(1));
    }
}

pub fn is_busy(now: Instant) -> bool {
    BUSY_UNTIL.get().is_some_and(|until| now < until)
}
