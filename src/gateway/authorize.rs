//! Runs the checks in order. The first failure answers. Nothing here spends quota or records usage.

use super::caller::Caller;
use super::context::{Allowed, Authorization, RequestContext};
use super::{Gateway, checks, metering};
use crate::model::problem::{Code, Problem};
use crate::policy::CorsMode;
use crate::policy::overrides::RequestOverrides;
use crate::policy::request::is_read_method;
use crate::policy::route::{Access, Route};
use crate::policy::table::Matched;
use crate::policy::template::TenantParams;

impl Gateway {
    /// Checks the request as it was sent, and then as all that its overrides could turn it into.
    ///
    /// `assumed` stands in for the request's credential, so that `explain` can work without a key's
    /// plaintext.
    pub(super) async fn authorize(
        &self,
        context: &mut RequestContext<'_>,
        assumed: Option<&Caller>,
    ) -> Result<Allowed, Problem> {
        let policy = context.policy;
        let request = context.request;
        // A preflight is routed by the method that it asks about.
        let preflight_method = request.preflight_method();
        let method = preflight_method.as_deref().unwrap_or(request.method);
        let matched = policy.routes.find(method, request.host, request.path())?;
        let is_preflight = preflight_method.is_some();
        context.add_limits_of(matched.route);
        let allowed = self
            .authorize_route(context, matched, is_preflight, assumed)
            .await?;
        if let Allowed::Preflight = allowed {
            return Ok(allowed);
        }

        let overrides = RequestOverrides::find(request, policy);
        if overrides.is_empty() && !allowed.turns_head_into_get() {
            return Ok(allowed);
        }
        Box::pin(self.authorize_overrides(context, allowed, overrides, assumed)).await
    }

    /// Runs the checks of one route.
    pub(super) async fn authorize_route<'a>(
        &self,
        context: &mut RequestContext<'a>,
        Matched { route, params }: Matched<'a>,
        is_preflight: bool,
        assumed: Option<&Caller>,
    ) -> Result<Allowed, Problem> {
        context.route = Some(route);
        match route.access {
            Access::Public => return Ok(Allowed::Open),
            Access::Session => {
                if assumed.is_some() || self.carries_key(context).await? {
                    // If the key is known, the refusal belongs in its usage. The request is refused
                    // either way, so a failed look-up costs only that entry.
                    context.caller = self.authenticate(context, route).await.ok();
                    return Err(Code::ApiKeyNotAllowed
                        .because("This route takes a login session, not an API key."));
                }
                return Ok(Allowed::Open);
            }
            Access::Key => {}
        }
        // A browser sends no key with a preflight.
        if is_preflight {
            return Ok(match context.policy.cors {
                CorsMode::Answer => Allowed::Preflight,
                CorsMode::Pass => Allowed::Open,
            });
        }

        let caller = match assumed {
            Some(caller) => {
                checks::check_route_takes_keys(route)?;
                caller.clone()
            }
            None => self.authenticate(context, route).await?,
        };
        let authorization = self
            .authorize_caller(context, &caller, route, &params)
            .await;
        // A refusal is recorded against the caller too.
        context.caller = Some(caller);
        authorization.map(Allowed::Authorized)
    }

    /// Runs the checks of a known caller. `explain` lists them in the same order.
    async fn authorize_caller(
        &self,
        context: &mut RequestContext<'_>,
        caller: &Caller,
        route: &Route,
        params: &TenantParams,
    ) -> Result<Authorization, Problem> {
        let policy = context.policy;
        let request = context.request;
        if let Some(key) = caller.key() {
            let subscriber = caller.subscriber.as_deref();
            checks::check_key_usable(key, subscriber, context.client, context.now)?;
            checks::check_origin(key, request, policy)?;
        }
        let binding = self.bind(caller, route, params, request).await?;
        context.site.clone_from(&binding.site);
        caller.tenant.check_not_suspended()?;
        if let Some(other) = &binding.other_tenant {
            other.check_not_suspended()?;
        }

        let required = route.permissions.iter().map(|permission| &**permission);
        let permissions = match caller.key() {
            Some(key) => {
                let held = key.permissions(&caller.tenant, binding.site.as_ref());
                let is_write = !is_read_method(request.method);
                checks::check_entitled(key, &held, route, is_write, policy)?;
                held.as_str().to_owned()
            }
            // A site credential opens this route only, so it holds what the route asks for.
            None => required.collect::<Vec<_>>().join(","),
        };
        let sources = &policy.key_sources;
        checks::check_required_headers(route, request, sources, context.credential_source)?;
        checks::check_redirect_uri(caller.key(), route, request)?;

        let shaping = match route.profile_kind() {
            Some(kind) => {
                Box::pin(self.plan_shaping(context, caller, route, kind, &binding)).await?
            }
            None => None,
        };
        if let Some(meter) = &route.meter {
            metering::check_meterable(context, meter)?;
        }

        Ok(Authorization {
            binding,
            permissions,
            shaping,
            cost: route.cost,
            meter: route.meter.clone(),
        })
    }
}
