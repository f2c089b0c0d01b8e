//! The check that responses pass through Keyward's ext_proc filter.
//!
//! Envoy tells Keyward that it has the filter, and Keyward must take its word. So this looks for
//! what only the filter can do: hide records, or end a stream.

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};

use super::checks::Doctor;
use super::diagnosis::{NOT_SHAPED, diagnose};
use super::gateway::Answer;
use super::report::Verdict;
use super::sandbox::TemporaryKey;
use super::target::Target;
use crate::cli::error::CliError;
use crate::manage::RouteView;

/// A stream that ends by itself this soon proves nothing.
const STAYS_OPEN: Duration = Duration::from_millis(500);
/// A revocation ends a stream within a second.
const ENDS_WITHIN: Duration = Duration::from_secs(5);
/// What the filter answers in the upstream's place.
const FILTER_REFUSALS: [&str; 2] = ["unshapeable_response", "not_found"];

fn is_shaped(route: &RouteView) -> bool {
    route.live || route.data_type.is_some()
}

impl Doctor<'_> {
    pub(super) fn check_shaping(&self) -> Result<Verdict, CliError> {
        if !self.config.routes.iter().any(is_shaped) {
            return Ok(Verdict::Skipped(
                "No route has `data_type` or `live`.".into(),
            ));
        }
        let key = self.sandbox.create_key()?;
        let found = match &self.shaped_path {
            Some(path) => self.aim_at(
                &key,
                &Method::GET,
                &format!("/{}", path.trim_start_matches('/')),
            )?,
            None => self.aim_at_any(&key, is_shaped)?,
        };
        let target = match found {
            Ok(target) if is_shaped(target.route) => target,
            Ok(target) => {
                return Ok(unproven(&format!(
                    "{target} has no `data_type`, and is not `live`."
                )));
            }
            Err(reason) => return Ok(unproven(&reason)),
        };
        self.sandbox.set_quota(target.route.cost * 2 + 1)?;
        let shows_nothing = json!({"historical_profile": "none", "live_profile": "none"});
        self.sandbox.edit_key(&key, &shows_nothing)?;

        let answer = self.send(&target, Some(&key))?;
        let detail = format!("{target} under the profile `none` got {answer}.");
        if FILTER_REFUSALS
            .iter()
            .any(|code| answer.is_refused_with(code))
        {
            return Ok(Verdict::Passed(detail));
        }
        if answer.refusal.is_some() {
            return Ok(Verdict::failed(detail, diagnose(&answer)));
        }
        if answer.status.as_u16() == 500 {
            let fix = "Unless the upstream answers 500 here, Envoy's ext_proc filter cannot reach \
                       Keyward. Check the cluster that it names.";
            return Ok(Verdict::failed(detail, fix));
        }
        if !answer.status.is_success() {
            return Ok(unproven(&detail));
        }
        if target.route.live {
            return self.check_stream(&target, &key, answer);
        }
        self.check_records(&target, &key, answer)
    }

    fn check_records(
        &self,
        target: &Target<'_>,
        key: &TemporaryKey,
        mut restricted: Answer,
    ) -> Result<Verdict, CliError> {
        if self.has_content(target, &mut restricted) {
            let detail = format!("{target} shows its data to a key whose profile is `none`.");
            return Ok(Verdict::failed(detail, NOT_SHAPED));
        }
        self.sandbox
            .edit_key(key, &json!({"historical_profile": "all"}))?;
        let mut unrestricted = self.send(target, Some(key))?;
        if !unrestricted.status.is_success() || !self.has_content(target, &mut unrestricted) {
            return Ok(unproven(&format!("{target} has no records to hide.")));
        }
        Ok(Verdict::Passed(format!(
            "{target} hides its records under the profile `none`."
        )))
    }

    /// Whether a successful answer has anything that the filter would have kept back.
    fn has_content(&self, target: &Target<'_>, answer: &mut Answer) -> bool {
        let Some(body) = self.gateway.read_body(answer) else {
            return true;
        };
        if body.is_empty() {
            return false;
        }
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        body.pointer(&target.route.records) != Some(&json!([]))
    }

    fn check_stream(
        &self,
        target: &Target<'_>,
        key: &TemporaryKey,
        mut answer: Answer,
    ) -> Result<Verdict, CliError> {
        if !answer.is_event_stream && self.has_content(target, &mut answer) {
            let detail =
                format!("{target} sent what is no event stream, under the profile `none`.");
            return Ok(Verdict::failed(detail, NOT_SHAPED));
        }
        if self.gateway.ends_within(&mut answer, STAYS_OPEN) {
            return Ok(unproven(&format!(
                "The stream of {target} ended by itself."
            )));
        }
        self.sandbox.revoke(key)?;
        if !self.gateway.ends_within(&mut answer, ENDS_WITHIN) {
            let detail = format!("The stream of {target} went on after its key was revoked.");
            return Ok(Verdict::failed(detail, NOT_SHAPED));
        }
        Ok(Verdict::Passed(format!(
            "The stream of {target} ended when its key was revoked."
        )))
    }
}

fn unproven(reason: &str) -> Verdict {
    Verdict::Skipped(format!(
        "Not proved. {reason} Give --shaped-path a path that returns data."
    ))
}
