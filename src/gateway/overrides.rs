//! Judges a request as everything that its overrides could turn it into.
//!
//! Whether the upstream honours an override is unknown, so the request must be fit for both outcomes. One that names
//! another method is refused unless it passes as that too, since running it as a POST would do something else than the
//! client asked. A header that names another path or host is removed instead, since proxies add these unasked.

use super::authorize::{Admission, Allowed, RequestContext};
use super::{Caller, Gateway, Identity};
use crate::model::problem::{Code, Problem};
use crate::model::secret::KeyDigest;
use crate::policy::credential::Source;
use crate::policy::overrides::{
    MAX_METHODS, MethodOverride, OverrideSource, RequestOverrides, TargetOverride, holds_key,
};
use crate::policy::request::{Request, is_read_method};
use crate::policy::route::Route;
use crate::shaping::ShapingContext;

/// Each costs a judgement for every method. Those beyond it are removed unjudged.
const MAX_TARGETS: usize = 8;
/// What a body that was not read may ask for.
const UNREAD_METHODS: [&str; 4] = ["DELETE", "PUT", "PATCH", "GET"];

/// The request as one override has it, once it has passed on a route that needs a credential.
struct Alternative<'a> {
    route: &'a Route,
    caller: Caller,
    source: Option<Source>,
    digest: Option<KeyDigest>,
    exposes_key: bool,
    admission: Admission,
}

impl Gateway {
    /// `allowed` is the outcome for the request as it was sent.
    pub(super) async fn authorize_overrides(
        &self,
        context: &mut RequestContext<'_>,
        mut allowed: Allowed,
        overrides: RequestOverrides,
        assumed: Option<Caller>,
    ) -> Result<Allowed, Problem> {
        let sent = context.request;
        if overrides.methods.len() > MAX_METHODS {
            return Err(
                Code::OverrideNotAllowed.because("This request names too many other methods.")
            );
        }
        let mut methods = vec![sent.method];
        if allowed.shaping().is_some_and(|shaping| shaping.is_head) {
            let request = Request {
                method: b"GET",
                ..sent.clone()
            };
            let authorized = self
                .authorize_alternative(context, &request, assumed.clone())
                .await;
            let cause = "Under a data profile, HEAD is sent on as GET.";
            if let Some(alternative) = authorized.map_err(|problem| prefixed(problem, cause))? {
                allowed = self.combine(context, allowed, alternative).await?;
            }
            methods.push(request.method);
        }
        for MethodOverride { method, source } in &overrides.methods {
            let request = Request {
                method: method.as_bytes(),
                ..sent.clone()
            };
            match self
                .authorize_alternative(context, &request, assumed.clone())
                .await
            {
                Ok(Some(alternative)) => {
                    allowed = self.combine(context, allowed, alternative).await?
                }
                Ok(None) => {}
                // A browser repeats the URL in its preflight, which has no key and is not meant to be acted on.
                Err(_) if sent.preflight_method().is_some() => {
                    context.dropped_overrides.push(source.clone());
                    continue;
                }
                Err(problem) => {
                    return Err(prefixed(
                        problem,
                        &format!("This request asks to be run as {method}."),
                    ));
                }
            }
            context.is_write |= !is_read_method(request.method);
            context.overrides_method = true;
            methods.push(request.method);
        }
        if allowed.shaping().is_some() && methods[1..].contains(&&b"HEAD"[..]) {
            let reason = "The response must be shaped, which needs its body. Send a plain HEAD.";
            return Err(Code::OverrideNotAllowed.because(reason));
        }
        if overrides.has_unread_body {
            for method in UNREAD_METHODS {
                self.check_unread(context, &allowed, method, assumed.clone())
                    .await?;
                methods.push(method.as_bytes());
            }
        }
        for (index, target) in overrides.targets.iter().enumerate() {
            if index >= MAX_TARGETS
                || !self
                    .may_keep(context, &allowed, target, &methods, &assumed)
                    .await
            {
                context
                    .dropped_overrides
                    .push(OverrideSource::Header(target.header.clone()));
            }
        }
        Ok(allowed)
    }

