//! The windows of a day or more that are nearly or wholly used up.

use super::charge::Charge;
use super::result::QuotaResult;
use super::rule::{Measure, Period, Rule};
use crate::model::limits::{Window, WindowState};
use crate::model::time::Timestamp;

const PERCENTS: [u64; 2] = [80, 100];

/// A share of one window that has been reached.
pub struct Threshold {
    /// Tells it from every other, and is the same on every replica.
    pub name: String,
    pub percent: u64,
    pub state: WindowState,
    pub resets_at: Timestamp,
}

impl Rule {
    /// Addresses are left out: anybody can make more of them.
    fn period_with_thresholds(&self) -> Option<Period> {
        match self.measure {
            Measure::Window { period, .. }
                if period.window >= Window::DAY
                    && self.limit > 0
                    && !self.scope.is_by_address() =>
            {
                Some(period)
            }
            _ => None,
        }
    }
}

impl Charge {
    pub fn has_thresholds(&self) -> bool {
        self.rules
            .iter()
            .any(|rule| rule.period_with_thresholds().is_some())
    }

    /// The meters' windows that have thresholds, as a charge to read once this one is settled.
    pub(super) fn settled_windows(&self) -> Self {
        let mut windows =
            self.keeping(|rule| rule.meter.is_some() && rule.period_with_thresholds().is_some());
        for rule in &mut windows.rules {
            rule.cost = 0;
        }
        windows
    }
}

impl QuotaResult<'_> {
    /// A window that refuses a request is used up, even if a cheaper one would fit. What a request
    /// has yet to settle says nothing.
    pub fn thresholds(&self) -> Vec<Threshold> {
        let now = self.readings.now;
        let mut reached = Vec::new();
        for (standing, (rule, reading)) in self.standings().zip(self.counters()) {
            let Some(period) = rule.period_with_thresholds() else {
                continue;
            };
            let is_unsettled =
                rule.meter.is_some() && rule.cost > 0 && (rule.is_hold || self.is_admitted());
            if is_unsettled {
                continue;
            }
            let has_refused = !self.is_admitted()
                && rule.cost <= rule.limit
                && !reading.fits(rule, rule.limit, now);
            for percent in PERCENTS {
                if has_refused || standing.used.saturating_mul(100) >= rule.limit * percent {
                    let (start, end) = period.bounds_at(now);
                    reached.push(Threshold {
                        name: format!("{:x} {} {percent}", rule.counter_id().0, start.0),
                        percent,
                        state: WindowState::new(standing),
                        resets_at: end,
                    });
                }
            }
        }
        reached
    }
}
