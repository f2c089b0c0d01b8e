//! Checks a request as everything that its overrides could turn it into.
//!
//! Whether the upstream honours an override is unknown, so the request must be fit for both
//! outcomes:
//!
//! - A method override (`X-HTTP-Method-Override`, `_method`) must pass as that method too, or the
//!   request is refused. Removing it would run a POST that the client did not ask for.
//! - A header that names another path or host (`X-Original-URL`, `X-Forwarded-Host`) is kept only
//!   if it makes no difference. Otherwise it is removed, since proxies add these unasked.

use super::Gateway;
use super::caller::{Caller, Identity};
use super::context::{Allowed, Authorization, RequestContext};
use crate::model::problem::{Code, Problem};
use crate::model::secret::KeyDigest;
use crate::policy::credential::CredentialSource;
use crate::policy::overrides::{
    MAX_METHODS, MethodOverride, OverrideSource, RequestOverrides, TargetOverride, has_key_in_query,
};
use crate::policy::request::{Request, is_read_method};
use crate::policy::route::Route;
use crate::shaping::ShapingContext;

/// Each target override costs a run of the checks for every method. Any more are removed unchecked.
const MAX_TARGETS: usize = 8;
/// What `_method` may ask for in a body that was not read.
const UNREAD_BODY_METHODS: [&str; 4] = ["DELETE", "PUT", "PATCH", "GET"];

/// The request under one override, authorized on a route that needs a credential.
struct Alternative<'a> {
    route: &'a Route,
    caller: Caller,
    credential_source: Option<CredentialSource>,
    digest: Option<KeyDigest>,
    exposes_key: bool,
    authorization: Authorization,
}

impl Gateway {
    /// `allowed` is the outcome for the request as it was sent. The result is right for that and
    /// for every override that stays; the others are listed in `context.dropped_overrides`.
    pub(super) async fn authorize_overrides(
        &self,
        context: &mut RequestContext<'_>,
        mut allowed: Allowed,
        overrides: RequestOverrides,
        assumed: Option<&Caller>,
    ) -> Result<Allowed, Problem> {
        let sent = context.request;
        if overrides.methods.len() > MAX_METHODS {
            return Err(
                Code::OverrideNotAllowed.because("This request names too many other methods.")
            );
        }
        let mut other_methods: Vec<&[u8]> = Vec::new();

        if allowed.turns_head_into_get() {
            let cause = "Under a data profile, HEAD is sent on as GET.";
            let alternative = self.authorize_as_method(context, "GET", assumed).await;
            if let Some(alternative) = alternative.map_err(|problem| with_cause(problem, cause))? {
                allowed = combine(context, allowed, alternative)?;
            }
            other_methods.push(b"GET");
        }

        for MethodOverride { method, source } in &overrides.methods {
            match self.authorize_as_method(context, method, assumed).await {
                Ok(Some(alternative)) => allowed = combine(context, allowed, alternative)?,
                Ok(None) => {}
                // A browser repeats the URL in its preflight, which has no key and is not meant to
                // be acted on.
                Err(_) if sent.preflight_method().is_some() => {
                    context.dropped_overrides.push(source.clone());
                    continue;
                }
                Err(problem) => {
                    let cause = format!("This request asks to be run as {method}.");
                    return Err(with_cause(problem, &cause));
                }
            }
            context.is_write |= !is_read_method(method.as_bytes());
            context.overrides_method = true;
            other_methods.push(method.as_bytes());
        }
        if allowed.shaping().is_some() && other_methods.iter().any(|method| method == b"HEAD") {
            return Err(Code::OverrideNotAllowed
                .because("The response must be shaped, which needs its body. Send a plain HEAD."));
        }

        if overrides.has_unread_body {
            for method in UNREAD_BODY_METHODS {
                self.check_unread_body(context, &allowed, method, assumed)
                    .await?;
                other_methods.push(method.as_bytes());
            }
        }

        let methods = [&[sent.method], &other_methods[..]].concat();
        for (index, target) in overrides.targets.iter().enumerate() {
            if index >= MAX_TARGETS
                || !self
                    .may_keep_target(context, &allowed, target, &methods, assumed)
                    .await
            {
                let header = OverrideSource::Header(target.header.clone());
                context.dropped_overrides.push(header);
            }
        }
        Ok(allowed)
    }

