//! A token bucket, as time moves on. `buckets.lua` does the same.
//!
//! It records use and not the tokens that are left, so a larger `burst` frees the difference at
//! once. The arithmetic is in whole numbers, and no part of a token is ever lost.

use super::counter::{Counter, JITTER};
use crate::model::time::{SECOND, Timestamp};
use crate::quota::reading::Reading;
use crate::quota::rule::Period;

#[derive(Debug, Clone, Copy)]
pub struct Bucket {
    refilled_at: Timestamp,
    pub used: u64,
    /// How far the next token has refilled, as a fraction over the period's milliseconds.
    fraction: u32,
}

impl Bucket {
    /// A bucket is kept and saved as a [`Counter`]. Its `previous` has the fraction in the low
    /// half, and in the high half when the bucket is full, in seconds since 1970.
    pub fn unpack(stored: &Counter) -> Self {
        Self {
            refilled_at: stored.started_at,
            used: stored.used,
            fraction: stored.previous as u32,
        }
    }

    pub fn pack_into(self, stored: &mut Counter, period: Period, rate: u64, now: Timestamp) {
        let full_at = self.reading(now).drains_to(0, period, rate, now);
        let full_at_seconds = u32::try_from(full_at.0 / SECOND + 1).unwrap_or(u32::MAX);
        stored.started_at = self.refilled_at;
        stored.used = self.used;
        stored.previous = (u64::from(full_at_seconds) << 32) | u64::from(self.fraction);
    }

    /// A full bucket is the same as none.
    pub fn expiry_of(stored: &Counter) -> Timestamp {
        Timestamp((stored.previous >> 32) as i64 * SECOND)
    }

    pub fn cut_to(self, max_use: Option<u64>) -> Self {
        match max_use {
            Some(used) if used < self.used => Self {
                used,
                fraction: 0,
                ..self
            },
            _ => self,
        }
    }

    /// The bucket as it stands at `now`. A clock that was set back refills nothing, and the bucket
    /// goes on from the new time.
    pub fn at(self, period: Period, rate: u64, now: Timestamp) -> Self {
        if self.refilled_at > now.plus(JITTER) {
            return Self {
                refilled_at: now,
                ..self
            };
        }
        if self.refilled_at > now {
            return self;
        }
        let length = u128::from(period.length_at(now));
        let elapsed = now.0.abs_diff(self.refilled_at.0);
        let refill = u128::from(self.fraction) + u128::from(elapsed) * u128::from(rate);
        let tokens = u64::try_from(refill / length).unwrap_or(u64::MAX);
        let used = self.used.saturating_sub(tokens);
        Self {
            refilled_at: now,
            used,
            fraction: if used == 0 {
                0
            } else {
                (refill % length) as u32
            },
        }
    }

    pub fn adjust(&mut self, change: i64) {
        self.used = self.used.saturating_add_signed(change);
        if self.used == 0 {
            self.fraction = 0;
        }
    }

    /// Call it on a bucket that [`Self::at`] has brought to `now`.
    pub fn reading(self, now: Timestamp) -> Reading {
        let is_ahead = self.refilled_at > now;
        Reading {
            used: self.used,
            carried: self.fraction.into(),
            held_until: is_ahead.then_some(self.refilled_at),
        }
    }
}
