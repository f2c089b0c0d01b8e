//! The check that a spent quota is refused, wherever the request is counted.

use super::checks::Doctor;
use super::diagnosis::{self, diagnose};
use super::report::Verdict;
use super::sandbox::TemporaryKey;
use super::target::Target;
use crate::cli::error::CliError;
use crate::manage::RouteView;
use crate::model::time::{DAY, Timestamp};

impl Doctor<'_> {
    /// The key's first request, at `spent_at`, has used all of its quota.
    pub(super) fn check_quota(
        &self,
        target: &Target<'_>,
        key: &TemporaryKey,
        spent_at: Timestamp,
    ) -> Result<Verdict, CliError> {
        if target.route.cost == 0 {
            let reason = "This route has `cost: 0`. Name another path.";
            return Ok(Verdict::Skipped(reason.into()));
        }
        if let Some(failure) = self.find_unrefused(target, key, spent_at)? {
            return Ok(failure);
        }
        // Without Redis, a replica refuses by counters of its own.
        match self.sandbox.used_quota(key)? {
            None => {
                let detail = "The REST API cannot read the key's quota.";
                return Ok(Verdict::failed(detail, diagnosis::NO_REDIS));
            }
            Some(0) if is_today(spent_at) => {
                let detail = "The key got 429, and the REST API sees none of its quota used.";
                return Ok(Verdict::failed(detail, diagnosis::COUNTED_APART));
            }
            Some(_) => {}
        }
        self.check_other_filter(target)
    }

    /// Envoy has one rate limit filter for each value of `on_quota_error`.
    fn check_other_filter(&self, checked: &Target<'_>) -> Result<Verdict, CliError> {
        let passed = "With its quota spent, a key got 429 rate_limited.";
        let uses_other_filter = |route: &RouteView| {
            route.on_quota_error != checked.route.on_quota_error
                && route.cost > 0
                && !route.live
                && route.takes_key()
        };
        let Some(example) = self.config.routes.iter().find(|it| uses_other_filter(it)) else {
            return Ok(Verdict::Passed(passed.into()));
        };
        let key = self.sandbox.create_key()?;
        let Ok(target) = self.aim_at_any(&key, uses_other_filter)? else {
            return Ok(Verdict::Passed(format!(
                "{passed} No route with `on_quota_error: {}` was tried, such as `{}`.",
                example.on_quota_error, example.path
            )));
        };
        self.sandbox.set_quota(target.route.cost)?;
        let spent_at = Timestamp::now();
        self.send(&target, Some(&key))?;
        let failure = self.find_unrefused(&target, &key, spent_at)?;
        Ok(failure.unwrap_or(Verdict::Passed(passed.into())))
    }

    /// The verdict, if any of several requests gets something other than 429.
    fn find_unrefused(
        &self,
        target: &Target<'_>,
        key: &TemporaryKey,
        spent_at: Timestamp,
    ) -> Result<Option<Verdict>, CliError> {
        let mut other = self.find_other_answer(target, Some(key), "rate_limited")?;
        if other.is_some() && !is_today(spent_at) {
            // The quota came back at midnight, and that request has spent it again.
            other = self.find_other_answer(target, Some(key), "rate_limited")?;
        }
        let Some(answer) = other else {
            return Ok(None);
        };
        let fix = match &answer.refusal {
            Some(_) if !answer.has_quota => diagnose(&answer),
            _ if target.route.cacheable => diagnosis::CACHED.into(),
            _ if answer.has_quota => diagnosis::COUNTED_APART.into(),
            _ => diagnosis::NOT_COUNTED.into(),
        };
        let detail = format!("With its quota spent, a key got {answer} for {target}.");
        Ok(Some(Verdict::failed(detail, fix)))
    }
}

fn is_today(time: Timestamp) -> bool {
    time.floor(DAY) == Timestamp::now().floor(DAY)
}