    /// `None` if it passes without a credential.
    async fn authorize_alternative<'a>(
        &self,
        context: &RequestContext<'a>,
        request: &Request<'_>,
        assumed: Option<Caller>,
    ) -> Result<Option<Alternative<'a>>, Problem> {
        let matched = context
            .policy
            .routes
            .find(request.method, request.host, request.path())?;
        let route = matched.route;
        let mut other = RequestContext::new(context.policy, request, context.client, context.now);
        let allowed = self
            .authorize_route(&mut other, matched, false, assumed)
            .await?;
        let RequestContext {
            caller,
            source,
            digest,
            exposes_key,
            ..
        } = other;
        Ok(match (allowed, caller) {
            (Allowed::Admitted(admission, _), Some(caller)) => Some(Alternative {
                route,
                caller,
                source,
                digest,
                exposes_key,
                admission,
            }),
            _ => None,
        })
    }

    /// One outcome that is right for both: shaped if either is, and charged as the dearer.
    async fn combine<'a>(
        &self,
        context: &mut RequestContext<'a>,
        allowed: Allowed,
        other: Alternative<'a>,
    ) -> Result<Allowed, Problem> {
        let needs_two_shapes = allowed
            .shaping()
            .zip(other.admission.shaping.as_deref())
            .is_some_and(|(a, b)| !same_shape(a, b));
        let (route, cost, admission) = match (allowed, context.route) {
            (Allowed::Admitted(own, _), Some(route)) => {
                if needs_two_shapes || !same_identity(context, &own, &other) {
                    let reason = "The two methods' routes differ in their data or their tenant. Send the method itself.";
                    return Err(Code::OverrideNotAllowed.because(reason));
                }
                let cost = route.cost.max(other.route.cost);
                let weight = |route: &Route| (route.track_usage, route.cost);
                let shaping = own.shaping.or(other.admission.shaping);
                if weight(other.route) >= weight(route) {
                    (
                        other.route,
                        cost,
                        Admission {
                            shaping,
                            ..other.admission
                        },
                    )
                } else {
                    (route, cost, Admission { shaping, ..own })
                }
            }
            _ => (other.route, other.route.cost, other.admission),
        };
        let charge = self.charge_for(&other.caller, cost).await?;
        context.route = Some(route);
        context.caller = Some(other.caller);
        context.source = other.source;
        context.digest = context.digest.or(other.digest);
        context.exposes_key = other.exposes_key;
        Ok(Allowed::Admitted(
            admission,
            (!charge.rules.is_empty()).then_some(charge),
        ))
    }

    async fn check_unread(
        &self,
        context: &RequestContext<'_>,
        allowed: &Allowed,
        method: &str,
        assumed: Option<Caller>,
    ) -> Result<(), Problem> {
        let request = Request {
            method: method.as_bytes(),
            ..context.request.clone()
        };
        let cause = format!(
            "The body could not be searched for `_method`, so the request must pass as {method} too."
        );
        match self.authorize_alternative(context, &request, assumed).await {
            Err(problem) => Err(prefixed(problem, &cause)),
            Ok(Some(other)) if !is_covered(context, allowed, &other) => {
                Err(Code::OverrideNotAllowed.because(cause))
            }
            Ok(_) => Ok(()),
        }
    }

    /// Whether the request would pass at the header's host and target too, and be served and billed no differently.
    async fn may_keep(
        &self,
        context: &RequestContext<'_>,
        allowed: &Allowed,
        TargetOverride { host, target, .. }: &TargetOverride,
        methods: &[&[u8]],
        assumed: &Option<Caller>,
    ) -> bool {
        let sent = context.request;
        let is_other_target = target != sent.target;
        let bare = Request {
            target,
            ..Request::default()
        };
        let is_host_header = !is_other_target && host != sent.host;
        if !is_host_header
            && (holds_key(target, context.policy)
                || !RequestOverrides::of(&bare, context.policy).is_empty())
        {
            return false;
        }
        for method in methods {
            let request = Request {
                method,
                host,
                target,
                ..sent.clone()
            };
            let is_harmless = match self
                .authorize_alternative(context, &request, assumed.clone())
                .await
            {
                Ok(None) => true,
                Ok(Some(other)) => {
                    is_covered(context, allowed, &other)
                        && has_no_higher_terms(context, other.route)
                }
                // A proxy in front names its own public host, which the routes need not know.
                Err(problem) => !is_other_target && problem.code == Code::RouteNotMapped,
            };
            if !is_harmless {
                return false;
            }
        }
        true
    }
}

fn prefixed(problem: Problem, cause: &str) -> Problem {
    Problem {
        reason: format!("{cause} {}", problem.reason).into(),
        ..problem
    }
}

fn same_shape(one: &ShapingContext, other: &ShapingContext) -> bool {
    one.data_type == other.data_type && one.records == other.records && one.nested == other.nested
}

/// Whether the upstream would be told of the same caller, workspace and site.
fn same_identity(context: &RequestContext<'_>, own: &Admission, other: &Alternative<'_>) -> bool {
    let same_caller = match (
        context.caller.as_ref().map(|caller| &caller.identity),
        &other.caller.identity,
    ) {
        (Some(Identity::Key(one)), Identity::Key(other)) => one.id == other.id,
        (Some(Identity::Site(one)), Identity::Site(other)) => one.id == other.id,
        _ => false,
    };
    let workspace =
        |admission: &Admission| admission.binding.other.as_ref().map(|tenant| tenant.id);
    same_caller
        && workspace(own) == workspace(&other.admission)
        && own.binding.site == other.admission.binding.site
}

/// Whether the identity and the shaping that the request has already are right for the alternative too.
fn is_covered(context: &RequestContext<'_>, allowed: &Allowed, other: &Alternative<'_>) -> bool {
    let Allowed::Admitted(own, _) = allowed else {
        return false;
    };
    let is_shaped_alike = match (&own.shaping, &other.admission.shaping) {
        (_, None) => true,
        (None, Some(_)) => false,
        (Some(own), Some(other)) => same_shape(own, other),
    };
    is_shaped_alike && same_identity(context, own, other)
}

/// Whether the request's own route charges, records and keeps from caches all that the other would.
fn has_no_higher_terms(context: &RequestContext<'_>, other: &Route) -> bool {
    context.route.is_some_and(|own| {
        own.cost >= other.cost
            && (own.track_usage || !other.track_usage)
            && (other.cacheable || !own.cacheable)
    })
}
