//! Says why a request would pass or fail. The verdict is [`Gateway::authorize`]'s own, so the two cannot disagree.

use std::net::IpAddr;

use super::authorize::{Allowed, RequestContext};
use super::{Caller, Gateway};
use crate::model::explain::{Explanation, Outcome, Step};
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::policy::request::Request;

/// The checks in the order in which they run: a name, what passing means, and the refusals.
const CHECKS: &[(&str, &str, &[Code])] = &[
    ("path", "The path has one meaning.", &[Code::AmbiguousPath]),
    (
        "route",
        "A route matches.",
        &[Code::RouteNotMapped, Code::OverrideNotAllowed],
    ),
    (
        "access",
        "The route takes keys.",
        &[Code::ApiKeyNotAllowed, Code::KeyMissing],
    ),
    (
        "status",
        "The key is active.",
        &[Code::KeyRevoked, Code::KeyExpired],
    ),
    (
        "subscriber",
        "It has no subscriber, or an active one.",
        &[Code::SubscriptionInactive],
    ),
    (
        "ip",
        "It may be used from this address.",
        &[Code::IpNotAllowed],
    ),
    (
        "origin",
        "It may be used from this origin.",
        &[Code::OriginNotAllowed],
    ),
    (
        "binding",
        "Any tenant or site that is named is its own.",
        &[Code::NotFound, Code::SiteRequired],
    ),
    (
        "use_case",
        "It has the route's use cases.",
        &[Code::UseCaseNotAllowed],
    ),
    ("read_only", "It may use this method.", &[Code::ReadOnlyKey]),
    (
        "permissions",
        "It has the route's permissions.",
        &[Code::InsufficientPermissions],
    ),
    (
        "headers",
        "The required headers are present.",
        &[Code::HeaderRequired],
    ),
    (
        "redirect_uri",
        "No redirect URI is needed, or it is registered.",
        &[Code::RedirectUriNotAllowed],
    ),
    (
        "profile",
        "Its data profile needs nothing that is missing.",
        &[
            Code::ViewerRequired,
            Code::UpgradeNotAllowed,
            Code::GrpcNotAllowed,
        ],
    ),
    ("quota", "There is quota left.", &[Code::RateLimited]),
];
/// How many of them a route that needs no key runs.
const OPEN_CHECKS: usize = 2;

impl Gateway {
    /// Uses no quota and records nothing.
    pub async fn explain(
        &self,
        policy: &Policy,
        caller: Caller,
        request: &Request<'_>,
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Explanation, Problem> {
        let mut context = RequestContext::new(policy, request, client, now);
        let (ran, problem) = match self.authorize(&mut context, Some(caller)).await {
            Ok(Allowed::Open | Allowed::Preflight) => (OPEN_CHECKS, None),
            Ok(Allowed::Admitted(_, None)) => (CHECKS.len(), None),
            Ok(Allowed::Admitted(_, Some(charge))) => {
                (CHECKS.len(), self.limiter.would_refuse(&charge, now).await?)
            }
            Err(problem) => (CHECKS.len(), Some(problem)),
        };
        let problem = problem.map(|problem| match problem.hint {
            Some(hint) => problem.code.because(format!("{} {hint}", problem.reason)),
            None => problem,
        });
        let failed = problem.as_ref().map(|problem| {
            let at = CHECKS
                .iter()
                .position(|(_, _, codes)| codes.contains(&problem.code));
            at.map(|at| (at, problem)).ok_or_else(|| problem.clone())
        });
        let failed = failed.transpose()?;
        let step = |(index, &(check, passing, _)): (usize, &(&'static str, &str, &[Code]))| {
            let (outcome, detail) = match failed {
                Some((at, problem)) if at == index => (Outcome::Failed, &*problem.reason),
                Some((at, _)) if at < index => (Outcome::Skipped, "An earlier check failed."),
                _ if index >= ran => (Outcome::Skipped, "This request needs no key."),
                _ => (Outcome::Passed, passing),
            };
            Step {
                check,
                outcome,
                detail: detail.into(),
            }
        };
        Ok(Explanation {
            allowed: problem.is_none(),
            code: problem.as_ref().map(|problem| problem.code.as_str()),
            status: problem.as_ref().map(|problem| problem.code.status()),
            reason: problem.as_ref().map(|problem| problem.reason.to_string()),
            route: context.route.map(|route| route.template.text.clone()),
            profile: context.route.and_then(|route| {
                Some(
                    context
                        .caller
                        .as_ref()?
                        .profile(policy, route.profile_kind()?, None)
                        .id
                        .into(),
                )
            }),
            mode: policy.mode.as_str(),
            steps: CHECKS.iter().enumerate().map(step).collect(),
        })
    }
}
