//! One counter, as time moves on and when the clock is set back. `spend.lua` does the same.
//!
//! After a step back, a counter is in a window that has not begun. A second or a minute then starts
//! afresh, since waiting for it would lock out callers who are under their limit. A longer window
//! keeps its count until it ends. If it is further ahead than the next one, it is reset a whole
//! window after the step was noticed: by then it would have ended anyway, and a clock that is put
//! right sooner finds it as it was.

use super::reading::Reading;
use crate::model::limits::Window;
use crate::model::time::{SECOND, Timestamp};

/// Requests that race at a boundary may reach a counter out of order, which is no step of the
/// clock.
const JITTER: i64 = SECOND;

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
    pub fn at(self, window: Window, now: Timestamp) -> Self {
        let (start, end) = window.bounds_at(now);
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
        if window < Window::Hour {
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
    pub fn reading(&self, window: Window, now: Timestamp) -> Reading {
        let mut held_until = self.reset_time();
        if held_until.is_none() && self.is_ahead_of(now) {
            held_until = Some(self.window_end(window));
        }
        Reading {
            used: self.used,
            previous: self.previous,
            held_until,
        }
    }

    /// A sliding window reads a counter until the end of the next window. A month never slides.
    pub fn expires_at(&self, window: Window) -> Timestamp {
        let end = self.window_end(window);
        if window == Window::Month {
            return end;
        }
        let (_, next_end) = window.bounds_at(end);
        next_end
    }

    fn window_end(&self, window: Window) -> Timestamp {
        let (_, end) = window.bounds_at(self.started_at);
        end
    }
}