    /// If the request passes as this method, it counts in that route's limits too.
    async fn authorize_as_method<'a>(
        &self,
        context: &mut RequestContext<'a>,
        method: &str,
        assumed: Option<&Caller>,
    ) -> Result<Option<Alternative<'a>>, Problem> {
        let request = Request {
            method: method.as_bytes(),
            ..context.request.clone()
        };
        let (route, alternative) = self
            .authorize_alternative(context, &request, assumed)
            .await?;
        context.add_limits_of(route);
        Ok(alternative)
    }

    /// Runs the checks on `request` without touching `context`. Returns its route, and `None` if
    /// it passes there without a credential.
    async fn authorize_alternative<'a>(
        &self,
        context: &RequestContext<'a>,
        request: &Request<'_>,
        assumed: Option<&Caller>,
    ) -> Result<(&'a Route, Option<Alternative<'a>>), Problem> {
        let routes = &context.policy.routes;
        let matched = routes.find(request.method, request.host, request.path())?;
        let route = matched.route;
        let mut other = RequestContext::new(context.policy, request, context.client, context.now);
        let is_preflight = false;
        let allowed = self
            .authorize_route(&mut other, matched, is_preflight, assumed)
            .await?;
        let Allowed::Authorized(authorization) = allowed else {
            return Ok((route, None));
        };
        let alternative = other.caller.map(|caller| Alternative {
            route,
            caller,
            credential_source: other.credential_source,
            digest: other.digest,
            exposes_key: other.exposes_key,
            authorization,
        });
        Ok((route, alternative))
    }

    async fn check_unread_body(
        &self,
        context: &mut RequestContext<'_>,
        allowed: &Allowed,
        method: &str,
        assumed: Option<&Caller>,
    ) -> Result<(), Problem> {
        let cause = format!(
            "The body could not be searched for `_method`, so the request must pass as {method} \
             too."
        );
        let alternative = self.authorize_as_method(context, method, assumed).await;
        if let Some(other) = alternative.map_err(|problem| with_cause(problem, &cause))?
            && !covers(context, allowed, &other)
        {
            return Err(Code::OverrideNotAllowed.because(cause));
        }
        Ok(())
    }

    /// Whether the request would pass at the header's host and target too, under each of `methods`,
    /// and be served and billed no differently.
    async fn may_keep_target(
        &self,
        context: &RequestContext<'_>,
        allowed: &Allowed,
        TargetOverride { host, target, .. }: &TargetOverride,
        methods: &[&[u8]],
        assumed: Option<&Caller>,
    ) -> bool {
        let sent = context.request;
        let is_same_target = target == sent.target;
        let names_only_host = is_same_target && host != sent.host;
        if !names_only_host {
            // The header repeats a URL, from which a key or an override could not be removed.
            let url_only = Request {
                target,
                ..Request::default()
            };
            let has_overrides = !RequestOverrides::find(&url_only, context.policy).is_empty();
            if has_overrides || has_key_in_query(target, context.policy) {
                return false;
            }
        }
        for method in methods {
            let request = Request {
                method,
                host,
                target,
                ..sent.clone()
            };
            let is_harmless = match self.authorize_alternative(context, &request, assumed).await {
                Ok((route, _)) if !route.limits.iter().all(|limit| context.has_limit(limit)) => {
                    false
                }
                Ok((_, None)) => true,
                Ok((_, Some(other))) => {
                    covers(context, allowed, &other) && has_no_stricter_terms(context, other.route)
                }
                // A proxy in front names its own public host, which the routes need not know.
                Err(problem) => is_same_target && problem.code == Code::RouteNotMapped,
            };
            if !is_harmless {
                return false;
            }
        }
        true
    }
}

