//! Finds whose credential a request carries.

use std::net::IpAddr;
use std::sync::Arc;

use super::authorize::RequestContext;
use super::{Gateway, checks};
use crate::cache::{Peek, Unavailable};
use crate::model::names::{Checked, DEFAULT, PlanName, SiteId, Slug, WorkspaceId};
use crate::model::plan::Terms;
use crate::model::problem::{Code, Problem};
use crate::model::secret::{KeyDigest, MAX_KEY_BYTES, is_generated, is_mistyped};
use crate::model::tenant::{SiteRecord, Subscriber, TenantRecord};
use crate::model::time::Timestamp;
use crate::policy::credential::Source;
use crate::policy::principal::{KeyRules, Tenant};
use crate::policy::route::{Route, SiteMode};
use crate::policy::{Policy, StaticKey};
use crate::quota::{Charge, Payer};
use crate::telemetry::METRICS;

/// Each costs a look-up on a session route. A request with more is taken to be hiding a key.
const MAX_BEARERS: usize = 4;

#[derive(Debug, Clone)]
pub enum Identity {
    Key(Arc<KeyRules>),
    Site(Arc<SiteRecord>),
}

/// The owner of a known credential, which may still be revoked or expired.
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
}

/// What a presented token may turn out to be.
#[derive(Clone, Copy)]
struct Candidates<'a> {
    key: Option<&'a KeyDigest>,
    site: Option<&'a SiteId>,
}

fn unknown_key() -> Problem {
    Code::KeyInvalid.because("This key is not known.")
}

impl Gateway {
    pub(super) async fn identify(
        &self,
        context: &mut RequestContext<'_>,
        route: &Route,
    ) -> Result<Caller, Problem> {
        let credential = match checks::takes_keys(route) {
            Ok(()) => context
                .policy
                .key_sources
                .find(context.request)
                .ok_or_else(|| Code::KeyMissing.because("This route needs an API key."))?,
            Err(problem) => context
                .policy
                .key_sources
                .in_authorization_or_bearer(context.request)
                .ok_or(problem)?,
        };
        context.source = Some(credential.source);
        let token = credential.key().ok_or_else(unknown_key)?;
        let holds_token = |text: &[u8]| text.windows(token.len()).any(|part| part == token);
        context.exposes_key = holds_token(context.request.path())
            || context
                .request
                .headers
                .get("user-agent")
                .is_some_and(|agent| holds_token(&agent));
        context.digest = route.profile_kind().map(|_| KeyDigest::of(token));
        let site_mode = route
            .site
            .filter(|_| credential.source == Source::Authorization)
            .unwrap_or(SiteMode::Require);
        self.resolve(
            context.policy,
            token,
            site_mode,
            context.client,
            context.now,
        )
        .await
    }

