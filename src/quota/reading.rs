//! The arithmetic of windows, buckets and slots, on what a counter held before a request.

use smallvec::SmallVec;

use super::charge::Charge;
use super::rule::{Measure, Period, Rule};
use crate::model::time::{DAY, SECOND, Timestamp};

/// Keeps times in range when a vast bucket refills slowly.
const MAX_REFILL_MILLIS: u128 = 3_650 * DAY as u128;

/// What one counter held before the request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Reading {
    pub used: u64,
    /// Of a window, what was used in the one before. Of a bucket, how far its next token has
    /// refilled, as a fraction over the period's milliseconds. Of a balance, the part of `used`
    /// that is held.
    pub carried: u64,
    /// Set if the counter is ahead of the clock: when a window's count ends, or when a bucket goes
    /// on refilling.
    pub held_until: Option<Timestamp>,
}

/// What the counters answer to an action on one charge.
#[derive(Debug)]
pub struct Readings {
    /// By the counters' own clock.
    pub now: Timestamp,
    /// Whether the charge fits, or after `Renew` whether it still held a slot.
    pub admitted: bool,
    /// After `Spend`, `Read` and `Seed`, one for each of the charge's rules.
    pub counters: SmallVec<[Reading; 4]>,
}

impl Reading {
    /// What counts against the limit. A sliding window adds the share of the previous window that
    /// it still covers, rounded up.
    pub fn effective_use(self, rule: &Rule, now: Timestamp) -> u64 {
        let Measure::Window {
            period,
            sliding: true,
        } = rule.measure
        else {
            return self.used;
        };
        let (start, end) = period.bounds_at(now);
        let length = (end.0 - start.0) as u128;
        let overlap = (end.0 - now.0) as u128;
        let share = (u128::from(self.carried) * overlap).div_ceil(length);
        self.used.saturating_add(share as u64)
    }

    pub fn fits(self, rule: &Rule, limit: u64, now: Timestamp) -> bool {
        rule.cost == 0 || self.effective_use(rule, now).saturating_add(rule.needs()) <= limit
    }

    /// What an admitted request takes from the counter.
    pub fn taken(self, rule: &Rule, now: Timestamp) -> u64 {
        match rule.capacity() {
            Some(capacity) => {
                let room = capacity.saturating_sub(self.effective_use(rule, now));
                rule.cost.min(room)
            }
            None => rule.cost,
        }
    }

    /// When a request that does not fit now first will, if nothing else is spent. It must not need
    /// more than the limit.
    pub fn fits_at(self, rule: &Rule, limit: u64, now: Timestamp) -> Timestamp {
        let room = limit.saturating_sub(rule.needs());
        match rule.measure {
            Measure::Window { period, sliding } => {
                let end = self.window_end(period, now);
                if sliding {
                    self.slides_down_to(room, period.length_at(now), end)
                } else {
                    end
                }
            }
            Measure::Bucket { period, rate } => self.drains_to(room, period, rate, now),
            // Nobody knows when a request will end.
            Measure::Slots | Measure::Balance => now.plus(SECOND),
        }
    }

    /// When a window ends, or a bucket is full again.
    pub fn resets_at(self, rule: &Rule, now: Timestamp) -> Option<Timestamp> {
        match rule.measure {
            Measure::Window { period, .. } => Some(self.window_end(period, now)),
            Measure::Bucket { period, rate } => Some(self.drains_to(0, period, rate, now)),
            Measure::Slots | Measure::Balance => None,
        }
    }

    fn window_end(self, period: Period, now: Timestamp) -> Timestamp {
        let (_, end) = period.bounds_at(now);
        self.held_until.unwrap_or(end)
    }

    fn slides_down_to(self, room: u64, length: u64, end: Timestamp) -> Timestamp {
        // The previous window's count fades to nothing by the end of this one. This gives how long
        // before that end it is down to `target`.
        let lead_time = |count: u64, target: u64| {
            (u128::from(target) * u128::from(length) / u128::from(count.max(1))) as i64
        };
        if self.used > room {
            // This window's own count is too high, and fades only during the next.
            return end.plus(length as i64 - lead_time(self.used, room));
        }
        if self.held_until.is_some() {
            return end;
        }
        end.plus(-lead_time(self.carried, room - self.used))
    }

    /// When a bucket's use is down to `target`.
    pub fn drains_to(self, target: u64, period: Period, rate: u64, now: Timestamp) -> Timestamp {
        let tokens = u128::from(self.used.saturating_sub(target));
        let missing =
            (tokens * u128::from(period.length_at(now))).saturating_sub(self.carried.into());
        let wait = missing.div_ceil(rate.max(1).into()).min(MAX_REFILL_MILLIS);
        self.held_until.unwrap_or(now).plus(wait as i64)
    }
}

/// Whether the charge fits under every limit that is enforced.
pub fn admits(charge: &Charge, counters: &[Reading], now: Timestamp) -> bool {
    charge.rules.iter().zip(counters).all(|(rule, reading)| {
        rule.enforced_limit
            .is_none_or(|limit| reading.fits(rule, limit, now))
    })
}
