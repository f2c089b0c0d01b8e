//! The arithmetic of windows, and what a client is told. Every kind of counter gives readings, and this judges them.

use serde::Serialize;
use smallvec::SmallVec;
use utoipa::ToSchema;

use super::charge::{Charge, Rule, Scope};
use crate::model::limits::Window;
use crate::model::problem::{Code, Problem};
use crate::model::time::{SECOND, Timestamp};

/// What a counter held before the request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Reading {
    pub used: u64,
    /// In the window before this one.
    pub previous: u64,
    /// When it ends, if the clock was set back and it outlasts the present window.
    pub held_until: Option<Timestamp>,
}

#[derive(Debug)]
pub struct Readings {
    /// By the counters' own clock.
    pub now: Timestamp,
    pub admitted: bool,
    /// One for each rule.
    pub counters: SmallVec<[Reading; 4]>,
}

impl Reading {
    /// What counts against the limit. A sliding window adds the share of the previous one that it still covers.
    fn weight(self, rule: &Rule, now: Timestamp) -> u64 {
        if !rule.sliding {
            return self.used;
        }
        let (start, end) = rule.window.around(now);
        let share = (u128::from(self.previous) * (end.0 - now.0) as u128)
            .div_ceil((end.0 - start.0) as u128);
        self.used.saturating_add(share as u64)
    }

    pub fn fits(self, rule: &Rule, limit: u64, cost: u64, now: Timestamp) -> bool {
        cost == 0 || self.weight(rule, now).saturating_add(cost) <= limit
    }

    /// When a cost that does not fit now first will, if nothing else is used.
    fn fits_at(self, rule: &Rule, limit: u64, cost: u64, now: Timestamp) -> Timestamp {
        let (start, end) = rule.window.around(now);
        let length = end.0 - start.0;
        let end = self.held_until.unwrap_or(end);
        let early = |room: u64, fading: u64| {
            (u128::from(room) * length as u128 / u128::from(fading.max(1))) as i64
        };
        match limit.checked_sub(cost) {
            Some(room) if rule.sliding && room >= self.used && self.held_until.is_some() => end,
            Some(room) if rule.sliding && room >= self.used => {
                end.plus(-early(room - self.used, self.previous))
            }
            Some(room) if rule.sliding => end.plus(length - early(room, self.used)),
            _ => end,
        }
    }
}

/// Whether the charge fits under every limit that is enforced.
pub fn admits(charge: &Charge, counters: &[Reading], now: Timestamp) -> bool {
    let fits = |(rule, reading): (&Rule, &Reading)| {
        rule.enforced_limit
            .is_none_or(|limit| reading.fits(rule, limit, charge.cost, now))
    };
    charge.rules.iter().zip(counters).all(fits)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
pub struct WindowState {
    pub window: Window,
    pub scope: Scope,
    pub limit: u64,
    pub used: u64,
    pub remaining: u64,
    pub reset_seconds: u64,
}

/// The spent window that takes longest to free.
#[derive(Debug, Clone, Copy)]
struct Spent {
    rule: Rule,
    limit: u64,
    cost: u64,
    wait_seconds: u64,
}

#[derive(Debug)]
pub struct QuotaResult {
    pub admitted: bool,
    /// After this request.
    pub windows: SmallVec<[WindowState; 4]>,
    spent: Option<Spent>,
}

fn seconds_until(then: Timestamp, now: Timestamp) -> u64 {
    (then.0 - now.0)
        .max(1)
        .unsigned_abs()
        .div_ceil(SECOND as u64)
}

impl QuotaResult {
    pub fn new(charge: &Charge, readings: &Readings) -> Self {
        let Readings { now, admitted, .. } = *readings;
        let counters = || charge.rules.iter().zip(&readings.counters);
        let state = |(rule, reading): (&Rule, &Reading)| {
            let used =
                reading
                    .weight(rule, now)
                    .saturating_add(if admitted { charge.cost } else { 0 });
            let reset_seconds = seconds_until(
                reading
                    .held_until
                    .unwrap_or_else(|| rule.window.around(now).1),
                now,
            );
            WindowState {
                window: rule.window,
                scope: rule.scope,
                limit: rule.limit,
                used,
                remaining: rule.limit.saturating_sub(used),
                reset_seconds,
            }
        };
        let spent = |(rule, reading): (&Rule, &Reading)| {
            let limit = if admitted {
                rule.limit
            } else {
                rule.enforced_limit?
            };
            let wait = || seconds_until(reading.fits_at(rule, limit, charge.cost, now), now);
            (!reading.fits(rule, limit, charge.cost, now)).then(|| Spent {
                rule: *rule,
                limit,
                cost: charge.cost,
                wait_seconds: wait(),
            })
        };
        Self {
            admitted,
            windows: counters().map(state).collect(),
            spent: counters()
                .filter_map(spent)
                .max_by_key(|spent| (spent.cost > spent.limit, spent.wait_seconds)),
        }
    }

    /// Why the request is refused, or, if it was admitted, why a plan in shadow mode would have refused it.
    pub fn problem(&self) -> Option<Problem> {
        let reason = self.spent.map(|Spent { rule: Rule { scope, window, .. }, limit, cost, wait_seconds }| {
if cost > limit {
format!("This request costs {cost}, and this {scope}'s limit is {limit} per {window}. It cannot pass until that is raised.")
} else {
format!("This {scope}'s limit of {limit} per {window} is used up. Try again in {wait_seconds} s.")
}
});
        reason
            .or_else(|| (!self.admitted).then(|| "The limit is used up.".into()))
            .map(|reason| Code::RateLimited.because(reason))
    }

    pub fn headers(&self) -> impl Iterator<Item = (&'static str, String)> {
        // Of two windows with as little left, the later reset is the one that a client must wait for.
        let least = self
            .windows
            .iter()
            .min_by_key(|state| (state.remaining, std::cmp::Reverse(state.reset_seconds)));
        let state = least.into_iter().flat_map(|state| {
            [
                ("x-ratelimit-limit", state.limit),
                ("x-ratelimit-remaining", state.remaining),
                ("x-ratelimit-reset", state.reset_seconds),
            ]
        });
        let retry = (!self.admitted).then(|| {
            (
                "retry-after",
                self.spent.map_or(1, |spent| spent.wait_seconds),
            )
        });
        state
            .chain(retry)
            .map(|(name, figure)| (name, figure.to_string()))
    }
}
