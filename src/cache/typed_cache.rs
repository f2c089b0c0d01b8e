//! The kinds of thing that are cached, and how each is read from the store.

use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use futures_util::future::{BoxFuture, Shared};
use moka::sync::Cache as Moka;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Unavailable;
use crate::model::change::{CacheTag, Position};
use crate::model::key::SecretRecord;
use crate::model::names::{PlanName, SiteId, Slug, SubscriberId, WorkspaceId};
use crate::model::plan::Terms;
use crate::model::secret::KeyDigest;
use crate::model::tenant::{SiteRecord, Subscriber, TenantRecord};
use crate::policy::principal::{KeyRules, Tenant};
use crate::store::{Result, Tx};

const MAX_UNKNOWN: u64 = 20_000;

pub trait Cached: From<Self::Record> + Send + Sync + 'static {
    type Id: Hash + Eq + Clone + Send + Sync + 'static;
    type Record: Serialize + DeserializeOwned + Send + Sync;

    fn tag(id: &Self::Id) -> CacheTag;
    fn typed_cache(caches: &TypedCaches) -> &TypedCache<Self>;
    fn load(
        tx: &mut Tx,
        id: &Self::Id,
    ) -> impl Future<Output = Result<Option<Self::Record>>> + Send;
}

/// What memory holds for an id.
pub enum Peek<T> {
    Found(Arc<T>),
    /// The store is known to have no such thing.
    Absent,
    /// Only the store can say.
    Uncached,
}

pub struct Loaded<T> {
    pub value: Option<Arc<T>>,
    /// It reflects every write up to this one.
    pub read_at: Position,
}

impl<T> Clone for Loaded<T> {
    fn clone(&self) -> Self {
        Self {
            value: self.value.clone(),
            read_at: self.read_at,
        }
    }
}

pub type Flight<T> = Shared<BoxFuture<'static, std::result::Result<Loaded<T>, Unavailable>>>;

pub struct TypedCache<T: Cached> {
    known: Moka<T::Id, Arc<T>, RandomState>,
    /// Apart from `known`, so that a flood of unknown ids evicts only its own kind.
    unknown: Moka<T::Id, ()>,
    pub(super) flights: Mutex<HashMap<T::Id, Flight<T>>>,
}

impl<T: Cached> TypedCache<T> {
    fn new(capacity: u64) -> Self {
        Self {
            known: Moka::builder()
                .max_capacity(capacity)
                .build_with_hasher(RandomState::default()),
            unknown: Moka::builder().max_capacity(MAX_UNKNOWN).build(),
            flights: Mutex::default(),
        }
    }

    pub(super) fn peek(&self, id: &T::Id) -> Peek<T> {
        if let Some(value) = self.known.get(id) {
            return Peek::Found(value);
        }
        match self.unknown.get(id) {
            Some(()) => Peek::Absent,
            None => Peek::Uncached,
        }
    }

    pub(super) fn insert(&self, id: T::Id, value: Option<Arc<T>>) {
        match value {
            Some(value) => self.known.insert(id, value),
            None => self.unknown.insert(id, ()),
        }
    }

    fn evict(&self, id: &T::Id) {
        self.known.invalidate(id);
        self.unknown.invalidate(id);
    }

    fn clear(&self) {
        self.known.invalidate_all();
        self.unknown.invalidate_all();
    }
}

/// Declares each shelf: what it holds, by which id, the subject that evicts an entry, and the query that loads one.
macro_rules! caches {
    ($($name:ident: $value:ty = $record:ty, by $id:ident: $id_ty:ty, $tag:expr, |$tx:ident| $load:expr;)*) => {
        pub struct TypedCaches { $($name: TypedCache<$value>,)* }

        impl TypedCaches {
            pub(super) fn new(capacity: u64) -> Self {
                Self { $($name: TypedCache::new(capacity),)* }
            }

            fn clear(&self) {
                $(self.$name.clear();)*
            }
        }

        $(impl Cached for $value {
            type Id = $id_ty;
            type Record = $record;

            fn tag($id: &$id_ty) -> CacheTag {
                $tag
            }

            fn typed_cache(caches: &TypedCaches) -> &TypedCache<Self> {
                &caches.$name
            }

            async fn load($tx: &mut Tx, $id: &$id_ty) -> Result<Option<$record>> {
                $load
            }
        })*
    };
}

caches! {
    keys: KeyRules = SecretRecord, by digest: KeyDigest, CacheTag::Secret(*digest), |tx| tx.secret(digest).await;
    tenants: Tenant = TenantRecord, by id: WorkspaceId, CacheTag::Workspace(*id), |tx| tx.tenant(*id).await;
    slugs: WorkspaceId = WorkspaceId, by slug: Slug, CacheTag::Slug(slug.clone()),
        |tx| Ok(tx.workspace(slug).await?.map(|workspace| workspace.id));
    sites: SiteRecord = SiteRecord, by id: SiteId, CacheTag::Site(id.clone()), |tx| tx.site_record(id).await;
    subscribers: Subscriber = Subscriber, by id: (WorkspaceId, SubscriberId), CacheTag::Subscriber(id.0, id.1.clone()),
        |tx| tx.subscriber(id.0, &id.1).await;
    plans: Terms = Terms, by name: PlanName, CacheTag::Plan(name.clone()), |tx| tx.plan(name).await;
}

impl TypedCaches {
    pub(super) fn forget_unknown_credentials(&self) {
        self.keys.unknown.invalidate_all();
        self.sites.unknown.invalidate_all();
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
            CacheTag::Everything => self.clear(),
        }
    }
}
