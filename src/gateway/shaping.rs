//! The gateway's side of shaping: whether a response needs it, the context that it will need, and
//! its refusals.

use hmac::Mac;
use serde_json::Value;

use super::Gateway;
use super::binding::Binding;
use super::caller::Caller;
use super::context::RequestContext;
use super::decision::Decision;
use super::local_reply::LocalReply;
use crate::model::problem::{Code, Problem};
use crate::model::profile::ProfileKind;
use crate::policy::route::Route;
use crate::policy::tenant::Tenant;
use crate::shaping::{Pseudonyms, ShapingContext, Viewer};
use crate::telemetry::{METRICS, log_refusal};

impl Gateway {
    /// Returns `None` if the response can pass as it is, and refuses a request whose response
    /// would need shaping that cannot be done. [`Self::complete_shaping_context`] adds the rest.
    ///
    /// A live route is always shaped, so that a revocation or a new restriction reaches the stream.
    pub(super) async fn plan_shaping(
        &self,
        context: &RequestContext<'_>,
        caller: &Caller,
        route: &Route,
        kind: ProfileKind,
        binding: &Binding,
    ) -> Result<Option<Box<ShapingContext>>, Problem> {
        let request = context.request;
        let profile = caller.profile(context.policy, kind, binding.other_tenant.as_deref());
        if !route.live && !route.data_types().any(|name| profile.restricts(name)) {
            return Ok(None);
        }
        let is_restricted = profile.restricts_anything();
        if context.is_grpc && is_restricted {
            return Err(Code::GrpcNotAllowed.because(
                "This key's data profile restricts the response, and only JSON and events can be \
                 shaped.",
            ));
        }

        let shows_nothing = route
            .data_type
            .as_ref()
            .is_some_and(|name| profile.shows_nothing(name));
        let needs_viewer =
            !shows_nothing && route.data_types().any(|name| profile.needs_viewer(name));
        let viewer_matters = needs_viewer || (route.live && is_restricted);
        let viewer = match self.verify_viewer(context, binding.tenant(caller)).await {
            Ok(viewer) => viewer,
            Err(unavailable) if viewer_matters => return Err(unavailable),
            Err(_) => None,
        };
        if needs_viewer && viewer.is_none() {
            return Err(Code::ViewerRequired
                .because("This key's data profile needs a valid token in X-Viewer-Token."));
        }

        if request.is_upgrade() {
            return Err(Code::UpgradeNotAllowed.because(
                "The response to this request is shaped, which an upgraded connection cannot be.",
            ));
        }
        if context.is_enforcing() && !request.proxy.shaping {
            return Err(Code::ShapingNotWired.because(
                "The response must be shaped, and Envoy has no ext_proc filter for that.",
            ));
        }
        Ok(Some(Box::new(ShapingContext {
            site: binding.site.as_ref().map(ToString::to_string),
            other_workspace: binding.other_tenant.as_ref().map(|tenant| tenant.id.0),
            is_head: request.method == b"HEAD" && is_restricted,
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

    /// Adds what is known only once the decision has all its response headers.
    pub(super) fn complete_shaping_context(
        &self,
        shaping: &mut ShapingContext,
        context: &RequestContext<'_>,
        decision: &Decision,
    ) {
        shaping.request_id = decision.id.0.to_be_bytes().into();
        if let Some(digest) = context.key_digest() {
            shaping.masked_digest = self.toggle_mask(&digest.0, &shaping.request_id);
        }
        shaping.is_write = context.is_write;
        shaping.is_grpc = context.is_grpc;
        for (name, value) in decision.unconditional_headers() {
            shaping
                .response_headers
                .insert(name.to_owned(), value.to_owned());
        }
    }

    /// Masks a key's digest, or unmasks it, by XOR with a pad that is used for this one request.
    /// The pad comes from the installation's secret, so any replica can unmask.
    pub(super) fn toggle_mask(&self, digest: &[u8], request_id: &[u8]) -> Vec<u8> {
        let pad = self
            .installation_key
            .signer("mask/")
            .chain_update(request_id)
            .finalize()
            .into_bytes();
        digest
            .iter()
            .zip(pad)
            .map(|(byte, pad)| byte ^ pad)
            .collect()
    }

    /// Logs and counts a refusal that takes the place of the upstream's response, and returns it.
    pub fn refuse_response(&self, shaping: &ShapingContext, problem: &Problem) -> LocalReply {
        let id = shaping.id();
        log_refusal(
            id,
            problem,
            true,
            format_args!("a response: {}", problem.reason),
        );
        METRICS
            .shaping_refusals
            .with_label_values(&[problem.code.as_str()])
            .inc();

        let mut reply = LocalReply::refusal(problem, id, shaping.is_grpc);
        reply.add_challenge(&self.policy.load(), problem.code);
        for (name, value) in &shaping.response_headers {
            reply.set_header(name.clone(), value.clone());
        }
        reply.set_header("cache-control", "private, no-store");
        reply
    }

    pub(super) fn pseudonyms(&self, tenant: &Tenant) -> Pseudonyms {
        // Partners store these, so the recipe must not change between releases.
        let signer = self.installation_key.signer("pseudonym/");
        Pseudonyms(signer.chain_update(tenant.id.0.to_be_bytes()))
    }

    /// A token that is forged, expired or for another tenant gives no viewer. It is an error only
    /// if the issuer's keys cannot be fetched.
    async fn verify_viewer(
        &self,
        context: &RequestContext<'_>,
        tenant: &Tenant,
    ) -> Result<Option<Viewer>, Problem> {
        let Some(config) = &context.policy.profiles.viewer else {
            return Ok(None);
        };
        let Some(token) = context.request.headers.non_empty("x-viewer-token") else {
            return Ok(None);
        };
        let verified = self
            .viewer_tokens
            .verify(&config.issuer, token.trim_ascii(), context.now);
        let claims = match verified.await {
            Ok(claims) => claims,
            Err(problem) if problem.code == Code::Unavailable => return Err(problem),
            Err(problem) => {
                tracing::debug!(reason = %problem.reason, "a viewer token was ignored");
                return Ok(None);
            }
        };
        if let Some(claim) = &config.workspace
            && claims.get(claim).is_none_or(|slug| *slug != *tenant.slug)
        {
            tracing::debug!("a viewer token for another workspace was ignored");
            return Ok(None);
        }
        let Some(id) = claims.get(&config.sub).and_then(claim_as_id) else {
            tracing::debug!(claim = %config.sub, "a viewer token without an id was ignored");
            return Ok(None);
        };
        let groups = claims.get(&config.groups).and_then(Value::as_array);
        Ok(Some(Viewer {
            id,
            team: claims.get(&config.team).and_then(claim_as_id),
            groups: groups
                .into_iter()
                .flatten()
                .filter_map(claim_as_id)
                .collect(),
            expires_at: claims.expires_at.0,
        }))
    }
}

fn claim_as_id(claim: &Value) -> Option<String> {
    match claim {
        Value::String(id) if !id.is_empty() => Some(id.clone()),
        Value::Number(id) => Some(id.to_string()),
        _ => None,
    }
}
