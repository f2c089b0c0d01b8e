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

        if let Some(seconds) = self.retry_after() {
            headers.push(("retry-after", seconds.to_string()));
        }
        headers
    }
}
