//! The slots that are taken in one counter of concurrent requests. `slots.lua` does the same.

use std::collections::VecDeque;

use crate::model::time::Timestamp;
use crate::quota::charge::LEASE;

#[derive(Debug, Clone, Copy)]
struct Lease {
    holder: u64,
    ends_at: Timestamp,
}

/// Each slot has a lease of its own, which no other request prolongs. They are in the order of
/// their ends.
#[derive(Debug, Default)]
pub struct SlotSet(VecDeque<Lease>);

impl SlotSet {
    /// Frees the slots whose leases have ended.
    pub fn expire(&mut self, now: Timestamp) {
        while self.0.front().is_some_and(|lease| lease.ends_at <= now) {
            self.0.pop_front();
        }
        // No lease grows longer because the clock was set back.
        let latest = now.plus(LEASE);
        let leases = self.0.iter_mut().rev();
        for lease in leases.take_while(|lease| lease.ends_at > latest) {
            lease.ends_at = latest;
        }
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    /// Call [`Self::expire`] first.
    pub fn take(&mut self, holder: u64, now: Timestamp) {
        self.0.push_back(Lease {
            holder,
            ends_at: now.plus(LEASE),
        });
    }

    /// Returns whether the holder had a slot.
    pub fn free(&mut self, holder: u64) -> bool {
        let index = self.0.iter().position(|lease| lease.holder == holder);
        index.and_then(|index| self.0.remove(index)).is_some()
    }
}
