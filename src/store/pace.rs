//! Spreads background work over time, so that it never holds a core for long.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// Shorter stretches of work run on. The timer is no finer, and each waking may displace a request.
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

    /// For the next `part` of the `whole` work that is left. It gets that share of the time, so work
    /// that is too much for the pace hurries a little in each part, and not all at its end.
    pub fn share(self, part: usize, whole: usize) -> Self {
        let left = self.until.saturating_duration_since(Instant::now());
        Self::spread_over(left.mul_f64(part as f64 / whole.max(1) as f64))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_gets_its_share_of_the_time_that_is_left() {
        let whole = Pace::spread_over(Duration::from_secs(4 * 3_600));
        let quarter = whole.share(1, 4);
        let left_after = whole.until - quarter.until;
        assert_eq!((left_after.as_secs_f64() / 3_600.0).round(), 3.0);
        assert!(Pace::flat_out().share(1, 4).is_flat_out());
    }
}
