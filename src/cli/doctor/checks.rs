//! The checks of keys, quotas, usage and revocation, and their order.

use std::thread::sleep;
use std::time::{Duration, Instant};

use reqwest::Method;

use super::DoctorError;
use super::diagnosis::{self, diagnose};
use super::gateway::{Answer, GatewayClient};
use super::interrupt::Interrupt;
use super::report::{Report, Verdict};
use super::sandbox::{Sandbox, TemporaryKey};
use super::target::Target;
use crate::cli::error::CliError;
use crate::manage::GatewayView;
use crate::model::time::Timestamp;
use crate::policy::AuthMode;

/// How often a refusal is asked for. Behind a balancer, each request may meet another replica.
const REPEATS: usize = 8;
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const LATER_CHECKS: [&str; 5] = ["key", "quota", "usage", "shaping", "revocation"];

pub struct Doctor<'a> {
    pub config: &'a GatewayView,
    pub gateway: &'a GatewayClient<'a>,
    pub sandbox: &'a Sandbox<'a>,
    pub interrupt: &'a Interrupt,
    pub method: Method,
    pub path: Option<String>,
    pub shaped_path: Option<String>,
    /// For usage.
    pub patience: Duration,
}

impl Doctor<'_> {
    pub fn run(&self, report: &mut Report) -> Result<(), CliError> {
        let key = self.sandbox.create_key()?;
        let target = self.find_target(&key)?;
        self.sandbox.set_quota(target.route.cost.max(1))?;

        let unkeyed = self.send(&target, None)?;
        report.add("no key", self.judge_unkeyed(&target, &unkeyed)?)?;
        // Shadow mode lets a key pass, and records its usage.
        let is_shadowing = self.config.mode == AuthMode::Shadow && unkeyed.has_request_id;
        if !unkeyed.is_refused_with("key_missing") && !is_shadowing {
            return skip(
                report,
                &LATER_CHECKS,
                "Keyward does not guard this path yet.",
            );
        }

        let spent_at = Timestamp::now();
        let keyed = self.send(&target, Some(&key))?;
        report.add("key", judge_keyed(&target, &keyed))?;
        if !is_admitted(&keyed) {
            return skip(report, &LATER_CHECKS[1..], "This needs a key that passes.");
        }
        drop(keyed);

        let not_enforced = || Verdict::Skipped("Shadow mode refuses and shapes nothing.".into());
        if is_shadowing {
            report.add("quota", not_enforced())?;
            report.add("usage", self.check_usage(&target, &key)?)?;
            report.add("shaping", not_enforced())?;
            return report.add("revocation", not_enforced());
        }
        report.add("quota", self.check_quota(&target, &key, spent_at)?)?;
        report.add("usage", self.check_usage(&target, &key)?)?;
        report.add("shaping", self.check_shaping()?)?;
        report.add("revocation", self.check_revocation(&target, &key)?)
    }

    pub(super) fn send(
        &self,
        target: &Target<'_>,
        key: Option<&TemporaryKey>,
    ) -> Result<Answer, DoctorError> {
        self.interrupt.check()?;
        self.gateway.send(target, key)
    }

    /// Returns the first of several answers that is not the expected refusal.
    pub(super) fn find_other_answer(
        &self,
        target: &Target<'_>,
        key: Option<&TemporaryKey>,
        code: &str,
    ) -> Result<Option<Answer>, DoctorError> {
        for _ in 0..REPEATS {
            let answer = self.send(target, key)?;
            if !answer.is_refused_with(code) {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }

    fn find_target(&self, key: &TemporaryKey) -> Result<Target<'_>, CliError> {
        let message = match &self.path {
            Some(path) => match self.aim_at(key, &self.method, path)? {
                Ok(target) => return Ok(target),
                Err(reason) => format!(
                    "a key cannot be checked on this path. {reason}\n\
                     Name a path that needs a key, or none. --method and --header shape the request."
                ),
            },
            None => match self.aim_at_any(key, |_| true)? {
                Ok(target) => return Ok(target),
                Err(reason) => format!(
                    "found no route that needs a key and is safe to call. {reason}\n\
                     Put a path in the URL, and give --method and --header if it needs them."
                ),
            },
        };
        Err(DoctorError::NoTarget(message).into())
    }

    fn judge_unkeyed(&self, target: &Target<'_>, answer: &Answer) -> Result<Verdict, DoctorError> {
        let detail = format!("{target} without a key got {answer}.");
        if !answer.is_refused_with("key_missing") {
            let fix = match self.config.mode {
                AuthMode::Enforce => diagnose(answer),
                mode => format!("`auth.mode` is `{mode}`. Set it to `enforce` to refuse requests."),
            };
            return Ok(Verdict::failed(detail, fix));
        }
        Ok(match self.find_other_answer(target, None, "key_missing")? {
            Some(other) => Verdict::failed(
                format!("{target} without a key got {answer}, and then {other}."),
                format!("Not every proxy answers alike.\n{}", diagnose(&other)),
            ),
            None => Verdict::Passed(detail),
        })
    }

    fn check_usage(&self, target: &Target<'_>, key: &TemporaryKey) -> Result<Verdict, CliError> {
        if !target.route.track_usage {
            return Ok(Verdict::Skipped(
                "This route has `track_usage: false`. Name another path.".into(),
            ));
        }
        let start = Instant::now();
        while self.sandbox.recorded_requests(key)? == 0 {
            if start.elapsed() >= self.patience {
                let seconds = self.patience.as_secs();
                let detail = format!("No request was recorded in {seconds} s, so none is billed.");
                return Ok(Verdict::failed(detail, diagnosis::NO_USAGE));
            }
            self.interrupt.check()?;
            sleep(POLL_INTERVAL);
        }
        Ok(Verdict::Passed("The key's requests are recorded.".into()))
    }

    fn check_revocation(
        &self,
        target: &Target<'_>,
        key: &TemporaryKey,
    ) -> Result<Verdict, CliError> {
        self.sandbox.revoke(key)?;
        let Some(answer) = self.find_other_answer(target, Some(key), "key_revoked")? else {
            return Ok(Verdict::Passed(
                "Once revoked, the key got 401 key_revoked.".into(),
            ));
        };
        let fix = match &answer.refusal {
            Some(_) if !answer.has_quota => diagnose(&answer),
            _ => diagnosis::STALE.into(),
        };
        Ok(Verdict::failed(
            format!("Once revoked, the key got {answer}."),
            fix,
        ))
    }
}

