//! Notes the use of a known credential, and writes the ticket that usage is attributed by.

use std::borrow::Cow;

use super::judge::{Case, Pass};
use super::{Credentials, Decision, Gateway};
use crate::model::entry::{SITE_CREDENTIAL, Ticket};
use crate::model::problem::Problem;

impl Gateway {
    pub(super) fn record(
        &self,
        case: &Case<'_>,
        outcome: &Result<Pass, Problem>,
        decision: &mut Decision,
    ) {
        let (Some(caller), Some(route)) = (&case.caller, case.route) else {
            return;
        };
        let (credential, own_site) = match &caller.credentials {
            Credentials::Key(key) => (Cow::Borrowed(&*key.id), None),
            Credentials::Site(site) => (
                format!("{SITE_CREDENTIAL}{}", site.id).into(),
                Some(&site.id),
            ),
        };
        // In shadow mode the upstream answers what would have been refused, and that must not be billed.
        let tracked = route.track_usage
            && (outcome.is_ok() || case.policy.mode == crate::policy::AuthMode::Enforce);
        let (tenant, tally) = (&caller.tenant, &self.recorder.tally);
        tally.add(tenant.id.0, &credential, [case.now.0; 2], tracked.into());
        if !tracked {
            return;
        }
        let site = match outcome {
            Ok(Pass::Admitted(admission, _)) => admission.bound.site.as_ref(),
            _ => case.site.as_ref().or(own_site),
        };
        let method = case.request.method.iter().take(16).map(|byte| {
            if byte.is_ascii_graphic() {
                char::from(*byte)
            } else {
                '?'
            }
        });
        // Every gRPC call is a POST, so only the route can tell that it reads.
        let is_grpc_read = case.is_grpc
            && case.request.method == b"POST"
            && !case.overrides_method
            && route.allow_read_only;
        let ticket = Ticket {
            stamp: tally.stamp(),
            at: case.now.0,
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
            ip: case
                .client
                .map_or_else(String::new, |client| client.to_string()),
            // A sink of the first release does not know `refused_with`.
            cost: if outcome.is_ok() { route.cost } else { 0 },
            write: case.is_write && !is_grpc_read,
            live: route.live,
            outward: caller.key().is_some_and(|key| key.is_outward()),
            exposes_key: case.exposes_key && caller.key().is_some(),
            refused_with: outcome
                .as_ref()
                .err()
                .map_or(0, |problem| problem.code.status().into()),
            grpc: case.is_grpc,
        };
        decision.metadata.push(("usage", ticket.to_text()));
    }
}
