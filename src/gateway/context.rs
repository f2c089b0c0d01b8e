//! A request on its way through the checks, and what it is allowed as.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use super::binding::Binding;
use super::caller::{Caller, Identity};
use crate::model::names::SiteId;
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;
use crate::policy::credential::CredentialSource;
use crate::policy::limit::RouteLimit;
use crate::policy::meter::Meter;
use crate::policy::overrides::OverrideSource;
use crate::policy::request::{Request, is_read_method};
use crate::policy::route::{OnQuotaError, Route};
use crate::policy::{AuthMode, Policy};
use crate::shaping::ShapingContext;

/// A request, and what is known of it so far. The checks fill it in as they go, so that a refusal
/// can be logged and recorded with all that was learned before it.
pub struct RequestContext<'a> {
    pub policy: &'a Policy,
    pub request: &'a Request<'a>,
    pub client: Option<IpAddr>,
    pub now: Timestamp,
    pub route: Option<&'a Route>,
    /// Those of its route, and of every route that an override could take it to.
    pub limits: SmallVec<[&'a RouteLimit; 2]>,
    pub credential_source: Option<CredentialSource>,
    /// The credential is in the path or the user agent too, so neither may be stored.
    pub exposes_key: bool,
    /// The credential's digest.
    pub digest: Option<KeyDigest>,
    pub caller: Option<Caller>,
    /// The site that the request names, once that is found to be the caller's.
    pub site: Option<SiteId>,
    /// The method, or a method override, is not GET, HEAD or OPTIONS.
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
            limits: SmallVec::new(),
            credential_source: None,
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

    pub fn has_limit(&self, limit: &RouteLimit) -> bool {
        self.limits.iter().any(|own| own.id == limit.id)
    }

    pub fn add_limits_of(&mut self, route: &'a Route) {
        for limit in &route.limits {
            if !self.has_limit(limit) {
                self.limits.push(limit);
            }
        }
    }

    /// Whether its route refuses it while Redis is down.
    pub fn fails_closed(&self) -> bool {
        self.route
            .is_some_and(|route| route.on_quota_error == OnQuotaError::Closed)
    }

    /// False in shadow mode, where a refusal is only logged and counted.
    pub fn is_enforcing(&self) -> bool {
        self.policy.mode == AuthMode::Enforce
    }

    /// `None` for a site credential.
    pub fn key_digest(&self) -> Option<&KeyDigest> {
        match self.caller.as_ref()?.identity {
            Identity::Key(_) => self.digest.as_ref(),
            Identity::Site(_) => None,
        }
    }
}

/// For the log. The path is left out, since a client may have put a key in it.
impl fmt::Display for RequestContext<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a request")?;
        if let Some(route) = self.route {
            write!(f, " to {}", route.template.text)?;
        }
        if let Some(client) = self.client {
            write!(f, " from {client}")?;
        }
        if let Some(caller) = &self.caller {
            let workspace = &caller.tenant.slug;
            match &caller.identity {
                Identity::Key(key) => write!(f, " with key {} of {workspace}", key.id)?,
                Identity::Site(site) => write!(f, " as site {} of {workspace}", site.id)?,
            }
        }
        Ok(())
    }
}

/// The ways in which a request can pass the checks.
pub enum Allowed {
    /// No credential is needed.
    Open,
    /// A CORS preflight, which Keyward answers itself.
    Preflight,
    /// The caller may make the request, if there is quota left.
    Authorized(Authorization),
}

impl Allowed {
    pub fn shaping(&self) -> Option<&ShapingContext> {
        match self {
            Self::Authorized(authorization) => authorization.shaping.as_deref(),
            Self::Open | Self::Preflight => None,
        }
    }

    /// Under a data profile, HEAD is sent to the upstream as GET.
    pub fn turns_head_into_get(&self) -> bool {
        self.shaping().is_some_and(|shaping| shaping.is_head)
    }
}

/// The terms on which a known caller's request goes on.
pub struct Authorization {
    pub binding: Binding,
    /// The value of `x-keyward-permissions`.
    pub permissions: String,
    /// Set if the response must be shaped.
    pub shaping: Option<Box<ShapingContext>>,
    /// What it uses of the plan's limits.
    pub cost: u64,
    pub meter: Option<Arc<Meter>>,
}
