//! Finds whose credential a request carries. A look-up that misses the cache must get past the
//! brute-force guard.

use std::net::IpAddr;

use super::caller::Caller;
use super::context::RequestContext;
use super::usage_entry::is_in_plain_or_decoded;
use super::{Gateway, checks};
use crate::cache::{Peek, Unavailable};
use crate::model::names::SiteId;
use crate::model::problem::{Code, Problem};
use crate::model::secret::{KeyDigest, MAX_KEY_BYTES, is_generated, is_mistyped};
use crate::model::tenant::SiteRecord;
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::policy::credential::{CredentialSource, KeySources};
use crate::policy::key_rules::KeyRules;
use crate::policy::request::Request;
use crate::policy::route::{Route, SiteMode};
use crate::telemetry::METRICS;

/// Each bearer token on a session route costs a look-up. A request with more than this is assumed
/// to be hiding a key.
const MAX_BEARER_TOKENS: usize = 4;

/// What a presented token is allowed to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TokenKind {
    Key,
    SiteId,
    KeyOrSiteId,
}

impl TokenKind {
    /// A site id is accepted only as a bearer token, and only where the route says so.
    fn accepted(route: &Route, source: CredentialSource) -> Self {
        if source != CredentialSource::Authorization {
            return Self::Key;
        }
        match route.site {
            None | Some(SiteMode::Require) => Self::Key,
            Some(SiteMode::None) => Self::SiteId,
            Some(SiteMode::Tag) => Self::KeyOrSiteId,
        }
    }
}

/// A presented credential.
struct Token<'a> {
    text: &'a [u8],
    kind: TokenKind,
    digest: KeyDigest,
}

impl<'a> Token<'a> {
    fn new(text: &'a [u8], kind: TokenKind) -> Self {
        let digest = KeyDigest::of(text);
        Self { text, kind, digest }
    }
}

/// The ids under which a presented token is looked up.
#[derive(Clone, Copy)]
struct Candidates<'a> {
    key: Option<&'a KeyDigest>,
    site: Option<&'a SiteId>,
}

fn missing_key(sources: &KeySources) -> Problem {
    match sources.describe_first() {
        Some(place) => {
            Code::KeyMissing.because(format!("This route needs an API key. Send it {place}."))
        }
        None => Code::KeyMissing.because("This route needs an API key."),
    }
}

impl Gateway {
    /// Finds the request's credential and its owner. What it learns of the credential is noted in
    /// `context`, also when it fails.
    pub(super) async fn authenticate(
        &self,
        context: &mut RequestContext<'_>,
        route: &Route,
    ) -> Result<Caller, Problem> {
        let sources = &context.policy.key_sources;
        let credential = match checks::check_route_takes_keys(route) {
            Ok(()) => sources
                .find(context.request)
                .ok_or_else(|| missing_key(sources))?,
            Err(needs_site_id) => sources
                .in_authorization_or_bearer(context.request)
                .ok_or(needs_site_id)?,
        };
        context.credential_source = Some(credential.source);
        let token = credential.key().ok_or_else(unknown_key)?;
        context.exposes_key = is_in_path_or_user_agent(token, context.request);
        let token = Token::new(token, TokenKind::accepted(route, credential.source));
        context.digest = Some(token.digest);
        self.resolve_token(context.policy, token, context.client, context.now)
            .await
    }

