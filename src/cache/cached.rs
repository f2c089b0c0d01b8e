//! The kinds of entry that are cached: for each, its id, the tag that evicts it and the query that
//! loads it.

use std::hash::Hash;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::typed_cache::TypedCache;
use crate::model::change::CacheTag;
use crate::model::credits::{BalanceRecord, Holder};
use crate::model::key::SecretRecord;
use crate::model::names::{PlanName, SiteId, Slug, SubscriberId, WorkspaceId};
use crate::model::plan::Terms;
use crate::model::secret::KeyDigest;
use crate::model::tenant::{SiteRecord, Subscriber, TenantRecord};
use crate::policy::credits::HolderBalances;
use crate::policy::key_rules::KeyRules;
use crate::policy::tenant::Tenant;
use crate::store::{Result, Tx};

/// A value that the cache can hold, in the parsed form that decisions use.
pub trait Cached: From<Self::Record> + Send + Sync + 'static {
    type Id: Hash + Eq + Clone + Send + Sync + 'static;
    /// The form that the database gives and the shared tier stores.
    type Record: Serialize + DeserializeOwned + Send + Sync;

    /// The tag for which [`TypedCaches::evict`] evicts this id.
    fn tag(id: &Self::Id) -> CacheTag;

    fn typed_cache(caches: &TypedCaches) -> &TypedCache<Self::Id, Self>;

    fn load(
        tx: &mut Tx,
        id: &Self::Id,
    ) -> impl Future<Output = Result<Option<Self::Record>>> + Send;
}

pub struct TypedCaches {
    keys: TypedCache<KeyDigest, KeyRules>,
    tenants: TypedCache<WorkspaceId, Tenant>,
    slugs: TypedCache<Slug, WorkspaceId>,
    sites: TypedCache<SiteId, SiteRecord>,
    subscribers: TypedCache<(WorkspaceId, SubscriberId), Subscriber>,
    plans: TypedCache<PlanName, Terms>,
    balances: TypedCache<(WorkspaceId, Holder), HolderBalances>,
}

impl TypedCaches {
    /// Each kind holds up to `capacity` values.
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            keys: TypedCache::new(capacity),
            tenants: TypedCache::new(capacity),
            slugs: TypedCache::new(capacity),
            sites: TypedCache::new(capacity),
            subscribers: TypedCache::new(capacity),
            plans: TypedCache::new(capacity),
            balances: TypedCache::new(capacity),
        }
    }

    pub(super) fn evict(&self, tag: &CacheTag) {
        match tag {
            CacheTag::Secret(digest) => self.keys.evict(digest),
            CacheTag::Workspace(id) => self.tenants.evict(id),
            CacheTag::AllWorkspaces => self.tenants.clear(),
            CacheTag::Slug(slug) => self.slugs.evict(slug),
            CacheTag::Site(id) => self.sites.evict(id),
            CacheTag::Subscriber(workspace, id) => {
                self.subscribers.evict(&(*workspace, id.clone()))
            }
            CacheTag::Plan(name) => self.plans.evict(name),
            CacheTag::Credits(workspace, holder) => {
                self.balances.evict(&(*workspace, holder.clone()))
            }
            CacheTag::Everything => self.clear(),
        }
    }

    /// Forgets which keys and sites were found not to exist.
    pub(super) fn clear_absent_credentials(&self) {
        self.keys.clear_absent();
        self.sites.clear_absent();
    }

    fn clear(&self) {
        // Destructured, so that a new kind cannot be left out.
        let Self {
            keys,
            tenants,
            slugs,
            sites,
            subscribers,
            plans,
            balances,
        } = self;
        keys.clear();
        tenants.clear();
        slugs.clear();
        sites.clear();
        subscribers.clear();
        plans.clear();
        balances.clear();
    }
}

impl Cached for KeyRules {
    type Id = KeyDigest;
    type Record = SecretRecord;

    fn tag(digest: &KeyDigest) -> CacheTag {
        CacheTag::Secret(*digest)
    }

    fn typed_cache(caches: &TypedCaches) -> &TypedCache<KeyDigest, Self> {
        &caches.keys
    }

    async fn load(tx: &mut Tx, digest: &KeyDigest) -> Result<Option<SecretRecord>> {
        tx.secret(digest).await
    }
}

impl Cached for Tenant {
    type Id = WorkspaceId;
    type Record = TenantRecord;

    fn tag(id: &WorkspaceId) -> CacheTag {
        CacheTag::Workspace(*id)
    }

    fn typed_cache(caches: &TypedCaches) -> &TypedCache<WorkspaceId, Self> {
        &caches.tenants
    }

    async fn load(tx: &mut Tx, id: &WorkspaceId) -> Result<Option<TenantRecord>> {
        tx.tenant(*id).await
    }
}

impl Cached for WorkspaceId {
    type Id = Slug;
    type Record = Self;

    fn tag(slug: &Slug) -> CacheTag {
        CacheTag::Slug(slug.clone())
    }

    fn typed_cache(caches: &TypedCaches) -> &TypedCache<Slug, Self> {
        &caches.slugs
    }

    async fn load(tx: &mut Tx, slug: &Slug) -> Result<Option<Self>> {
        Ok(tx.workspace(slug).await?.map(|workspace| workspace.id))
    }
}

impl Cached for SiteRecord {
    type Id = SiteId;
    type Record = Self;

    fn tag(id: &SiteId) -> CacheTag {
        CacheTag::Site(id.clone())
    }

    fn typed_cache(caches: &TypedCaches) -> &TypedCache<SiteId, Self> {
        &caches.sites
    }

    async fn load(tx: &mut Tx, id: &SiteId) -> Result<Option<Self>> {
        tx.site_record(id).await
    }
}

impl Cached for Subscriber {
    type Id = (WorkspaceId, SubscriberId);
    type Record = Self;

    fn tag((workspace, id): &Self::Id) -> CacheTag {
        CacheTag::Subscriber(*workspace, id.clone())
    }

    fn typed_cache(caches: &TypedCaches) -> &TypedCache<Self::Id, Self> {
        &caches.subscribers
    }

    async fn load(tx: &mut Tx, (workspace, id): &Self::Id) -> Result<Option<Self>> {
        tx.subscriber(*workspace, id).await
    }
}

impl Cached for Terms {
    type Id = PlanName;
    type Record = Self;

    fn tag(name: &PlanName) -> CacheTag {
        CacheTag::Plan(name.clone())
    }

    fn typed_cache(caches: &TypedCaches) -> &TypedCache<PlanName, Self> {
        &caches.plans
    }

    async fn load(tx: &mut Tx, name: &PlanName) -> Result<Option<Self>> {
        tx.plan(name).await
    }
}

impl Cached for HolderBalances {
    type Id = (WorkspaceId, Holder);
    type Record = Vec<BalanceRecord>;

    fn tag((workspace, holder): &Self::Id) -> CacheTag {
        CacheTag::Credits(*workspace, holder.clone())
    }

    fn typed_cache(caches: &TypedCaches) -> &TypedCache<Self::Id, Self> {
        &caches.balances
    }

    /// Never `None`: few absences are remembered, and most keys may have no balance.
    async fn load(tx: &mut Tx, (workspace, holder): &Self::Id) -> Result<Option<Self::Record>> {
        tx.balances_of(*workspace, holder).await.map(Some)
    }
}