/// Makes one outcome that is right for both methods: shaped and metered if either is, charged
/// the higher cost, and recorded under the route that is tracked or, failing that, costs more.
fn combine<'a>(
    context: &mut RequestContext<'a>,
    allowed: Allowed,
    other: Alternative<'a>,
) -> Result<Allowed, Problem> {
    let mut route = other.route;
    let mut cost = other.route.cost;
    let mut authorization = other.authorization;
    if let Allowed::Authorized(mut own) = allowed
        && let Some(own_route) = context.route
    {
        let needs_two_shapes = match (&own.shaping, &authorization.shaping) {
            (Some(own), Some(other)) => !is_same_shape(own, other),
            _ => false,
        };
        let needs_two_meters = own.meter.is_some() && !is_metered_alike(&own, &authorization);
        if needs_two_shapes
            || needs_two_meters
            || !is_same_identity(context, &own, &other.caller, &authorization)
        {
            return Err(Code::OverrideNotAllowed.because(
                "The two methods' routes differ in their data, their meter or their tenant. Send \
                 the method itself.",
            ));
        }
        let shaping = own.shaping.take().or(authorization.shaping.take());
        let meter = own.meter.take().or(authorization.meter.take());
        cost = cost.max(own.cost);
        if (own_route.track_usage, own_route.cost) > (route.track_usage, route.cost) {
            route = own_route;
            authorization = own;
        }
        authorization.shaping = shaping;
        authorization.meter = meter;
    }
    authorization.cost = cost;

    context.route = Some(route);
    context.caller = Some(other.caller);
    context.credential_source = other.credential_source;
    context.digest = context.digest.or(other.digest);
    context.exposes_key = other.exposes_key;
    Ok(Allowed::Authorized(authorization))
}

fn with_cause(problem: Problem, cause: &str) -> Problem {
    Problem {
        reason: format!("{cause} {}", problem.reason).into(),
        ..problem
    }
}

fn is_same_shape(one: &ShapingContext, other: &ShapingContext) -> bool {
    one.data_type == other.data_type && one.records == other.records && one.nested == other.nested
}

/// Whether `own` has the meter that `other` needs, if that needs one.
fn is_metered_alike(own: &Authorization, other: &Authorization) -> bool {
    match (&own.meter, &other.meter) {
        (_, None) => true,
        (None, Some(_)) => false,
        (Some(own), Some(other)) => own.name == other.name,
    }
}

/// Whether the upstream would be told of the same caller, workspace and site.
fn is_same_identity(
    context: &RequestContext<'_>,
    own: &Authorization,
    other_caller: &Caller,
    other: &Authorization,
) -> bool {
    let Some(own_caller) = &context.caller else {
        return false;
    };
    let is_same_caller = match (&own_caller.identity, &other_caller.identity) {
        (Identity::Key(one), Identity::Key(other)) => one.id == other.id,
        (Identity::Site(one), Identity::Site(other)) => one.id == other.id,
        _ => false,
    };
    let other_workspace = |authorization: &Authorization| {
        authorization
            .binding
            .other_tenant
            .as_ref()
            .map(|tenant| tenant.id)
    };
    is_same_caller
        && other_workspace(own) == other_workspace(other)
        && own.binding.site == other.binding.site
}

/// Whether the identity, shaping and meter that the request already has suit the alternative too.
fn covers(context: &RequestContext<'_>, allowed: &Allowed, other: &Alternative<'_>) -> bool {
    let Allowed::Authorized(own) = allowed else {
        return false;
    };
    let is_shaped_alike = match (&own.shaping, &other.authorization.shaping) {
        (_, None) => true,
        (None, Some(_)) => false,
        (Some(own), Some(other)) => is_same_shape(own, other),
    };
    is_shaped_alike
        && is_metered_alike(own, &other.authorization)
        && is_same_identity(context, own, &other.caller, &other.authorization)
}

/// Whether the request's own route charges, records and keeps from caches all that `other` would.
fn has_no_stricter_terms(context: &RequestContext<'_>, other: &Route) -> bool {
    let Some(own) = context.route else {
        return false;
    };
    let costs_more = other.cost > own.cost;
    let tracks_more = other.track_usage && !own.track_usage;
    let caches_less = own.cacheable && !other.cacheable;
    !costs_more && !tracks_more && !caches_less
}
