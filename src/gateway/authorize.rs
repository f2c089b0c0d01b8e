//! The order of the checks. The first failure answers.

use std::fmt;
use std::net::IpAddr;

use super::binding::Binding;
use super::identify::{Caller, Identity};
use super::{Gateway, checks};
use crate::model::names::SiteId;
use crate::model::problem::{Code, Problem};
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;
use crate::policy::credential::Source;
use crate::policy::overrides::{OverrideSource, RequestOverrides};
use crate::policy::request::{Request, is_read_method};
use crate::policy::route::{Access, Route};
use crate::policy::table::Matched;
use crate::policy::template::TenantParams;
use crate::policy::{CorsMode, Policy};
use crate::quota::Charge;
use crate::shaping::ShapingContext;

/// A request, and what is known of it so far. A refusal is logged and recorded with whatever that is.
pub struct RequestContext<'a> {
    pub policy: &'a Policy,
    pub request: &'a Request<'a>,
    pub client: Option<IpAddr>,
    pub now: Timestamp,
    pub route: Option<&'a Route>,
    /// Where the credential came from.
    pub source: Option<Source>,
    /// The credential is in the path or the user agent too.
    pub exposes_key: bool,
    /// Of the credential, on a route whose responses may be shaped.
    pub digest: Option<KeyDigest>,
    pub caller: Option<Caller>,
    /// The site that it is bound to, once that is found to be the caller's.
    pub site: Option<SiteId>,
    /// Its method, or one that it overrides that with, is no read.
    pub is_write: bool,
    pub is_grpc: bool,
    pub overrides_method: bool,
    /// The overrides that the upstream must not see.
    pub dropped_overrides: Vec<OverrideSource>,
}

impl<'a> RequestContext<'a> {
    pub fn new(
        policy: &'a Policy,
        request: &'a Request<'a>,
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Self {
        Self {
            policy,
            request,
            client,
            now,
            route: None,
            source: None,
            exposes_key: false,
            digest: None,
            caller: None,
            site: None,
            is_write: !is_read_method(request.method),
            is_grpc: request.is_grpc(),
            overrides_method: false,
            dropped_overrides: Vec::new(),
        }
    }
}

/// For the log. The path is left out, since a client may have put a key in it.
impl fmt::Display for RequestContext<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a request")?;
        self.route
            .iter()
            .try_for_each(|route| write!(f, " to {}", route.template.text))?;
        self.client
            .iter()
            .try_for_each(|client| write!(f, " from {client}"))?;
        self.caller
            .iter()
            .try_for_each(|caller| match &caller.identity {
                Identity::Key(key) => {
                    write!(f, " with key {} of {}", key.id, caller.tenant.slug)
                }
                Identity::Site(site) => {
                    write!(f, " as site {} of {}", site.id, caller.tenant.slug)
                }
            })
    }
}

#[expect(
    clippy::large_enum_variant,
    reason = "one lives on the stack for the length of a request"
)]
pub enum Allowed {
    /// No credential is needed.
    Open,
    /// A CORS preflight that Keyward answers.
    Preflight,
    /// The caller may, if there is quota for the charge.
    Admitted(Admission, Option<Charge>),
}

impl Allowed {
    pub(super) fn shaping(&self) -> Option<&ShapingContext> {
        match self {
            Self::Admitted(admission, _) => admission.shaping.as_deref(),
            Self::Open | Self::Preflight => None,
        }
    }
}

pub struct Admission {
    pub binding: Binding,
    pub permissions: String,
    pub shaping: Option<Box<ShapingContext>>,
}

impl Gateway {
    /// `assumed` stands in for the request's credential, to explain what a key would get without its plaintext.
    pub(super) async fn authorize(
        &self,
        context: &mut RequestContext<'_>,
        assumed: Option<Caller>,
    ) -> Result<Allowed, Problem> {
        let RequestContext {
            policy, request, ..
        } = *context;
        let preflight = request.preflight_method();
        let method = preflight.as_deref().unwrap_or(request.method);
        let matched = policy.routes.find(method, request.host, request.path())?;
        let allowed = self
            .authorize_route(context, matched, preflight.is_some(), assumed.clone())
            .await?;
        let overrides = RequestOverrides::of(request, policy);
        let becomes_get = allowed.shaping().is_some_and(|shaping| shaping.is_head);
        if overrides.is_empty() && !becomes_get || matches!(allowed, Allowed::Preflight) {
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
        assumed: Option<Caller>,
    ) -> Result<Allowed, Problem> {
        let policy = context.policy;
        context.route = Some(route);
        match route.access {
            Access::Session if assumed.is_some() || self.carries_key(context).await? => {
                // If the key is known, the refusal belongs in its usage.
                context.caller = self.identify(context, route).await.ok();
                return Err(Code::ApiKeyNotAllowed
                    .because("This route takes a login session, not an API key."));
            }
            Access::Public | Access::Session => return Ok(Allowed::Open),
            Access::Key if !is_preflight => {}
            Access::Key if policy.cors == CorsMode::Answer => return Ok(Allowed::Preflight),
            Access::Key => return Ok(Allowed::Open),
        }

        let caller = match assumed {
            Some(caller) => checks::takes_keys(route).map(|()| caller)?,
            None => self.identify(context, route).await?,
        };
        let outcome = self.admit(context, &caller, route, &params).await;
        context.caller = Some(caller);
        outcome
    }

    async fn admit(
        &self,
        context: &mut RequestContext<'_>,
        caller: &Caller,
        route: &Route,
        params: &TenantParams,
    ) -> Result<Allowed, Problem> {
        let RequestContext {
            policy, request, ..
        } = *context;
        if let Some(key) = caller.key() {
            checks::check_key_usable(
                key,
                caller.subscriber.as_deref(),
                context.client,
                context.now,
            )?;
            checks::origin(key, request, policy)?;
        }
        let binding = self.bind(caller, route, params, request).await?;
        context.site.clone_from(&binding.site);
        let permissions = match caller.key() {
            Some(key) => {
                let held = key.permissions(&caller.tenant, binding.site.as_ref());
                checks::entitlement(key, &held, route, request, policy)?;
                held.as_str().to_owned()
            }
            // A site credential opens this route only, so it holds what the route asks for.
            None => route
                .permissions
                .iter()
                .map(|permission| &**permission)
                .collect::<Vec<_>>()
                .join(","),
        };
        checks::required_headers(route, request, &policy.key_sources, context.source)?;
        checks::redirect_uri(caller.key(), route, request)?;
        let shaping = match route.profile_kind() {
            Some(kind) => Box::pin(self.shaping(context, caller, route, kind, &binding)).await?,
            None => None,
        };
        let charge = self.charge_for(caller, route.cost).await?;
        Ok(Allowed::Admitted(
            Admission {
                binding,
                permissions,
                shaping,
            },
            Some(charge).filter(|charge| !charge.rules.is_empty()),
        ))
    }
}
