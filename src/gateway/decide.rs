//! The whole handling of one request: authorize it, charge its quota, count it, and then refuse it
//! or prepare it for the upstream.

use std::net::IpAddr;
use std::sync::Once;

use super::context::{Allowed, Authorization, RequestContext};
use super::credits::Prepaid;
use super::decision::Decision;
use super::local_reply::LocalReply;
use super::recheck::Admission;
use super::{Gateway, cache_control, cors, log_redaction, metering, upstream};
use crate::model::problem::{Code, Problem, RequestId};
use crate::model::time::Timestamp;
use crate::policy::request::Request;
use crate::policy::route::Route;
use crate::policy::{AuthMode, Policy};

use crate::telemetry::{ALLOWED, METRICS, log_refusal, log_unrouted};

impl Gateway {
    /// It cannot fail: when a store is down, the decision is a refusal with 503.
    pub async fn decide(&self, request: &Request<'_>, now: Timestamp) -> Decision {
        let policy = self.policy.load();
        let mut decision = Decision::new(&policy, now);
        if policy.mode == AuthMode::Off {
            decision.is_checked = false;
            upstream::remove_forged_headers(request, &mut decision);
            return decision;
        }

        let client = client_address(&policy, request);
        let mut context = RequestContext::new(&policy, request, client, now);
        let mut outcome = self.authorize(&mut context, None).await;
        let mut prepaid = Prepaid::default();
        if let Ok(allowed) = &outcome {
            match self.charge_quota(&context, allowed, &mut decision).await {
                Ok(covered) => prepaid = covered,
                Err(problem) => outcome = Err(problem),
            }
        }
        decision.refusal = outcome.as_ref().err().map(|problem| problem.code);
        decision.usage = self.count_and_describe_usage(&context, &outcome, prepaid, decision.id);
        count_decision(context.route, decision.refusal);

        let enforcing = context.is_enforcing();
        if enforcing {
            cors::add_headers(&context, &outcome, &mut decision);
        }
        match outcome {
            Err(problem) if enforcing => {
                log_refusal(decision.id, &problem, true, format_args!("{context}"));
                decision.refuse(&policy, &problem, context.is_grpc);
                return decision;
            }
            Err(problem) => log_shadow_refusal(&context, &problem, decision.id),
            Ok(Allowed::Preflight) if enforcing => {
                decision.local_reply = Some(LocalReply::preflight());
                return decision;
            }
            Ok(Allowed::Preflight | Allowed::Open) => {}
            Ok(Allowed::Authorized(authorization)) => {
                self.apply_authorization(&context, authorization, &mut decision)
            }
        }
        if enforcing {
            upstream::remove_credential(&context, &mut decision);
            upstream::remove_overrides(&context, &mut decision);
        }
        upstream::remove_forged_headers(request, &mut decision);
        decision
    }

    /// Refuses a request with 503, when there is no time to decide it. It does so in every
    /// `auth.mode`: such a request may hold forged identity headers, so it cannot be let through.
    pub fn shed_load(&self, is_grpc: bool) -> Decision {
        let policy = self.policy.load();
        let problem = Code::Unavailable.because("Keyward is overloaded. Try again shortly.");
        let mut decision = Decision::new(&policy, Timestamp::now());
        count_decision(None, Some(problem.code));
        log_refusal(
            decision.id,
            &problem,
            true,
            format_args!("a request: too many are waiting"),
        );
        decision.refuse(&policy, &problem, is_grpc);
        decision
    }

    fn apply_authorization(
        &self,
        context: &RequestContext<'_>,
        mut authorization: Authorization,
        decision: &mut Decision,
    ) {
        decision.admission = Admission::of_request(context, &authorization.binding);
        if !context.is_enforcing() {
            authorization.shaping = None;
        }
        cache_control::add_headers(context, authorization.shaping.is_some(), decision);
        if let Some(mut shaping) = authorization.shaping.take() {
            self.complete_shaping_context(&mut shaping, context, decision);
            upstream::request_shapeable_response(&shaping, decision);
            decision.shaping = Some(shaping);
        }
        if let Some(meter) = &authorization.meter {
            metering::route_through_meter(context, meter, decision);
        }
        upstream::set_identity_headers(context, authorization, decision);
    }
}

fn log_shadow_refusal(context: &RequestContext<'_>, problem: &Problem, id: RequestId) {
    let details = format_args!("{context}");
    if matches!(problem.code, Code::RouteNotMapped | Code::AmbiguousPath) {
        // The operator needs the path to write the missing route.
        log_unrouted(id, problem, details, || {
            log_redaction::redacted_request(context)
        });
    } else {
        log_refusal(id, problem, false, details);
    }
}

fn count_decision(route: Option<&Route>, refusal: Option<Code>) {
    let find_series = || {
        METRICS.decisions.with_label_values(&[
            route.map_or("", |route| &route.template.text),
            refusal.map_or(ALLOWED, Code::as_str),
        ])
    };
    match route {
        // Finding a series takes a lock, so each route keeps the one for its allowed requests.
        Some(route) if refusal.is_none() => route.allowed_counter.get_or_init(find_series).inc(),
        _ => find_series().inc(),
    }
}

fn client_address(policy: &Policy, request: &Request<'_>) -> Option<IpAddr> {
    static WARNING: Once = Once::new();
    if !WARNING.is_completed() && policy.trusted_proxies.is_unlisted_proxy(request) {
        WARNING.call_once(|| {
            tracing::warn!(
                peer = request.peer.map(tracing::field::display),
                "X-Forwarded-For from a private peer was ignored; if that is your proxy, add it to \
                 auth.trusted_proxies"
            );
        });
    }
    policy.trusted_proxies.client_address(request)
}
