//! The response headers that tell a client of its limits.

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::result::{QuotaResult, Standing};
use super::rule::{Measure, Rule};
use crate::model::time::SECOND;
use crate::policy::QuotaHeaders;
use crate::policy::limit::LimitLabel;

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
        if let Some(seconds) = self.retry_after() {
            headers.push(("retry-after", seconds.to_string()));
        }
        headers
    }

    /// The two fields of draft-ietf-httpapi-ratelimit-headers. No name needs escaping in them.
    fn ietf_headers(&self, tightest: Option<(usize, Standing<'_>)>) -> Vec<(&'static str, String)> {
        let rules = &self.charge.rules;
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
            let (quota, period) = match rule.measure {
                Measure::Window { period, .. } => (rule.limit, period),
                Measure::Bucket { period, rate } => (rate, period),
                Measure::Slots => {
                    let quota = rule.limit;
                    policies.push(format!("\"{name}\";q={quota};qu=\"concurrent-requests\""));
                    continue;
                }
            };
            let seconds = period.length_at(self.readings.now) / SECOND as u64;
            policies.push(format!("\"{name}\";q={quota};w={seconds}"));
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
