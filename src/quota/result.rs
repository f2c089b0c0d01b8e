//! What came of a charge: whether it was admitted, and if not, which limit refused it.

use std::borrow::Cow;
use std::cmp::Reverse;

use super::charge::Charge;
use super::reading::{Reading, Readings};
use super::rule::{Measure, Rule};
use crate::model::limits::Scope;
use crate::model::problem::{Code, Problem};
use crate::model::time::{SECOND, Timestamp};
use crate::policy::limit::LimitLabel;
use crate::telemetry::METRICS;

/// What a client is told to wait for the holds of other requests.
const HOLD_WAIT_SECONDS: u64 = 5;

#[derive(Debug)]
pub struct QuotaResult<'a> {
    pub(super) charge: Cow<'a, Charge>,
    pub(super) readings: Readings,
    /// The charge was taken from the counters, and not only compared with them.
    pub(super) is_spent: bool,
    /// It is this replica's own counters that answered, in the place of Redis.
    pub(super) is_fallback: bool,
}

/// A limit that the request does not fit under.
struct Exceeded<'a> {
    rule: &'a Rule,
    limit: u64,
    /// `None` if it never will.
    wait_seconds: Option<u64>,
    may_be_held: bool,
}

/// A counter as the request leaves it.
#[derive(Clone, Copy)]
pub(super) struct Standing<'a> {
    pub rule: &'a Rule,
    pub used: u64,
    pub remaining: u64,
    /// `None` for slots.
    pub reset_seconds: Option<u64>,
}

impl<'a> QuotaResult<'a> {
    pub(super) fn of_spend(charge: Cow<'a, Charge>, readings: Readings) -> Self {
        Self {
            is_spent: readings.admitted,
            is_fallback: false,
            charge,
            readings,
        }
    }

    pub(super) fn of_read(charge: Cow<'a, Charge>, readings: Readings) -> Self {
        Self {
            is_spent: false,
            is_fallback: false,
            charge,
            readings,
        }
    }

    pub fn is_admitted(&self) -> bool {
        self.readings.admitted
    }

    /// Why the request is refused, or, if it was admitted, why a limit in shadow mode would have
    /// refused it.
    pub fn problem(&self) -> Option<Problem> {
        // Waiting would not help, whatever else has refused it.
        if let Some(problem) = self.lack_of_credits() {
            return Some(problem);
        }
        match self.longest_exceeded() {
            Some(exceeded) => Some(exceeded.to_problem()),
            None if self.is_admitted() => None,
            None => Some(Code::RateLimited.because("The limit is used up.")),
        }
    }

    /// Whether it was refused, and would have passed with a free slot.
    pub fn lacks_only_a_slot(&self) -> bool {
        let is_for_now = |exceeded: Exceeded<'_>| {
            exceeded.rule.measure == Measure::Slots && exceeded.wait_seconds.is_some()
        };
        !self.is_admitted() && self.lack_of_credits().is_none() && self.exceeded().all(is_for_now)
    }

    /// Counts the limit that refused the request, or each that would have in shadow mode.
    pub fn count_in_metrics(&self, is_gateway_enforcing: bool) {
        let count = |label: &LimitLabel, outcome: &str| {
            let labels = [label.name(), outcome];
            METRICS.limits_exceeded.with_label_values(&labels).inc();
        };
        if !self.is_admitted() {
            if let Some(exceeded) = self.longest_exceeded() {
                let outcome = if is_gateway_enforcing {
                    "refused"
                } else {
                    "shadow"
                };
                count(&exceeded.rule.label, outcome);
            }
            return;
        }
        let mut last_counted = None;
        for Exceeded { rule, .. } in self.exceeded() {
            if last_counted.replace(&rule.label) != Some(&rule.label) {
                count(&rule.label, "shadow");
            }
        }
    }

    /// `None` if the request was admitted, or can never be.
    pub(super) fn retry_after(&self) -> Option<u64> {
        if self.is_admitted() || self.lack_of_credits().is_some() {
            return None;
        }
        self.longest_exceeded()
            .map_or(Some(1), |exceeded| exceeded.wait_seconds)
    }

    pub(super) fn standings(&self) -> impl Iterator<Item = Standing<'_>> {
        let now = self.readings.now;
        self.counters().map(move |(rule, mut reading)| {
            if self.is_spent {
                reading.used = reading.used.saturating_add(reading.taken(rule, now));
            }
            let used = reading.effective_use(rule, now);
            let resets_at = reading.resets_at(rule, now);
            Standing {
                rule,
                used,
                remaining: rule.limit.saturating_sub(used),
                reset_seconds: resets_at.map(|time| seconds_until(time, now)),
            }
        })
    }

    /// Those of the limits.
    pub(super) fn counters(&self) -> impl Iterator<Item = (&Rule, Reading)> {
        self.all_counters().take(self.charge.limits().len())
    }

    pub(super) fn all_counters(&self) -> impl Iterator<Item = (&Rule, Reading)> {
        let readings = self.readings.counters.iter().copied();
        self.charge.rules.iter().zip(readings)
    }

    fn exceeded(&self) -> impl Iterator<Item = Exceeded<'_>> {
        self.counters().filter_map(|(rule, reading)| {
            if !self.is_admitted() {
                // A refusal must name a limit that is enforced.
                return Exceeded::find(rule, reading, rule.enforced_limit?, self.readings.now);
            }
            if rule.enforced_limit == Some(rule.limit) {
                return None;
            }
            Exceeded::find(rule, reading, rule.limit, self.readings.now)
        })
    }

    /// Of several, the one that takes longest to free. Of those that never will, the lowest.
    fn longest_exceeded(&self) -> Option<Exceeded<'_>> {
        self.exceeded()
            .max_by_key(|exceeded| match exceeded.wait_seconds {
                Some(seconds) => (seconds, Reverse(0)),
                None => (u64::MAX, Reverse(exceeded.limit)),
            })
    }
}