    /// Finds a key by its plaintext, under the same guard against guessing as any request.
    pub async fn identify_key(
        &self,
        policy: &Policy,
        key: &[u8],
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Caller, Problem> {
        if key.len() > MAX_KEY_BYTES {
            return Err(unknown_key());
        }
        self.resolve(policy, key, SiteMode::Require, client, now)
            .await
    }

    async fn resolve(
        &self,
        policy: &Policy,
        token: &[u8],
        mode: SiteMode,
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Caller, Problem> {
        let digest = KeyDigest::of(token);
        self.cache.ensure_current().await?;
        if let Some(key) = policy
            .static_keys
            .get(&digest)
            .filter(|_| mode != SiteMode::None)
        {
            return Ok(self.static_caller(key).await?);
        }
        let site = Some(token).filter(|token| mode != SiteMode::Require && !is_generated(token));
        let site: Option<SiteId> = site.and_then(|token| str::from_utf8(token).ok()?.parse().ok());
        if mode != SiteMode::None
            && site.is_none()
            && let Peek::Found(key) = self.cache.peek::<KeyRules>(&digest)
        {
            METRICS.found_in_memory.inc();
            return self.key_caller(key, now).await?.ok_or_else(unknown_key);
        }
        let candidates = Candidates {
            key: Some(&digest).filter(|_| mode != SiteMode::None && !is_mistyped(token)),
            site: site.as_ref(),
        };
        let uncached = !self.is_cached(candidates);
        if uncached {
            self.check_lookup_allowed(policy, client, now)?;
        }
        let is_suspect = uncached && self.brute_force.is_suspect(client, now);
        let _permit = if is_suspect {
            Some(Box::pin(self.brute_force.acquire_lookup_permit()).await?)
        } else {
            None
        };
        let caller = Box::pin(self.look_up(candidates, now)).await?;
        if caller.is_none() {
            self.record_unknown_key(policy, client, &digest, now);
        }
        caller.ok_or_else(unknown_key)
    }

    /// Call it before a look-up whose answer says whether a key exists.
    pub fn check_lookup_allowed(
        &self,
        policy: &Policy,
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<(), Problem> {
        if self.brute_force.allows_lookup(client, policy.guessing, now) {
            return Ok(());
        }
        Err(Code::TooManyFailures
            .because("Too many unknown keys came from this address. Try again shortly."))
    }

    pub fn record_unknown_key(
        &self,
        policy: &Policy,
        client: Option<IpAddr>,
        digest: &KeyDigest,
        now: Timestamp,
    ) {
        self.brute_force.note(client, digest, policy.guessing, now);
    }

    /// Whether the token is a credential that is cached, or is cached as being none.
    fn is_cached(&self, candidates: Candidates<'_>) -> bool {
        let key = candidates
            .key
            .map(|digest| self.cache.peek::<KeyRules>(digest));
        let site = candidates.site.map(|id| self.cache.peek::<SiteRecord>(id));
        match (key, site) {
            (Some(Peek::Found(_)), _) | (_, Some(Peek::Found(_))) => true,
            (Some(Peek::Uncached), _) | (_, Some(Peek::Uncached)) | (None, None) => false,
            _ => true,
        }
    }

    fn has_cached_key(&self, digest: &KeyDigest) -> bool {
        matches!(self.cache.peek::<KeyRules>(digest), Peek::Found(_))
    }

    /// The site comes first. Its id is public, so anybody could import that as a key, and so take its traffic.
    async fn look_up(
        &self,
        Candidates { key, site }: Candidates<'_>,
        now: Timestamp,
    ) -> Result<Option<Caller>, Unavailable> {
        if let Some(id) = site {
            match self.cache.get::<SiteRecord>(id).await {
                Ok(Some(site)) if !site.require_key => return self.site_caller(site).await,
                // A cached key goes on working while the store is away.
                Err(away) if !key.is_some_and(|digest| self.has_cached_key(digest)) => {
                    return Err(away);
                }
                _ => {}
            }
        }
        let Some(digest) = key else { return Ok(None) };
        let Some(key) = self.cache.get::<KeyRules>(digest).await? else {
            return Ok(None);
        };
        self.key_caller(key, now).await
    }

    pub(super) async fn site_caller(
        &self,
        site: Arc<SiteRecord>,
    ) -> Result<Option<Caller>, Unavailable> {
        let tenant = self.cache.get::<Tenant>(&site.workspace_id).await?;
        Ok(tenant.map(|tenant| Caller {
            identity: Identity::Site(site),
            tenant,
            subscriber: None,
        }))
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
        let subscriber = match &key.subscriber {
            Some(id) => {
                self.cache
                    .get::<Subscriber>(&(tenant.id, id.clone()))
                    .await?
            }
            None => None,
        };
        let whole = subscriber.is_some() == key.subscriber.is_some();
        Ok(whole.then_some(Caller {
            identity: Identity::Key(key),
            tenant,
            subscriber,
        }))
    }

    pub async fn static_caller(&self, key: &StaticKey) -> Result<Caller, Unavailable> {
        let unstored = || {
            let (slug, org, plan) = (
                key.workspace.clone(),
                key.org.clone(),
                PlanName::trusted(DEFAULT),
            );
            Arc::new(Tenant::from(TenantRecord {
                id: key.rules.workspace_id,
                slug,
                org,
                plan,
                roles: Vec::new(),
                profiles: Default::default(),
            }))
        };
        let tenant = self
            .tenant_named(&key.workspace)
            .await?
            .unwrap_or_else(unstored);
        Ok(Caller {
            identity: Identity::Key(key.rules.clone()),
            tenant,
            subscriber: None,
        })
    }

    pub(super) async fn tenant_named(
        &self,
        slug: &Slug,
    ) -> Result<Option<Arc<Tenant>>, Unavailable> {
        match self.cache.get::<WorkspaceId>(slug).await? {
            Some(id) => self.cache.get::<Tenant>(&id).await,
            None => Ok(None),
        }
    }

    /// Whether a request to a session route holds a key. Any other bearer token is the upstream's, and is no guess.
    pub(super) async fn carries_key(
        &self,
        context: &RequestContext<'_>,
    ) -> Result<bool, Unavailable> {
        let sources = &context.policy.key_sources;
        if sources.in_header(context.request).is_some()
            || sources.in_query(context.request).is_some()
        {
            return Ok(true);
        }
        let authorization = context
            .request
            .headers
            .get("authorization")
            .unwrap_or_default();
        // A browser sends the key's cookie everywhere. Beside what may be a login, it is removed and not refused.
        if sources.owns_cookies(context.request)
            && authorization.is_empty()
            && sources.in_cookie(context.request).is_some()
        {
            return Ok(true);
        }
        let tokens = sources
            .every_token(&authorization)
            .filter(|token| token.len() <= MAX_KEY_BYTES && !is_mistyped(token));
        let digests: Vec<_> = tokens
            .take(MAX_BEARERS + 1)
            .map(|token| KeyDigest::of(&token))
            .collect();
        if digests.len() > MAX_BEARERS {
            return Ok(true);
        }
        for digest in digests {
            self.cache.ensure_current().await?;
            let uncached = matches!(self.cache.peek::<KeyRules>(&digest), Peek::Uncached);
            let _permit = if uncached {
                Some(Box::pin(self.brute_force.acquire_lookup_permit()).await?)
            } else {
                None
            };
            if context.policy.static_keys.contains_key(&digest)
                || self.cache.get::<KeyRules>(&digest).await?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub async fn charge_for(&self, caller: &Caller, cost: u64) -> Result<Charge, Unavailable> {
        // A plan in use cannot be deleted, so a missing one means that a write is under way.
        let plan = self
            .cache
            .get::<Terms>(&caller.tenant.plan)
            .await?
            .ok_or(Unavailable)?;
        let own_plan = match caller
            .subscriber
            .as_ref()
            .and_then(|subscriber| subscriber.plan.as_ref())
        {
            Some(name) => Some(self.cache.get::<Terms>(name).await?.ok_or(Unavailable)?),
            None => None,
        };
        let payer = match &caller.identity {
            Identity::Key(key) => Payer::Key(key, own_plan.as_deref()),
            Identity::Site(site) => Payer::Site(&site.id),
        };
        Ok(Charge::new(caller.tenant.id, &plan, payer, cost))
    }
}
