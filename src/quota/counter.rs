//! One counter, as time moves on and when the clock is set back. `spend.lua` does the same.
//!
//! After a step back, a counter is in a window that has not begun. A second or a minute then starts afresh, since
//! waiting for it would lock out callers who are under their limit. A longer window keeps its count until it ends. If
//! it is further ahead than the next one, it lapses a whole window after the step was noticed: by then it would have
//! ended anyway, and a clock that is put right sooner finds it as it was.

use super::result::Reading;
use crate::model::limits::Window;
use crate::model::time::{SECOND, Timestamp};

/// Requests that race at a boundary may reach a counter out of order, which is no step of the clock.
const JITTER: i64 = SECOND;

#[derive(Debug, Clone, Copy, Default)]
pub struct Counter {
    pub started_at: Timestamp,
    pub used: u64,
    /// In the window before.
    pub previous: u64,
    /// In seconds since 1970, or 0. As this, it fits in what would be padding.
    lapses_at: u32,
    /// Its id is among those that wait to be saved.
    pub listed: bool,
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
        let (start, end) = window.around(now);
        let length = end.0 - start.0;
        let fresh = Self {
            started_at: start,
            used: 0,
            previous: 0,
            lapses_at: 0,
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
                lapses_at: 0,
                ..self
            };
        }
        if window < Window::Hour {
            return if self.started_at > now.plus(JITTER) {
                fresh
            } else {
                self
            };
        }
        let latest = u32::try_from(now.plus(length).0 / SECOND + 1).unwrap_or(u32::MAX);
        match self.lapses_at {
            0 if self.started_at > end => Self {
                lapses_at: latest,
                ..self
            },
            0 => self,
            lapse if i64::from(lapse) * SECOND <= now.0 => fresh,
            lapse => Self {
                lapses_at: lapse.min(latest),
                ..self
            },
        }
    }

    pub fn is_ahead_of(&self, now: Timestamp) -> bool {
        self.started_at > now
    }

    /// Of a counter that [`Self::at`] has brought to `now`.
    pub fn reading(&self, window: Window, now: Timestamp) -> Reading {
        let held_until = match self.lapses_at {
            0 => self
                .is_ahead_of(now)
                .then(|| window.around(self.started_at).1),
            lapse => Some(Timestamp(i64::from(lapse) * SECOND)),
        };
        Reading {
            used: self.used,
            previous: self.previous,
            held_until,
        }
    }

    /// A sliding window reads it until the end of the next.
    pub fn expires_at(&self, window: Window) -> Timestamp {
        let end = window.around(self.started_at).1;
        if window == Window::Month {
            end
        } else {
            window.around(end).1
        }
    }
}
