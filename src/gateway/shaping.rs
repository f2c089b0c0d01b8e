//! Decides whether a response must be shaped, and later tells the shaping service whose it is.

use std::sync::Arc;

use hmac::Mac;
use serde_json::Value;

use super::authorize::RequestContext;
use super::binding::Binding;
use super::{Caller, Gateway, Identity, checks};
use crate::model::names::{Checked, SiteId, UseCase, WorkspaceId};
use crate::model::problem::{Code, Problem, RequestId};
use crate::model::profile::ProfileKind;
use crate::model::secret::KeyDigest;
use crate::model::tenant::SiteRecord;
use crate::model::time::Timestamp;
use crate::policy::principal::{KeyRules, Tenant};
use crate::policy::profiles::ResolvedProfile;
use crate::policy::route::Route;
use crate::policy::{AuthMode, Policy};
use crate::shaping::{Pseudonyms, ShapingContext, Viewer};

impl Caller {
    /// `visited` is the workspace that the request names, where that is not the caller's own.
    pub fn profile<'a>(
        &'a self,
        policy: &'a Policy,
        kind: ProfileKind,
        visited: Option<&'a Tenant>,
    ) -> ResolvedProfile<'a> {
        let own = policy.profiles.resolve(
            kind,
            self.key().and_then(|key| key.profiles.as_deref()),
            &self.tenant.profiles,
        );
        visited.map_or(own, |visited| own.visiting(&visited.profiles))
    }
}

fn id_of(claim: &Value) -> Option<String> {
    claim
        .as_str()
        .map(Into::into)
        .or_else(|| claim.as_number().map(ToString::to_string))
        .filter(|id| !id.is_empty())
}

impl Gateway {
    /// The order for the shaping service, if the response needs one. [`Self::sign_shaping_context`] completes it.
    pub(super) async fn shaping(
        &self,
        context: &RequestContext<'_>,
        caller: &Caller,
        route: &Route,
        kind: ProfileKind,
        binding: &Binding,
    ) -> Result<Option<Box<ShapingContext>>, Problem> {
        let profile = caller.profile(context.policy, kind, binding.other.as_deref());
        if !route.live && !route.data_types().any(|name| profile.restricts(name)) {
            return Ok(None);
        }
        if context.is_grpc && profile.restricts_anything() {
            let reason = "This key's data profile restricts the response, and only JSON and events can be shaped.";
            return Err(Code::GrpcNotAllowed.because(reason));
        }
        let shows_nothing = route
            .data_type
            .as_ref()
            .is_some_and(|name| profile.shows_nothing(name));
        let needs_viewer =
            !shows_nothing && route.data_types().any(|name| profile.needs_viewer(name));
        let viewer = match self
            .viewer(context, binding.other.as_ref().unwrap_or(&caller.tenant))
            .await
        {
            Err(problem) if needs_viewer || route.live && profile.restricts_anything() => {
                return Err(problem);
            }
            Ok(None) if needs_viewer => {
                return Err(Code::ViewerRequired
                    .because("This key's data profile needs a valid token in X-Viewer-Token."));
            }
            viewer => viewer.unwrap_or(None),
        };
        if context.request.headers.get("upgrade").is_some() || context.request.method == b"CONNECT"
        {
            return Err(Code::UpgradeNotAllowed.because(
                "The response to this request is shaped, which an upgraded connection cannot be.",
            ));
        }
        if !context.request.proxy.shaping && context.policy.mode == AuthMode::Enforce {
            return Err(Code::ShapingNotWired.because(
                "The response must be shaped, and Envoy has no ext_proc filter for that.",
            ));
        }
        Ok(Some(Box::new(ShapingContext {
            site: binding.site.as_ref().map(ToString::to_string),
            visited: binding.other.as_ref().map(|tenant| tenant.id.0),
            is_head: context.request.method == b"HEAD" && profile.restricts_anything(),
            data_type: route.data_type.as_ref().map(ToString::to_string),
            records: route.records.clone(),
            nested: route.nested.clone(),
            viewer,
            client: context.client.map(|client| client.to_string()),
            use_cases: route.use_cases.iter().map(ToString::to_string).collect(),
            permissions: route.permissions.iter().map(ToString::to_string).collect(),
            service: route.service.as_ref().map(ToString::to_string),
            ..ShapingContext::default()
        })))
    }