impl<'a> Exceeded<'a> {
    /// `None` if the request fits.
    fn find(rule: &'a Rule, reading: Reading, limit: u64, now: Timestamp) -> Option<Self> {
        if reading.fits(rule, limit, now) {
            return None;
        }
        let mut wait_seconds = None;
        if rule.needs() <= limit {
            wait_seconds = Some(seconds_until(reading.fits_at(rule, limit, now), now));
        }
        // A window does not count its holds apart. But the last takes just what is left, and true
        // quantities seldom add up to that.
        let may_be_held = rule.is_hold && reading.effective_use(rule, now) == limit;
        if may_be_held {
            wait_seconds = wait_seconds.map(|seconds| seconds.min(HOLD_WAIT_SECONDS));
        }
        Some(Self {
            rule,
            limit,
            wait_seconds,
            may_be_held,
        })
    }

    fn to_problem(&self) -> Problem {
        let subject = self.subject();
        let figure = self.figure();
        let problem = match self.wait_seconds {
            None if self.rule.measure == Measure::Slots => Code::CostExceedsLimit.because(format!(
                "This {subject} is {figure}. No request can pass until that is raised."
            )),
            None => Code::CostExceedsLimit.because(format!(
                "This request costs {}, and this {subject} is {figure}. It cannot pass until that \
                 is raised.",
                self.rule.needs()
            )),
            Some(_) if self.rule.measure == Measure::Slots => Code::RateLimited.because(format!(
                "This {subject} of {figure} is reached. Try again when one has ended."
            )),
            Some(seconds) if self.may_be_held => Code::RateLimited.because(format!(
                "This {subject} of {figure} is used up, or held by requests in flight. Try again in {seconds} s."
            )),
            Some(seconds) => Code::RateLimited.because(format!(
                "This {subject} of {figure} is used up. Try again in {seconds} s."
            )),
        };
        Problem {
            limit: Some(self.rule.label.name().into()),
            ..problem
        }
    }

    /// Such as "key's limit".
    fn subject(&self) -> String {
        let whose = match self.rule.scope {
            Scope::Org => "organization",
            Scope::Ip | Scope::KeyAndIp => "address",
            Scope::Global => "API",
            scope => scope.as_str(),
        };
        match &self.rule.label {
            LimitLabel::Plan => format!("{whose}'s limit"),
            LimitLabel::Named(name) => format!("{whose}'s `{name}` limit"),
            LimitLabel::Route(_) => format!("{whose}'s limit on this route"),
        }
    }

    /// Such as "60 per minute".
    fn figure(&self) -> String {
        let limit = self.limit;
        let unit = match &self.rule.meter {
            Some(meter) => format!(" {meter}"),
            None => String::new(),
        };
        match self.rule.measure {
            Measure::Window { period, .. } => format!("{limit}{unit} per {}", period.window),
            Measure::Bucket { period, rate } => {
                format!("{rate}{unit} per {} in bursts of {limit}", period.window)
            }
            Measure::Slots | Measure::Balance => format!("{limit} concurrent requests"),
        }
    }
}

/// Rounded up, and at least 1.
fn seconds_until(then: Timestamp, now: Timestamp) -> u64 {
    (then.0 - now.0)
        .max(1)
        .unsigned_abs()
        .div_ceil(SECOND as u64)
}
