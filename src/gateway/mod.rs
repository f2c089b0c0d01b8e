//! Decides a request: who is this, and may they?
//!
//! [`authorize`] runs the checks in order. It reads the cache between them, and the checks themselves are pure. [`reply`]
//! turns the outcome into edits of the request and the response.

mod authorize;
mod binding;
mod brute_force;
mod caching;
mod checks;
mod cors;
mod explain;
mod identify;
mod masking;
mod overrides;
mod record;
mod reply;
mod shaping;

use std::net::IpAddr;
use std::sync::{Arc, Once};

use arc_swap::ArcSwap;

use self::authorize::{Allowed, RequestContext};
use self::brute_force::BruteForceGuard;
pub use self::checks::check_key_usable;
pub use self::identify::{Caller, Identity};
pub use self::reply::{Decision, Merge};
use crate::cache::Cache;
use crate::jwt::Verifier;
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::policy::request::Request;
use crate::policy::route::{OnQuotaError, Route};
use crate::policy::{AuthMode, Policy, QuotaMode};
use crate::quota::{Charge, Descriptor, Limiter};
use crate::telemetry::{ALLOWED, METRICS, log_refusal, log_unrouted};
use crate::usage::Recorder;

pub struct Gateway {
    pub policy: ArcSwap<Policy>,
    pub cache: Cache,
    pub limiter: Arc<Limiter>,
    pub recorder: Arc<Recorder>,
    brute_force: BruteForceGuard,
    viewers: Verifier,
}

impl Gateway {
    pub fn new(
        policy: Policy,
        cache: Cache,
        limiter: Arc<Limiter>,
        recorder: Arc<Recorder>,
    ) -> Self {
        Self {
            policy: ArcSwap::from_pointee(policy),
            cache,
            limiter,
            recorder,
            brute_force: BruteForceGuard::default(),
            viewers: Verifier::default(),
        }
    }

    pub async fn decide(&self, request: &Request<'_>, now: Timestamp) -> Decision {
        let policy = self.policy.load();
        let mut decision = Decision::new(&policy);
        if policy.mode == AuthMode::Off {
            decision.remove_forged_headers(request);
            return decision;
        }
        let enforcing = policy.mode == AuthMode::Enforce;
        let mut context =
            RequestContext::new(&policy, request, client_address(&policy, request), now);
        let mut outcome = self.authorize(&mut context, None).await;
        if let (Ok(Allowed::Admitted(admission, charge)), Some(route)) =
            (&mut outcome, context.route)
            && let Some(charge) = charge.take()
            && let Err(problem) = self
                .charge(
                    &context,
                    route,
                    charge,
                    admission.shaping.is_some(),
                    &mut decision,
                )
                .await
        {
            outcome = Err(problem);
        }
        self.record(&context, &outcome, &mut decision);
        decision.refusal = outcome.as_ref().err().map(|problem| problem.code);
        count(context.route, decision.refusal);

        if enforcing {
            cors::add_headers(&context, &outcome, &mut decision);
        }
        caching::add_headers(&context, &outcome, enforcing, &mut decision);
        match outcome {
            Err(problem)
                if !enforcing
                    && matches!(problem.code, Code::RouteNotMapped | Code::AmbiguousPath) =>
            {
                log_unrouted(decision.id, &problem, format_args!("{context}"), || {
                    masking::masked_request(&context)
                });
            }
            Err(problem) => {
                log_refusal(decision.id, &problem, enforcing, format_args!("{context}"));
                if enforcing {
                    return decision.refuse(&context, problem);
                }
            }
            Ok(Allowed::Preflight) if enforcing => return decision.answer_preflight(),
            Ok(Allowed::Admitted(mut admission, _)) => {
                if let Some(mut shaping) = admission.shaping.take().filter(|_| enforcing) {
                    let is_key = context
                        .caller
                        .as_ref()
                        .is_some_and(|caller| caller.key().is_some());
                    self.sign_shaping_context(
                        &mut shaping,
                        decision.id,
                        context.digest.as_ref().filter(|_| is_key),
                    );
                    decision.shape(*shaping, &context);
                }
                decision.identify(&context, admission);
            }
            Ok(Allowed::Preflight | Allowed::Open) => {}
        }
        if enforcing {
            decision.remove_credential(&context);
            decision.remove_overrides(&context);
        }
        decision.remove_forged_headers(request);
        // For the 503 that Envoy writes itself if the upstream is away.
        decision
            .metadata
            .push(("request_id", decision.id.to_string()));
        decision
    }

    /// Spends the quota here, or leaves a descriptor for Envoy's rate limit filter to spend.
    async fn charge(
        &self,
        context: &RequestContext<'_>,
        route: &Route,
        charge: Charge,
        is_shaped: bool,
        decision: &mut Decision,
    ) -> Result<(), Problem> {
        let fails_closed = route.on_quota_error == OnQuotaError::Closed;
        let enforcing = context.policy.mode == AuthMode::Enforce;
        // In shadow mode the verdict is needed now: only a request that would have passed gets an identity.
        // Shaping may put a refusal in the response's place, which needs the verdict's headers.
        // The rate limit service cannot tell a gRPC call, and would refuse it in HTTP's form.
        if enforcing
            && !is_shaped
            && !context.is_grpc
            && context.policy.quota_mode == QuotaMode::Service
            && context.request.proxy.rate_limit_filters
        {
            let descriptor = Descriptor {
                request: decision.id,
                fails_closed,
                charge,
            };
            decision.metadata.push((
                if fails_closed {
                    "quota_strict"
                } else {
                    "quota"
                },
                descriptor.encode(),
            ));
            return Ok(());
        }
        // Not the time at which the request came: after a slow look-up, that would look like a clock set back.
        let result = self
            .limiter
            .spend(&charge, fails_closed, Timestamp::now())
            .await?;
        if enforcing {
            for (name, value) in result.headers() {
                decision.add_header(name, value, Merge::Replace);
            }
        }
        match result.problem() {
            Some(problem) if !result.admitted => return Err(problem),
            Some(problem) => log_refusal(decision.id, &problem, false, format_args!("{context}")),
            None => {}
        }
        Ok(())
    }
}

fn count(route: Option<&Route>, refusal: Option<Code>) {
    let series = || {
        METRICS.decisions.with_label_values(&[
            route.map_or("", |route| &route.template.text),
            refusal.map_or(ALLOWED, Code::as_str),
        ])
    };
    match route.filter(|_| refusal.is_none()) {
        Some(route) => route.allowed.get_or_init(series).inc(),
        None => series().inc(),
    }
}

pub fn client_address(policy: &Policy, request: &Request<'_>) -> Option<IpAddr> {
    static HINT: Once = Once::new();
    if !HINT.is_completed() && policy.trusted_proxies.overlooks(request) {
        let peer = request.peer.map(tracing::field::display);
        HINT.call_once(|| {
            tracing::warn!(
                peer,
                "X-Forwarded-For from a private peer was ignored; if that is your proxy, add it to auth.trusted_proxies"
            );
        });
    }
    policy.trusted_proxies.client(request)
}