    /// A token that is forged, expired or not for `tenant` is no viewer. It fails only if it cannot be checked.
    async fn viewer(
        &self,
        context: &RequestContext<'_>,
        tenant: &Tenant,
    ) -> Result<Option<Viewer>, Problem> {
        let Some((names, token)) = context
            .policy
            .profiles
            .viewer
            .as_ref()
            .zip(context.request.headers.non_empty("x-viewer-token"))
        else {
            return Ok(None);
        };
        let claims = match self
            .viewers
            .verify(&names.issuer, token.trim_ascii(), context.now)
            .await
        {
            Err(problem) if problem.code == Code::Unavailable => return Err(problem),
            Err(_) => return Ok(None),
            Ok(claims) => claims,
        };
        let ours = names
            .workspace
            .as_ref()
            .is_none_or(|claim| claims.get(claim).is_some_and(|slug| *slug == *tenant.slug));
        Ok(claims
            .get(&names.sub)
            .and_then(id_of)
            .filter(|_| ours)
            .map(|id| Viewer {
                id,
                team: claims.get(&names.team).and_then(id_of),
                groups: claims
                    .get(&names.groups)
                    .and_then(Value::as_array)
                    .into_iter()
                    .flatten()
                    .filter_map(id_of)
                    .collect(),
                expires_at: claims.expires_at.0,
            }))
    }

    pub(super) fn sign_shaping_context(
        &self,
        shaping: &mut ShapingContext,
        id: RequestId,
        digest: Option<&KeyDigest>,
    ) {
        shaping.request_id = id.0.to_be_bytes().into();
        shaping.masked_digest = digest
            .map(|digest| self.masked(&digest.0, &shaping.request_id))
            .unwrap_or_default();
    }

    /// Masks, or unmasks, with a pad that is used for this one request.
    fn masked(&self, digest: &[u8], request_id: &[u8]) -> Vec<u8> {
        let pad = self
            .cache
            .signer()
            .clone()
            .chain_update("mask/")
            .chain_update(request_id)
            .finalize()
            .into_bytes();
        digest
            .iter()
            .zip(pad)
            .map(|(byte, pad)| byte ^ pad)
            .collect()
    }

    pub fn pseudonyms(&self, tenant: &Tenant) -> Pseudonyms {
        // Partners store these, so the recipe must not change between releases.
        Pseudonyms(
            self.cache
                .signer()
                .clone()
                .chain_update("pseudonym/")
                .chain_update(tenant.id.0.to_be_bytes()),
        )
    }

    /// The other workspace that the order names, as it is now, if it is still in the caller's reach.
    pub async fn follow_visited(
        &self,
        shaping: &ShapingContext,
        caller: &Caller,
    ) -> Result<Option<Arc<Tenant>>, Problem> {
        let Some(id) = shaping.visited else {
            return Ok(None);
        };
        match self.cache.get::<Tenant>(&WorkspaceId(id)).await? {
            Some(tenant) if tenant.org == caller.tenant.org => Ok(Some(tenant)),
            _ => Err(Problem::not_found()),
        }
    }

    /// The order's caller as they are now, if they would still be let in.
    pub async fn follow(
        &self,
        policy: &Policy,
        shaping: &ShapingContext,
        now: Timestamp,
    ) -> Result<Caller, Problem> {
        self.cache.ensure_current().await?;
        let site = shaping.site.as_deref().map(SiteId::trusted);
        let caller = match (
            self.masked(&shaping.masked_digest, &shaping.request_id)
                .try_into()
                .map(KeyDigest),
            &site,
        ) {
            (Ok(digest), _) => match policy.static_keys.get(&digest) {
                Some(key) => Some(self.static_caller(key).await?),
                None => match self.cache.get::<KeyRules>(&digest).await? {
                    Some(key) => self.key_caller(key, now).await?,
                    None => None,
                },
            },
            (Err(_), Some(id)) => match self
                .cache
                .get::<SiteRecord>(id)
                .await?
                .filter(|site| !site.require_key)
            {
                Some(site) => self.site_caller(site).await?,
                None => None,
            },
            (Err(_), None) => None,
        };
        let caller =
            caller.ok_or_else(|| Code::KeyInvalid.because("This key is no longer known."))?;
        if let Identity::Key(key) = &caller.identity {
            checks::check_key_usable(
                key,
                caller.subscriber.as_deref(),
                shaping
                    .client
                    .as_ref()
                    .and_then(|client| client.parse().ok()),
                now,
            )?;
            let held = key.permissions(&caller.tenant, site.as_ref());
            let entitled = shaping
                .use_cases
                .iter()
                .all(|name| policy.has_use_case(key, &UseCase::trusted(name)))
                && shaping.permissions.iter().all(|wanted| held.allows(wanted))
                && shaping
                    .service
                    .iter()
                    .all(|service| held.opens_service(service, false));
            if !entitled {
                return Err(Code::InsufficientPermissions
                    .because("This key no longer has what this route requires."));
            }
        }
        Ok(caller)
    }
}
