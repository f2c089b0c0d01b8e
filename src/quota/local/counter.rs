//! A window's counter, as time moves on and when the clock is set back. `spend.lua` and
//! `clock_step.lua` do the same.
//!
//! After a step back, a counter is in a window that has not begun. One of under an hour then starts
//! afresh, since waiting for it would lock out callers who are under their limit. A longer window
//! keeps its count until it ends. If it is further ahead than the next one, it is reset a whole
//! window after the step was noticed: by then it would have ended anyway, and a clock that is put
//! right sooner finds it as it was.

use crate::model::limits::Window;
use crate::model::time::{DAY, SECOND, Timestamp};
use crate::quota::reading::Reading;
use crate::quota::rule::Period;

/// Requests that race at a boundary may reach a counter out of order, which is no step of the
/// clock.
pub const JITTER: i64 = SECOND;

#[derive(Debug, Clone, Copy, Default)]
pub struct Counter {
    pub started_at: Timestamp,
    pub used: u64,
    /// In the window before.
    pub previous: u64,
    /// When a counter that is far ahead of the clock starts afresh, in seconds since 1970, or 0. A
    /// `u32` fits in the struct's padding.
    reset_at: u32,
    /// It is on its shard's list of counters to save.
    pub is_dirty: bool,
}

impl Counter {
    pub fn restored(started_at: Timestamp, used: u64, previous: u64) -> Self {
        Self {
            started_at,
            used,
            previous,
            ..Self::default()
        }
    }

    /// The counter as it stands at `now`.
    pub fn at(self, period: Period, now: Timestamp) -> Self {
        let (start, end) = period.bounds_at(now);
        let length = end.0 - start.0;
        let fresh = Self {
            started_at: start,
            used: 0,
            previous: 0,
            reset_at: 0,
            ..self
        };
        if self.started_at < start {
            let is_adjacent = self.started_at.plus(length) == start;
            return Self {
                previous: if is_adjacent { self.used } else { 0 },
                ..fresh
            };
        }
        if self.started_at == start {
            return Self {
                reset_at: 0,
                ..self
            };
        }
        // From here on, the clock has been set back.
        if period.window < Window::HOUR {
            return if self.started_at > now.plus(JITTER) {
                fresh
            } else {
                self
            };
        }
        let one_window_on = u32::try_from(now.plus(length).0 / SECOND + 1).unwrap_or(u32::MAX);
        match self.reset_time() {
            None if self.started_at > end => Self {
                reset_at: one_window_on,
                ..self
            },
            None => self,
            Some(reset) if reset <= now => fresh,
            // The clock may have been set back a second time.
            Some(_) => Self {
                reset_at: self.reset_at.min(one_window_on),
                ..self
            },
        }
    }

    fn reset_time(&self) -> Option<Timestamp> {
        match self.reset_at {
            0 => None,
            seconds => Some(Timestamp(i64::from(seconds) * SECOND)),
        }
    }

    pub fn is_ahead_of(&self, now: Timestamp) -> bool {
        self.started_at > now
    }

    /// Call it on a counter that [`Self::at`] has brought to `now`.
    pub fn reading(&self, period: Period, now: Timestamp) -> Reading {
        let mut held_until = self.reset_time();
        if held_until.is_none() && self.is_ahead_of(now) {
            let (_, end) = period.bounds_at(self.started_at);
            held_until = Some(end);
        }
        Reading {
            used: self.used,
            carried: self.previous,
            held_until,
        }
    }

    /// Changes the use of the window that held a charge spent at this time, if it still counts.
    pub fn adjust(&mut self, period: Period, spent_at: Timestamp, change: i64) {
        let (start, end) = period.bounds_at(spent_at);
        // A month that is older than its turns go back.
        if spent_at < start {
            return;
        }
        if self.started_at == start {
            self.used = self.used.saturating_add_signed(change);
        } else if self.started_at == end {
            self.previous = self.previous.saturating_add_signed(change);
        }
    }

    /// A sliding window reads a counter until the end of the next window. A month never slides.
    pub fn expires_at(&self, window: Window) -> Timestamp {
        let lifetime = match window {
            Window::MONTH => 31 * DAY,
            _ => 2 * i64::from(window.to_seconds()) * SECOND,
        };
        self.started_at.plus(lifetime)
    }
}
