//! What a client is told of its quota: the rate limit headers, and the refusal.

use std::cmp::Reverse;

use serde::Serialize;
use smallvec::SmallVec;
use utoipa::ToSchema;

use super::charge::{Charge, Rule, Scope};
use super::reading::{Reading, Readings};
use crate::model::limits::Window;
use crate::model::problem::{Code, Problem};
use crate::model::time::{SECOND, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
pub struct WindowState {
    pub window: Window,
    pub scope: Scope,
    pub limit: u64,
    pub used: u64,
    pub remaining: u64,
    pub reset_seconds: u64,
}

/// A limit that the request's cost does not fit under.
#[derive(Debug, Clone, Copy)]
struct Exceeded {
    scope: Scope,
    window: Window,
    limit: u64,
    cost: u64,
    wait_seconds: u64,
}

#[derive(Debug)]
pub struct QuotaResult {
    pub admitted: bool,
    /// After this request.
    pub windows: SmallVec<[WindowState; 4]>,
    /// Of several, the one that takes longest to free. An admitted request has one if the limit is
    /// not enforced.
    exceeded: Option<Exceeded>,
}

impl QuotaResult {
    pub(super) fn new(charge: &Charge, readings: &Readings) -> Self {
        let spent = if readings.admitted { charge.cost } else { 0 };
        let counters = || charge.rules.iter().zip(readings.counters.iter().copied());
        let windows = counters()
            .map(|(rule, reading)| window_state(rule, reading, spent, readings.now))
            .collect();
        let exceeded = counters()
            .filter_map(|(rule, reading)| {
                // A refusal must name a limit that is enforced.
                let limit = if readings.admitted {
                    rule.limit
                } else {
                    rule.enforced_limit?
                };
                Exceeded::find(rule, reading, limit, charge.cost, readings.now)
            })
            .max_by_key(|exceeded| (exceeded.never_fits(), exceeded.wait_seconds));
        Self {
            admitted: readings.admitted,
            windows,
            exceeded,
        }
    }

    /// Why the request is refused, or, if it was admitted, why a plan in shadow mode would have
    /// refused it.
    pub fn problem(&self) -> Option<Problem> {
        match self.exceeded {
            Some(exceeded) => Some(Code::RateLimited.because(exceeded.reason())),
            None if self.admitted => None,
            None => Some(Code::RateLimited.because("The limit is used up.")),
        }
    }

    /// Describes the window with the least left, and on a refusal adds `Retry-After`.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, String)> {
        let mut headers: SmallVec<[(&'static str, u64); 4]> = SmallVec::new();
        // Of two windows with as little left, the later reset is the one that a client must wait
        // for.
        let tightest = self
            .windows
            .iter()
            .min_by_key(|state| (state.remaining, Reverse(state.reset_seconds)));
        if let Some(state) = tightest {
            headers.push(("x-ratelimit-limit", state.limit));
            headers.push(("x-ratelimit-remaining", state.remaining));
            headers.push(("x-ratelimit-reset", state.reset_seconds));
        }
        if !self.admitted {
            let wait_seconds = self.exceeded.map_or(1, |exceeded| exceeded.wait_seconds);
            headers.push(("retry-after", wait_seconds));
        }
        headers
            .into_iter()
            .map(|(name, number)| (name, number.to_string()))
    }
}

impl Exceeded {
    /// `None` if the cost fits.
    fn find(rule: &Rule, reading: Reading, limit: u64, cost: u64, now: Timestamp) -> Option<Self> {
        if reading.fits(rule, limit, cost, now) {
            return None;
        }
        let wait_seconds = seconds_until(reading.fits_at(rule, limit, cost, now), now);
        Some(Self {
            scope: rule.scope,
            window: rule.window,
            limit,
            cost,
            wait_seconds,
        })
    }

    fn never_fits(&self) -> bool {
        self.cost > self.limit
    }

    fn reason(self) -> String {
        let Self {
            scope,
            window,
            limit,
            cost,
            wait_seconds,
        } = self;
        if self.never_fits() {
            return format!(
                "This request costs {cost}, and this {scope}'s limit is {limit} per {window}. It \
                 cannot pass until that is raised."
            );
        }
        format!(
            "This {scope}'s limit of {limit} per {window} is used up. Try again in \
             {wait_seconds} s."
        )
    }
}

fn window_state(rule: &Rule, reading: Reading, spent: u64, now: Timestamp) -> WindowState {
    let used = reading.effective_use(rule, now).saturating_add(spent);
    let (_, window_end) = rule.window.bounds_at(now);
    WindowState {
        window: rule.window,
        scope: rule.scope,
        limit: rule.limit,
        used,
        remaining: rule.limit.saturating_sub(used),
        reset_seconds: seconds_until(reading.held_until.unwrap_or(window_end), now),
    }
}

/// Rounded up, and at least 1.
fn seconds_until(then: Timestamp, now: Timestamp) -> u64 {
    (then.0 - now.0)
        .max(1)
        .unsigned_abs()
        .div_ceil(SECOND as u64)
}
