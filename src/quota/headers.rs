//! The response headers that tell a client of its limits.

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::result::{QuotaResult, Standing};
use super::rule::{Measure, Period, Rule};
use crate::model::limits::MAX_LIMIT;
use crate::model::time::SECOND;
use crate::policy::QuotaHeaders;
use crate::policy::limit::LimitLabel;

pub const CREDITS_HEADER: &str = "x-credits-remaining";

impl QuotaResult<'_> {
    /// Describes the window with the least left, and on a refusal adds `Retry-After`.
    pub fn headers(&self, styles: QuotaHeaders) -> SmallVec<[(&'static str, String); 4]> {
        let mut headers = SmallVec::new();
        // Of two windows with as little left, the later reset is the one that a client must wait
        // for.
        let tightest = self
            .standings()
            .enumerate()
            .filter(|(_, standing)| standing.rule.measure != Measure::Slots)
            // A refused client must not be sent to wait for a limit in shadow mode.
            .filter(|(_, standing)| self.is_admitted() || standing.rule.enforced_limit.is_some())
            .min_by_key(|(_, standing)| (standing.remaining, Reverse(standing.reset_seconds)));
        if styles.x_ratelimit
            && let Some((_, standing)) = tightest
        {
            let reset_seconds = standing.reset_seconds.unwrap_or_default();
            headers.push(("x-ratelimit-limit", standing.rule.limit.to_string()));
            headers.push(("x-ratelimit-remaining", standing.remaining.to_string()));
            headers.push(("x-ratelimit-reset", reset_seconds.to_string()));
        }
        if styles.ietf {
            headers.extend(self.ietf_headers(tightest));
        }
        if let Some(remaining) = self.credits_remaining() {
            headers.push((CREDITS_HEADER, remaining.to_string()));
        }
        if let Some(seconds) = self.retry_after() {
            headers.push(("retry-after", seconds.to_string()));
        }
        headers
    }

    /// The two fields of draft-ietf-httpapi-ratelimit-headers. No name needs escaping in them.
    fn ietf_headers(&self, tightest: Option<(usize, Standing<'_>)>) -> Vec<(&'static str, String)> {
        let rules = self.charge.limits();
        // Without a window, the slots are all that there is to tell of.
        let with_fewest_slots = || {
            let standings = self.standings().enumerate();
            standings.min_by_key(|(_, standing)| standing.remaining)
        };
        let Some((index, standing)) = tightest.or_else(with_fewest_slots) else {
            return Vec::new();
        };
        let names = policy_names(rules);
        let mut policies = Vec::new();
        for (rule, name) in rules.iter().zip(&names) {
            policies.push(format!(
                "\"{name}\";q={};{}",
                rule.limit,
                self.policy_parameter(rule)
            ));
        }
        let mut left = format!("\"{}\";r={}", names[index], standing.remaining);
        if let Some(seconds) = standing.reset_seconds {
            left += &format!(";t={seconds}");
        }
        vec![
            ("ratelimit-policy", policies.join(", ")),
            ("ratelimit", left),
        ]
    }

    /// The span in which a rule's quota is given, or its unit.
    fn policy_parameter(&self, rule: &Rule) -> String {
        let seconds =
            |period: Period| u128::from(period.length_at(self.readings.now) / SECOND as u64);
        match rule.measure {
            Measure::Window { period, .. } => format!("w={}", seconds(period)),
            // What is left may not exceed the quota, so that is the burst, in its time to refill.
            Measure::Bucket { period, rate } => {
                let refill =
                    (u128::from(rule.limit) * seconds(period)).div_ceil(rate.max(1).into());
                format!("w={}", refill.clamp(1, MAX_LIMIT.into()))
            }
            Measure::Slots | Measure::Balance => "qu=\"concurrent-requests\"".into(),
        }
    }
}

/// A different name for each rule: `minute` or `search-minute`, then with its scope in front if an
/// earlier rule has that, and as a last resort with a number after it.
fn policy_names(rules: &[Rule]) -> Vec<String> {
    let mut names: Vec<String> = Vec::with_capacity(rules.len());
    for rule in rules {
        let mut name = match rule.label {
            LimitLabel::Plan => rule.measure.entry().to_string(),
            _ => format!("{}-{}", rule.label.name(), rule.measure.entry()),
        };
        if names.contains(&name) {
            name = format!("{}-{name}", rule.scope);
        }
        if names.contains(&name) {
            name = format!("{name}-{}", names.len() + 1);
        }
        names.push(name);
    }
    names
}
