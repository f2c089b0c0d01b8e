//! Counts the use of a known credential, and describes the request for the usage record.

use std::borrow::Cow;

use super::Gateway;
use super::caller::Identity;
use super::context::{Allowed, RequestContext};
use super::credits::Prepaid;
use super::metering;
use crate::model::entry::{SITE_CREDENTIAL, UsageContext};
use crate::model::problem::{Problem, RequestId};
use crate::policy::route::Route;
use crate::telemetry::METRICS;

const MAX_METHOD_BYTES: usize = 16;

impl Gateway {
    /// Returns `None` if the request gets no usage entry: its caller is unknown, or it is not
    /// tracked. The credential's last use is noted either way.
    pub(super) fn count_and_describe_usage(
        &self,
        context: &RequestContext<'_>,
        outcome: &Result<Allowed, Problem>,
        prepaid: Prepaid,
        id: RequestId,
    ) -> Option<UsageContext> {
        let caller = context.caller.as_ref()?;
        let route = context.route?;
        let tenant = &caller.tenant;
        let credential = match &caller.identity {
            Identity::Key(key) => Cow::Borrowed(&*key.id),
            Identity::Site(site) => Cow::Owned(format!("{SITE_CREDENTIAL}{}", site.id)),
        };
        // In shadow mode the upstream answers what would have been refused, and that must not be
        // billed.
        let is_tracked = route.track_usage && (outcome.is_ok() || context.is_enforcing());
        self.recorder
            .count(tenant.id, &credential, context.now, is_tracked);
        if !is_tracked {
            return None;
        }
        METRICS.usage_expected.inc();

        let site = match (outcome, &caller.identity) {
            (Ok(Allowed::Authorized(authorization)), _) => authorization.binding.site.as_deref(),
            (_, Identity::Site(own)) => context.site.as_deref().or(Some(&own.id)),
            (_, Identity::Key(_)) => context.site.as_deref(),
        };
        let subscriber = caller.subscriber.as_ref().map(|subscriber| &*subscriber.id);
        let meter = match outcome {
            Ok(Allowed::Authorized(authorization)) => authorization.meter.as_ref(),
            _ => None,
        };
        Some(UsageContext {
            dedup_id: self.recorder.dedup_id(),
            at: context.now.0,
            request_id: id.0.to_be_bytes().into(),
            workspace_id: tenant.id.0,
            workspace: String::from(&*tenant.slug),
            org: String::from(&*tenant.org),
            credential: credential.into_owned(),
            subscriber: subscriber.unwrap_or_default().to_owned(),
            site: site.unwrap_or_default().to_owned(),
            endpoint: route.template.text.clone(),
            method: printable_method(context.request.method),
            ip: context
                .client
                .map_or_else(String::new, |client| client.to_string()),
            // A 0.1.0 replica that receives this entry ignores `refused_with`, so a refusal also
            // has the cost 0.
            cost: if outcome.is_ok() { route.cost } else { 0 },
            write: context.is_write && !is_grpc_read(context, route),
            live: route.live,
            external_key: caller.key().is_some_and(|key| key.is_external()),
            exposes_key: context.exposes_key && caller.key().is_some(),
            refused_with: match outcome {
                Ok(_) => 0,
                Err(problem) => problem.code.status().into(),
            },
            refusal: match outcome {
                Ok(_) => String::new(),
                Err(problem) => problem.code.as_str().into(),
            },
            grpc: context.is_grpc,
            reported_often: route.live && context.request.proxy.slot_log,
            meter: meter.map(|meter| Box::new(metering::describe(meter, prepaid.meter))),
            prepaid: prepaid.billable_units,
        })
    }
}

/// Every gRPC call is a POST, so only the route can tell that it reads.
fn is_grpc_read(context: &RequestContext<'_>, route: &Route) -> bool {
    context.is_grpc
        && context.request.method == b"POST"
        && !context.overrides_method
        && route.allow_read_only
}

fn printable_method(method: &[u8]) -> String {
    let printable = |byte: &u8| {
        if byte.is_ascii_graphic() {
            char::from(*byte)
        } else {
            '?'
        }
    };
    method
        .iter()
        .take(MAX_METHOD_BYTES)
        .map(printable)
        .collect()
}
