//! Checks a caller again while their response is being sent, which for a stream may last days.
//!
//! It runs the same look-ups and checks as the request did, for all that an admin can change
//! meanwhile. What depends on the request alone, such as its origin, is not checked again.

use std::net::IpAddr;
use std::sync::Arc;

use super::binding::{Binding, require_same_org};
use super::caller::{Caller, Identity};
use super::context::RequestContext;
use super::{Gateway, checks};
use crate::cache::Unavailable;
use crate::model::names::{Checked, SiteId, UseCase, WorkspaceId};
use crate::model::problem::{Code, Problem};
use crate::model::profile::ProfileKind;
use crate::model::secret::KeyDigest;
use crate::model::tenant::SiteRecord;
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::policy::tenant::Tenant;
use crate::shaping::{Pseudonyms, Shaper, ShapingContext};

/// With what, and from where, a request was let in.
#[derive(Debug, Clone)]
pub struct Admission {
    credential: Credential,
    client: Option<IpAddr>,
    /// Set where an organization-wide key named a workspace other than its own.
    other_workspace: Option<WorkspaceId>,
}

#[derive(Debug, Clone)]
enum Credential {
    Key(KeyDigest),
    Site(SiteId),
}

impl Admission {
    pub(super) fn of_request(context: &RequestContext<'_>, binding: &Binding) -> Option<Self> {
        let credential = match &context.caller.as_ref()?.identity {
            Identity::Key(_) => Credential::Key(context.digest?),
            Identity::Site(site) => Credential::Site(site.id.clone()),
        };
        Some(Self {
            credential,
            client: context.client,
            other_workspace: binding.other_tenant.as_ref().map(|other| other.id),
        })
    }
}

/// What a caller may see of a response, as of one re-check. Do not keep it: it holds the config and
/// the key as they were then.
pub struct ShapingGrant {
    shaping: Arc<ShapingContext>,
    policy: Arc<Policy>,
    caller: Caller,
    other_tenant: Option<Arc<Tenant>>,
    pseudonyms: Pseudonyms,
    checked_at: Timestamp,
}

impl ShapingGrant {
    /// The caller's own workspace.
    pub fn workspace(&self) -> WorkspaceId {
        self.caller.tenant.id
    }

    pub fn shaper(&self) -> Shaper<'_> {
        let kind = match self.shaping.data_type {
            Some(_) => ProfileKind::Historical,
            None => ProfileKind::Live,
        };
        let viewer = self.shaping.viewer.as_ref();
        Shaper {
            profile: self
                .caller
                .profile(&self.policy, kind, self.other_tenant.as_deref()),
            viewer: viewer.filter(|viewer| viewer.expires_at > self.checked_at.0),
            pseudonyms: &self.pseudonyms,
            nested: &self.shaping.nested,
        }
    }
}

impl Gateway {
    /// Fails if the caller would not be let in any more, or if that cannot be told. It reflects
    /// every write that was acknowledged before the call.
    pub async fn recheck(
        &self,
        shaping: &Arc<ShapingContext>,
        now: Timestamp,
    ) -> Result<ShapingGrant, Problem> {
        let policy = self.policy.load_full();
        let site = shaping.site.as_deref().map(SiteId::new_unchecked);
        let admission = self
            .admission_of(shaping, site.as_ref())
            .ok_or_else(no_longer_known)?;
        let (caller, other_tenant) = self.recheck_caller(&policy, &admission, now).await?;
        if let Some(key) = caller.key() {
            let use_cases: Vec<UseCase> = shaping
                .use_cases
                .iter()
                .map(|name| UseCase::new_unchecked(name))
                .collect();
            checks::check_use_cases(key, &use_cases, &policy).map_err(no_longer_entitled)?;

            let held = key.permissions(&caller.tenant, site.as_ref());
            let required = shaping.permissions.iter().map(String::as_str);
            // What is left of the request is to read its response.
            let is_write = false;
            checks::check_permissions(&held, required, shaping.service.as_deref(), is_write)
                .map_err(no_longer_entitled)?;
        }

        let pseudonyms = self.pseudonyms(other_tenant.as_ref().unwrap_or(&caller.tenant));
        Ok(ShapingGrant {
            shaping: shaping.clone(),
            policy,
            caller,
            other_tenant,
            pseudonyms,
            checked_at: now,
        })
    }

    /// Fails if the credential cannot be used any more, on any route, or if that cannot be told.
    /// Also returns the other workspace that the request named, if any.
    pub async fn recheck_caller(
        &self,
        policy: &Policy,
        admission: &Admission,
        now: Timestamp,
    ) -> Result<(Caller, Option<Arc<Tenant>>), Problem> {
        self.cache.ensure_current().await?;
        let caller = self.reload_caller(policy, &admission.credential, now);
        let caller = caller.await?.ok_or_else(no_longer_known)?;
        if let Some(key) = caller.key() {
            checks::check_key_usable(key, caller.subscriber.as_deref(), admission.client, now)?;
        }
        caller.tenant.check_not_suspended()?;
        let Some(id) = admission.other_workspace else {
            return Ok((caller, None));
        };
        let other = require_same_org(self.cache.get::<Tenant>(&id).await?, &caller.tenant)?;
        other.check_not_suspended()?;
        Ok((caller, Some(other)))
    }

    fn admission_of(&self, shaping: &ShapingContext, site: Option<&SiteId>) -> Option<Admission> {
        let credential = if shaping.masked_digest.is_empty() {
            Credential::Site(site?.clone())
        } else {
            let unmasked = self.toggle_mask(&shaping.masked_digest, &shaping.request_id);
            Credential::Key(KeyDigest(unmasked.try_into().ok()?))
        };
        let client = shaping.client.as_ref();
        Some(Admission {
            credential,
            client: client.and_then(|client| client.parse().ok()),
            other_workspace: shaping.other_workspace.map(WorkspaceId),
        })
    }

    async fn reload_caller(
        &self,
        policy: &Policy,
        credential: &Credential,
        now: Timestamp,
    ) -> Result<Option<Caller>, Unavailable> {
        match credential {
            Credential::Key(digest) => match policy.static_keys.get(digest) {
                Some(key) => Ok(Some(self.static_caller(key).await?)),
                None => self.stored_key_caller(digest, now).await,
            },
            Credential::Site(id) => match self.cache.get::<SiteRecord>(id).await? {
                Some(site) if !site.require_key => self.site_caller(site).await,
                _ => Ok(None),
            },
        }
    }
}

fn no_longer_known() -> Problem {
    Code::KeyInvalid.because("This key is no longer known.")
}

fn no_longer_entitled(_: Problem) -> Problem {
    Code::InsufficientPermissions.because("This key no longer has what this route requires.")
}