fn judge_keyed(target: &Target<'_>, answer: &Answer) -> Verdict {
    let detail = format!("{target} with a temporary key got {answer}");
    let status = answer.status.as_u16();
    if !is_admitted(answer) || !answer.has_request_id {
        return Verdict::failed(format!("{detail}."), diagnose(answer));
    }
    if matches!(status, 502..=504) {
        return Verdict::failed(format!("{detail}."), diagnosis::NO_UPSTREAM);
    }
    if answer.is_from_upstream {
        return Verdict::Passed(format!("{detail} from the upstream."));
    }
    if matches!(status, 401 | 403) {
        return Verdict::Skipped(format!(
            "Not proved. {detail}, though Keyward let it pass. \
             Another filter or policy may refuse every caller."
        ));
    }
    Verdict::Passed(format!("{detail}, and Keyward let it pass."))
}

/// Whether the request got past Keyward's checks and on to the router. Envoy's own 503 for want of
/// an upstream looks like one of Keyward's, but for the quota.
fn is_admitted(answer: &Answer) -> bool {
    if answer.status.is_server_error() && !answer.is_from_upstream && !answer.has_quota {
        return false;
    }
    answer.refusal.is_none() || answer.is_refused_with("unavailable")
}

fn skip(report: &mut Report, checks: &[&str], reason: &str) -> Result<(), CliError> {
    for name in checks {
        report.add(name, Verdict::Skipped(reason.into()))?;
    }
    Ok(())
}
