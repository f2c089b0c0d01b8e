//! A prepaid balance's counter. `balances.lua` does the same.
//!
//! Holds are kept by the hour in which they were taken. One that has not been settled by the end of
//! the next hour never will be, most likely, and counts as used.

use crate::model::time::{DAY, HOUR, Timestamp};
use crate::quota::balances::UNSEEDED;
use crate::quota::reading::Reading;

/// The database has long had its use by then.
const IDLE_LIFETIME: i64 = 35 * DAY;

#[derive(Debug, Default)]
pub struct BalanceCounter {
    hour: Timestamp,
    held: u64,
    held_last_hour: u64,
    /// Until it is seeded, only what has been settled since the counter was lost.
    used: u64,
    is_seeded: bool,
}

impl BalanceCounter {
    /// Call it before any other method.
    pub fn advance_to(&mut self, now: Timestamp) {
        let hour = now.floor(HOUR);
        if self.hour >= hour {
            return;
        }
        self.used += std::mem::take(&mut self.held_last_hour);
        let held = std::mem::take(&mut self.held);
        if self.hour.plus(HOUR) == hour {
            self.held_last_hour = held;
        } else {
            self.used += held;
        }
        self.hour = hour;
    }

    pub fn reading(&self) -> Reading {
        let held = self.held + self.held_last_hour;
        Reading {
            used: if self.is_seeded {
                self.used + held
            } else {
                UNSEEDED
            },
            carried: held,
            held_until: None,
        }
    }

    pub fn hold(&mut self, amount: u64) {
        self.held += amount;
    }

    /// Replaces a hold that was taken at `spent_at` with the quantity.
    pub fn settle(&mut self, hold: u64, mut quantity: u64, spent_at: Timestamp) {
        if spent_at >= self.hour {
            self.held = self.held.saturating_sub(hold);
        } else if spent_at >= self.hour.plus(-HOUR) {
            self.held_last_hour = self.held_last_hour.saturating_sub(hold);
        } else {
            quantity = quantity.saturating_sub(hold);
        }
        self.used = self.used.saturating_add(quantity).min(UNSEEDED / 2);
    }

    pub fn seed(&mut self, recorded_use: u64) {
        self.used = if self.is_seeded {
            self.used.max(recorded_use)
        } else {
            self.used + recorded_use
        };
        self.is_seeded = true;
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.hour.plus(IDLE_LIFETIME) <= now
    }
}
