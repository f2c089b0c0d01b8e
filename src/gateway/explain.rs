//! Says why a request would pass or fail. The result is [`Gateway::authorize`]'s own, so the two
//! cannot disagree. The list of steps is worked out from the code of its refusal.

use std::net::IpAddr;

use super::Gateway;
use super::caller::Caller;
use super::context::{Allowed, RequestContext};
use crate::model::explain::{Explanation, Outcome, Step};
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::policy::request::Request;

struct CheckInfo {
    name: &'static str,
    if_passed: &'static str,
    refusals: &'static [Code],
}

/// In the order in which they run.
const CHECKS: &[CheckInfo] = &[
    CheckInfo {
        name: "path",
        if_passed: "The path has one meaning.",
        refusals: &[Code::AmbiguousPath],
    },
    CheckInfo {
        name: "route",
        if_passed: "A route matches.",
        refusals: &[Code::RouteNotMapped, Code::OverrideNotAllowed],
    },
    CheckInfo {
        name: "access",
        if_passed: "The route takes keys.",
        refusals: &[Code::ApiKeyNotAllowed, Code::KeyMissing],
    },
    CheckInfo {
        name: "status",
        if_passed: "The key is active.",
        refusals: &[Code::KeyRevoked, Code::KeyExpired],
    },
    CheckInfo {
        name: "subscriber",
        if_passed: "It has no subscriber, or an active one.",
        refusals: &[Code::SubscriptionInactive],
    },
    CheckInfo {
        name: "ip",
        if_passed: "It may be used from this address.",
        refusals: &[Code::IpNotAllowed],
    },
    CheckInfo {
        name: "origin",
        if_passed: "It may be used from this origin.",
        refusals: &[Code::OriginNotAllowed],
    },
    CheckInfo {
        name: "binding",
        if_passed: "Any tenant or site that is named is its own.",
        refusals: &[Code::NotFound, Code::SiteRequired],
    },
    CheckInfo {
        name: "workspace",
        if_passed: "The workspace is not suspended.",
        refusals: &[Code::WorkspaceSuspended],
    },
    CheckInfo {
        name: "use_case",
        if_passed: "It has the route's use cases.",
        refusals: &[Code::UseCaseNotAllowed],
    },
    CheckInfo {
        name: "read_only",
        if_passed: "It may use this method.",
        refusals: &[Code::ReadOnlyKey],
    },
    CheckInfo {
        name: "permissions",
        if_passed: "It has the route's permissions.",
        refusals: &[Code::InsufficientPermissions],
    },
    CheckInfo {
        name: "headers",
        if_passed: "The required headers are present.",
        refusals: &[Code::HeaderRequired],
    },
    CheckInfo {
        name: "redirect_uri",
        if_passed: "No redirect URI is needed, or it is registered.",
        refusals: &[Code::RedirectUriNotAllowed],
    },
    CheckInfo {
        name: "profile",
        if_passed: "Its data profile needs nothing that is missing.",
        refusals: &[
            Code::ViewerRequired,
            Code::UpgradeNotAllowed,
            Code::GrpcNotAllowed,
        ],
    },
    CheckInfo {
        name: "quota",
        if_passed: "There is quota left.",
        refusals: &[
            Code::RateLimited,
            Code::CostExceedsLimit,
            Code::CreditsExhausted,
        ],
    },
];

/// How many of them a route that needs no key runs.
const OPEN_CHECKS: usize = 2;

impl Gateway {
    /// Uses no quota and records nothing. It is an error if no check accounts for the refusal, as
    /// when the store is down.
    pub async fn explain(
        &self,
        policy: &Policy,
        caller: Caller,
        request: &Request<'_>,
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Explanation, Problem> {
        let mut context = RequestContext::new(policy, request, client, now);
        let mut needs_key = true;
        let mut limits = Vec::new();
        let mut meter = None;
        let mut credits = Vec::new();
        let refusal = match self.authorize(&mut context, Some(&caller)).await {
            Ok(allowed) => {
                needs_key = matches!(allowed, Allowed::Authorized(_));
                let mut charge = self.charge_of(&context, &allowed).await?.charge;
                if let Allowed::Authorized(authorization) = &allowed {
                    meter = authorization.meter.as_ref().map(|meter| meter.name.clone());
                }
                let mut covers = self.find_covers(&context, &allowed).await?;
                covers.add_to(&mut charge);
                let fails_closed = !covers.is_empty();
                let mut result = self.limiter.read(&charge, fails_closed, now).await?;
                let seeded;
                if result.has_unseeded_balance() {
                    seeded = self
                        .with_seeded_balances(&context, &charge, &mut covers)
                        .await;
                    result = self.limiter.read(&seeded, fails_closed, now).await?;
                }
                covers.check_certain(&result)?;
                credits = covers.states(&result);
                limits = result.windows();
                if result.is_admitted() {
                    None
                } else {
                    result.problem()
                }
            }
            Err(problem) => Some(with_hint_in_reason(problem)),
        };
        let mut steps = match &refusal {
            Some(problem) => failed_steps(problem)?,
            None => passed_steps(CHECKS),
        };
        if !needs_key {
            skip_key_checks(&mut steps, !limits.is_empty());
        }
        Ok(Explanation {
            allowed: refusal.is_none(),
            code: refusal.as_ref().map(|problem| problem.code.as_str()),
            status: refusal.as_ref().map(|problem| problem.code.status()),
            reason: refusal.as_ref().map(|problem| problem.reason.to_string()),
            route: context.route.map(|route| route.template.text.clone()),
            profile: profile_id(&context).map(Into::into),
            mode: policy.mode.as_str(),
            steps,
            limit: refusal.and_then(|problem| problem.limit).map(Into::into),
            limits,
            meter,
            credits,
        })
    }
}

fn with_hint_in_reason(problem: Problem) -> Problem {
    match problem.hint {
        Some(hint) => problem.code.because(format!("{} {hint}", problem.reason)),
        None => problem,
    }
}

fn profile_id<'a>(context: &'a RequestContext<'_>) -> Option<&'a str> {
    let kind = context.route?.profile_kind()?;
    Some(
        context
            .caller
            .as_ref()?
            .profile(context.policy, kind, None)
            .id,
    )
}

fn step(check: &CheckInfo, outcome: Outcome, detail: &str) -> Step {
    Step {
        check: check.name,
        outcome,
        detail: detail.into(),
    }
}

fn passed_steps(checks: &[CheckInfo]) -> Vec<Step> {
    checks
        .iter()
        .map(|check| step(check, Outcome::Passed, check.if_passed))
        .collect()
}

/// The last check is the quota, which a route without a key has only if it has limits.
fn skip_key_checks(steps: &mut [Step], has_limits: bool) {
    let end = CHECKS.len() - usize::from(has_limits);
    for index in OPEN_CHECKS..end {
        steps[index] = step(
            &CHECKS[index],
            Outcome::Skipped,
            "This request needs no key.",
        );
    }
}

fn failed_steps(problem: &Problem) -> Result<Vec<Step>, Problem> {
    let failed = CHECKS
        .iter()
        .position(|check| check.refusals.contains(&problem.code));
    let failed = failed.ok_or_else(|| problem.clone())?;
    let mut steps = passed_steps(&CHECKS[..failed]);
    steps.push(step(&CHECKS[failed], Outcome::Failed, &problem.reason));
    for check in &CHECKS[failed + 1..] {
        steps.push(step(check, Outcome::Skipped, "An earlier check failed."));
    }
    Ok(steps)
}
