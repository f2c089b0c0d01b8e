//! Notes the use of a known credential, and writes the ticket that usage is attributed by.

use std::borrow::Cow;

use super::authorize::{Allowed, RequestContext};
use super::{Decision, Gateway, Identity};
use crate::model::entry::{SITE_CREDENTIAL, UsageContext};
use crate::model::problem::Problem;

impl Gateway {
    pub(super) fn record(
        &self,
        context: &RequestContext<'_>,
        outcome: &Result<Allowed, Problem>,
        decision: &mut Decision,
    ) {
        let (Some(caller), Some(route)) = (&context.caller, context.route) else {
            return;
        };
        let (credential, own_site) = match &caller.identity {
            Identity::Key(key) => (Cow::Borrowed(&*key.id), None),
            Identity::Site(site) => (
                format!("{SITE_CREDENTIAL}{}", site.id).into(),
                Some(&site.id),
            ),
        };
        // In shadow mode the upstream answers what would have been refused, and that must not be billed.
        let tracked = route.track_usage
            && (outcome.is_ok() || context.policy.mode == crate::policy::AuthMode::Enforce);
        let (tenant, request_counter) = (&caller.tenant, &self.recorder.request_counter);
        request_counter.count(tenant.id, &credential, context.now, tracked);
        if !tracked {
            return;
        }
        let site = match outcome {
            Ok(Allowed::Admitted(admission, _)) => admission.binding.site.as_ref(),
            _ => context.site.as_ref().or(own_site),
        };
        let method = context.request.method.iter().take(16).map(|byte| {
            if byte.is_ascii_graphic() {
                char::from(*byte)
            } else {
                '?'
            }
        });
        // Every gRPC call is a POST, so only the route can tell that it reads.
        let is_grpc_read = context.is_grpc
            && context.request.method == b"POST"
            && !context.overrides_method
            && route.allow_read_only;
        let usage = UsageContext {
            dedup_id: request_counter.dedup_id(),
            at: context.now.0,
            request_id: decision.id.0.to_be_bytes().into(),
            workspace_id: tenant.id.0,
            workspace: String::from(&*tenant.slug),
            org: String::from(&*tenant.org),
            credential: credential.into_owned(),
            subscriber: caller
                .subscriber
                .as_ref()
                .map_or_else(String::new, |subscriber| String::from(&*subscriber.id)),
            site: site.map_or_else(String::new, |site| String::from(&**site)),
            endpoint: route.template.text.clone(),
            method: method.collect(),
            ip: context
                .client
                .map_or_else(String::new, |client| client.to_string()),
            // A sink of the first release does not know `refused_with`.
            cost: if outcome.is_ok() { route.cost } else { 0 },
            write: context.is_write && !is_grpc_read,
            live: route.live,
            external_key: caller.key().is_some_and(|key| key.is_external()),
            exposes_key: context.exposes_key && caller.key().is_some(),
            refused_with: outcome
                .as_ref()
                .err()
                .map_or(0, |problem| problem.code.status().into()),
            grpc: context.is_grpc,
        };
        decision.metadata.push(("usage", usage.to_text()));
    }
}
