//! The arithmetic of fixed and sliding windows, on what a counter held before a request.

use smallvec::SmallVec;

use super::charge::{Charge, Rule};
use crate::model::time::Timestamp;

/// What one counter held before the request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Reading {
    pub used: u64,
    /// What was used in the window before this one.
    pub previous: u64,
    /// When the count ends, if the clock was set back and it outlasts the present window.
    pub held_until: Option<Timestamp>,
}

/// What the counters answer to one charge.
#[derive(Debug)]
pub struct Readings {
    /// By the counters' own clock.
    pub now: Timestamp,
    pub admitted: bool,
    /// One for each of the charge's rules.
    pub counters: SmallVec<[Reading; 4]>,
}

impl Reading {
    /// What counts against the limit. A sliding window adds the share of the previous window that
    /// it still covers, rounded up.
    pub fn effective_use(self, rule: &Rule, now: Timestamp) -> u64 {
        if !rule.sliding {
            return self.used;
        }
        let (start, end) = rule.window.bounds_at(now);
        let length = (end.0 - start.0) as u128;
        let overlap = (end.0 - now.0) as u128;
        let share = (u128::from(self.previous) * overlap).div_ceil(length);
        self.used.saturating_add(share as u64)
    }

    pub fn fits(self, rule: &Rule, limit: u64, cost: u64, now: Timestamp) -> bool {
        cost == 0 || self.effective_use(rule, now).saturating_add(cost) <= limit
    }

    /// When a cost that does not fit now first will, if nothing else is spent.
    pub fn fits_at(self, rule: &Rule, limit: u64, cost: u64, now: Timestamp) -> Timestamp {
        let (start, window_end) = rule.window.bounds_at(now);
        let length = window_end.0 - start.0;
        let end = self.held_until.unwrap_or(window_end);
        if !rule.sliding || cost > limit {
            return end;
        }
        // The previous window's count fades to nothing by the end of this one. This gives how long
        // before that end it is down to `target`.
        let lead_time = |count: u64, target: u64| {
            (u128::from(target) * length as u128 / u128::from(count.max(1))) as i64
        };
        let room = limit - cost;
        if self.used > room {
            // This window's own count is too high, and fades only during the next.
            return end.plus(length - lead_time(self.used, room));
        }
        if self.held_until.is_some() {
            return end;
        }
        end.plus(-lead_time(self.previous, room - self.used))
    }
}

/// Whether the charge fits under every limit that is enforced.
pub fn admits(charge: &Charge, counters: &[Reading], now: Timestamp) -> bool {
    charge.rules.iter().zip(counters).all(|(rule, reading)| {
        rule.enforced_limit
            .is_none_or(|limit| reading.fits(rule, limit, charge.cost, now))
    })
}
