//! Checks a caller again while their response is being shaped, which for a stream may last days.
//!
//! It runs the same look-ups and checks as the request did, for all that an admin can change
//! meanwhile. What depends on the request alone, such as its origin, is not checked again.

use std::sync::Arc;

use super::caller::Caller;
use super::{Gateway, binding, checks};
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
        self.cache.ensure_current().await?;
        let site = shaping.site.as_deref().map(SiteId::new_unchecked);
        let Some(caller) = self
            .reload_caller(&policy, shaping, site.as_ref(), now)
            .await?
        else {
            return Err(Code::KeyInvalid.because("This key is no longer known."));
        };
        if let Some(key) = caller.key() {
            let client = shaping
                .client
                .as_ref()
                .and_then(|client| client.parse().ok());
            checks::check_key_usable(key, caller.subscriber.as_deref(), client, now)?;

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

        let mut other_tenant = None;
        if let Some(id) = shaping.other_workspace {
            let other = self.cache.get::<Tenant>(&WorkspaceId(id)).await?;
            other_tenant = Some(binding::require_same_org(other, &caller.tenant)?);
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

    async fn reload_caller(
        &self,
        policy: &Policy,
        shaping: &ShapingContext,
        site: Option<&SiteId>,
        now: Timestamp,
    ) -> Result<Option<Caller>, Unavailable> {
        let is_site_credential = shaping.masked_digest.is_empty();
        if is_site_credential {
            if let Some(id) = site
                && let Some(site) = self.cache.get::<SiteRecord>(id).await?
                && !site.require_key
            {
                return self.site_caller(site).await;
            }
            return Ok(None);
        }
        let unmasked = self.toggle_mask(&shaping.masked_digest, &shaping.request_id);
        let Ok(digest) = unmasked.try_into().map(KeyDigest) else {
            return Ok(None);
        };
        match policy.static_keys.get(&digest) {
            Some(key) => Ok(Some(self.static_caller(key).await?)),
            None => self.stored_key_caller(&digest, now).await,
        }
    }
}

fn no_longer_entitled(_: Problem) -> Problem {
    Code::InsufficientPermissions.because("This key no longer has what this route requires.")
}
