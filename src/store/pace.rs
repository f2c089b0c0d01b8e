//! Spreads background work over time, so that it never holds a core for long.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// Shorter stretches of work run on, since the timer is no finer.
const SLICE: Duration = Duration::from_micros(700);
const REST_PER_WORK: u32 = 3;

/// Rests between slices of work until a deadline, and after it no more. So work that would be late
/// runs flat out. A lower priority would instead starve it on a busy host, while it holds locks.
#[derive(Debug, Clone, Copy)]
pub struct Pace {
    until: Instant,
    resumed_at: Instant,
}

impl Pace {
    pub fn spread_over(length: Duration) -> Self {
        let now = Instant::now();
        Self {
            until: now + length,
            resumed_at: now,
        }
    }

    pub fn flat_out() -> Self {
        Self::spread_over(Duration::ZERO)
    }

    pub fn is_flat_out(self) -> bool {
        self.until <= Instant::now()
    }

    /// For work that starts now, under the same deadline.
    pub fn resumed(self) -> Self {
        Self {
            resumed_at: Instant::now(),
            ..self
        }
    }

    pub async fn rest(&mut self) {
        let now = Instant::now();
        let worked = now - self.resumed_at;
        if now < self.until && worked >= SLICE {
            sleep_until(self.until.min(now + worked * REST_PER_WORK)).await;
            self.resumed_at = Instant::now();
        }
    }
}
