//! Who sent a request, and how a key or a site is completed into that from the cache.

use std::sync::Arc;

use super::Gateway;
use crate::cache::Unavailable;
use crate::model::names::{Checked, DEFAULT_NAME, PlanName, Slug, WorkspaceId};

use crate::model::profile::ProfileKind;
use crate::model::secret::KeyDigest;
use crate::model::tenant::{SiteRecord, Subscriber, TenantRecord, WorkspaceStatus};
use crate::model::time::Timestamp;
use crate::policy::key_rules::KeyRules;
use crate::policy::profiles::ResolvedProfile;
use crate::policy::tenant::Tenant;
use crate::policy::{Policy, StaticKey};

/// What a known credential belongs to.
#[derive(Debug, Clone)]
pub enum Identity {
    Key(Arc<KeyRules>),
    Site(Arc<SiteRecord>),
}

/// The owner of a known credential. The credential may still be revoked or expired.
#[derive(Debug, Clone)]
pub struct Caller {
    pub identity: Identity,
    pub tenant: Arc<Tenant>,
    pub subscriber: Option<Arc<Subscriber>>,
}

impl Caller {
    pub fn key(&self) -> Option<&KeyRules> {
        match &self.identity {
            Identity::Key(key) => Some(key),
            Identity::Site(_) => None,
        }
    }

    /// The caller's data profile. In another workspace of its organization, that workspace's
    /// default profile applies as well.
    pub(super) fn profile<'a>(
        &'a self,
        policy: &'a Policy,
        kind: ProfileKind,
        other_tenant: Option<&'a Tenant>,
    ) -> ResolvedProfile<'a> {
        let choice = self.key().and_then(|key| key.profiles.as_deref());
        let own = policy.profiles.resolve(kind, choice, &self.tenant.profiles);
        match other_tenant {
            Some(other) => own.with_visited_workspace(&other.profiles),
            None => own,
        }
    }
}

impl Gateway {
    /// `None` if no stored key has this digest, or [`Self::key_caller`] finds it unusable.
    pub(super) async fn stored_key_caller(
        &self,
        digest: &KeyDigest,
        now: Timestamp,
    ) -> Result<Option<Caller>, Unavailable> {
        let Some(key) = self.cache.get::<KeyRules>(digest).await? else {
            return Ok(None);
        };
        self.note_if_previous_secret(&key, digest, now);
        self.key_caller(key, now).await
    }

    /// Notes the use of a secret that a rotation has replaced and that still works. The re-check of
    /// an open stream counts as a use, since ending the secret would end the stream.
    pub(super) fn note_if_previous_secret(
        &self,
        key: &KeyRules,
        digest: &KeyDigest,
        now: Timestamp,
    ) {
        if key.retires_at.is_some_and(|end| end > now) {
            self.previous_secret_uses.note(digest, now);
        }
    }

    /// `None` if the secret was rotated out, or its workspace or subscriber is gone.
    pub async fn key_caller(
        &self,
        key: Arc<KeyRules>,
        now: Timestamp,
    ) -> Result<Option<Caller>, Unavailable> {
        if key.is_retired(now) {
            return Ok(None);
        }
        let Some(tenant) = self.cache.get::<Tenant>(&key.workspace_id).await? else {
            return Ok(None);
        };
        let mut subscriber = None;
        if let Some(id) = &key.subscriber {
            subscriber = self
                .cache
                .get::<Subscriber>(&(tenant.id, id.clone()))
                .await?;
            if subscriber.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(Caller {
            identity: Identity::Key(key),
            tenant,
            subscriber,
        }))
    }

    /// `None` if the site's workspace is gone.
    pub(super) async fn site_caller(
        &self,
        site: Arc<SiteRecord>,
    ) -> Result<Option<Caller>, Unavailable> {
        let Some(tenant) = self.cache.get::<Tenant>(&site.workspace_id).await? else {
            return Ok(None);
        };
        Ok(Some(Caller {
            identity: Identity::Site(site),
            tenant,
            subscriber: None,
        }))
    }

    /// A key from the config works whether or not its workspace is stored.
    pub async fn static_caller(&self, key: &StaticKey) -> Result<Caller, Unavailable> {
        let tenant = match self.tenant_by_slug(&key.workspace).await? {
            Some(stored) => stored,
            None => Arc::new(unstored_tenant(key)),
        };
        Ok(Caller {
            identity: Identity::Key(key.rules.clone()),
            tenant,
            subscriber: None,
        })
    }

    pub(super) async fn tenant_by_slug(
        &self,
        slug: &Slug,
    ) -> Result<Option<Arc<Tenant>>, Unavailable> {
        match self.cache.get::<WorkspaceId>(slug).await? {
            Some(id) => self.cache.get::<Tenant>(&id).await,
            None => Ok(None),
        }
    }
}

fn unstored_tenant(key: &StaticKey) -> Tenant {
    Tenant::from(TenantRecord {
        id: key.rules.workspace_id,
        slug: key.workspace.clone(),
        org: key.org.clone(),
        status: WorkspaceStatus::Active,
        plan: PlanName::new_unchecked(DEFAULT_NAME),
        roles: Vec::new(),
        profiles: Default::default(),
        limit_overrides: None,
        billing: Default::default(),
        credit_holders: Default::default(),
    })
}