    /// Finds a key by its plaintext, under the same brute-force guard as any request.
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
        self.resolve_token(policy, Token::new(key, TokenKind::Key), client, now)
            .await
    }

    async fn resolve_token(
        &self,
        policy: &Policy,
        Token { text, kind, digest }: Token<'_>,
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Caller, Problem> {
        let may_be_key = kind != TokenKind::SiteId;
        self.cache.ensure_current().await?;
        if may_be_key && let Some(key) = policy.static_keys.get(&digest) {
            return Ok(self.static_caller(key).await?);
        }
        let site_id = match kind {
            TokenKind::Key => None,
            TokenKind::SiteId | TokenKind::KeyOrSiteId => parse_site_id(text),
        };
        // Nearly every request ends here.
        if may_be_key
            && site_id.is_none()
            && let Peek::Found(key) = self.cache.peek::<KeyRules>(&digest)
        {
            METRICS.found_in_memory.inc();
            self.note_if_previous_secret(&key, &digest, now);
            return self.key_caller(key, now).await?.ok_or_else(unknown_key);
        }

        let mut candidates = Candidates {
            key: None,
            site: site_id.as_ref(),
        };
        if may_be_key && !is_mistyped(text) {
            candidates.key = Some(&digest);
        }
        // The rare steps are boxed, to keep the future of a warm request small.
        let mut _permit = None;
        if !self.is_cached(candidates) {
            self.spend_lookup(policy, client, now)?;
            if self.brute_force.is_suspect(client, now) {
                _permit = Some(Box::pin(self.brute_force.acquire_lookup_permit()).await?);
            }
        }
        let Some(caller) = Box::pin(self.look_up(candidates, now)).await? else {
            self.record_unknown_key(policy, client, &digest, now);
            return Err(unknown_key());
        };
        Ok(caller)
    }

    /// Call it before any look-up whose answer tells whether a key exists.
    pub fn spend_lookup(
        &self,
        policy: &Policy,
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<(), Problem> {
        if !self
            .brute_force
            .try_spend_lookup(client, policy.brute_force_limits, now)
        {
            return Err(Code::TooManyFailures
                .because("Too many unknown keys came from this address. Try again shortly."));
        }
        Ok(())
    }

    /// Call it after such a look-up has found nothing.
    pub fn record_unknown_key(
        &self,
        policy: &Policy,
        client: Option<IpAddr>,
        digest: &KeyDigest,
        now: Timestamp,
    ) {
        self.brute_force
            .record_unknown_key(client, digest, policy.brute_force_limits, now);
    }

    /// Whether the token is a cached credential, or is cached as being none.
    fn is_cached(&self, candidates: Candidates<'_>) -> bool {
        let key = candidates
            .key
            .map(|digest| self.cache.peek::<KeyRules>(digest));
        let site = candidates.site.map(|id| self.cache.peek::<SiteRecord>(id));
        match (key, site) {
            (Some(Peek::Found(_)), _) | (_, Some(Peek::Found(_))) => true,
            (Some(Peek::Uncached), _) | (_, Some(Peek::Uncached)) => false,
            (Some(Peek::Absent), _) | (_, Some(Peek::Absent)) => true,
            // A token that can be neither still counts against its address.
            (None, None) => false,
        }
    }

    /// Tries the site first. A site id is public, so anybody could import it as a key, and would
    /// otherwise take over the site's traffic.
    async fn look_up(
        &self,
        candidates: Candidates<'_>,
        now: Timestamp,
    ) -> Result<Option<Caller>, Unavailable> {
        if let Some(id) = candidates.site {
            match self.cache.get::<SiteRecord>(id).await {
                Ok(Some(site)) if !site.require_key => return self.site_caller(site).await,
                Ok(_) => {}
                // A cached key goes on working while the store is down.
                Err(_)
                    if candidates
                        .key
                        .is_some_and(|digest| self.has_cached_key(digest)) => {}
                Err(unavailable) => return Err(unavailable),
            }
        }
        match candidates.key {
            Some(digest) => self.stored_key_caller(digest, now).await,
            None => Ok(None),
        }
    }

    fn has_cached_key(&self, digest: &KeyDigest) -> bool {
        matches!(self.cache.peek::<KeyRules>(digest), Peek::Found(_))
    }

    /// Whether a request to a session route holds an API key. Any other bearer token belongs to the
    /// upstream, and does not count as a guess.
    pub(super) async fn carries_key(
        &self,
        context: &RequestContext<'_>,
    ) -> Result<bool, Unavailable> {
        let request = context.request;
        let sources = &context.policy.key_sources;
        if sources.in_header(request).is_some() || sources.in_query(request).is_some() {
            return Ok(true);
        }
        let authorization = request.headers.get("authorization").unwrap_or_default();
        // A browser sends the key's cookie everywhere. Beside what may be a login, it is removed
        // and not refused.
        if sources.must_strip_cookie_header(request)
            && authorization.is_empty()
            && sources.in_cookie(request).is_some()
        {
            return Ok(true);
        }
        let digests: Vec<KeyDigest> = sources
            .authorization_tokens(&authorization)
            .filter(|token| token.len() <= MAX_KEY_BYTES && !is_mistyped(token))
            .take(MAX_BEARER_TOKENS + 1)
            .map(|token| KeyDigest::of(&token))
            .collect();
        if digests.len() > MAX_BEARER_TOKENS {
            return Ok(true);
        }
        for digest in digests {
            self.cache.ensure_current().await?;
            let mut _permit = None;
            if let Peek::Uncached = self.cache.peek::<KeyRules>(&digest) {
                _permit = Some(Box::pin(self.brute_force.acquire_lookup_permit()).await?);
            }
            if context.policy.static_keys.contains_key(&digest)
                || self.cache.get::<KeyRules>(&digest).await?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn unknown_key() -> Problem {
    Code::KeyInvalid.because("This key is not known.")
}

/// A token in the form of Keyward's own keys is never a site id.
fn parse_site_id(token: &[u8]) -> Option<SiteId> {
    if is_generated(token) {
        return None;
    }
    str::from_utf8(token).ok()?.parse().ok()
}

fn is_in_path_or_user_agent(token: &[u8], request: &Request<'_>) -> bool {
    let contains_token = |text: &[u8]| text.windows(token.len()).any(|part| part == token);
    let holds_token = |text: &[u8]| is_in_plain_or_decoded(text, contains_token);
    holds_token(request.path())
        || request
            .headers
            .get("user-agent")
            .is_some_and(|agent| holds_token(&agent))
}
