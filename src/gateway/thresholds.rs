//! Tells webhooks of the quotas that are running out.

use serde_json::json;

use super::Gateway;
use super::context::RequestContext;
use crate::model::entry::UsageContext;
use crate::model::limits::Scope;
use crate::model::time::Timestamp;
use crate::model::webhook::{Event, EventId, QUOTA_THRESHOLD};
use crate::quota::{QuotaResult, Settlement, Threshold};

/// Whose request has reached a threshold.
#[derive(Default)]
pub(super) struct Requester {
    org: Option<String>,
    workspace: Option<String>,
    key_id: Option<String>,
    subscriber: Option<String>,
}

impl Requester {
    fn of_request(context: &RequestContext<'_>) -> Self {
        let Some(caller) = &context.caller else {
            return Self::default();
        };
        Self {
            org: Some(caller.tenant.org.to_string()),
            workspace: Some(caller.tenant.slug.to_string()),
            key_id: caller.key().map(|key| key.id.to_string()),
            subscriber: caller
                .subscriber
                .as_ref()
                .map(|subscriber| subscriber.id.to_string()),
        }
    }

    pub fn of_usage(usage: &UsageContext) -> Self {
        Self {
            org: Some(usage.org.clone()),
            workspace: Some(usage.workspace.clone()),
            key_id: usage.key_id().map(Into::into),
            subscriber: Some(usage.subscriber.clone()).filter(|id| !id.is_empty()),
        }
    }
}

impl Gateway {
    pub(super) fn notice_thresholds(&self, context: &RequestContext<'_>, result: &QuotaResult<'_>) {
        if context.policy.webhooks.wants_thresholds {
            for threshold in result.thresholds() {
                let id = event_id(&threshold);
                self.outbox
                    .notice(id, || to_event(&threshold, &Requester::of_request(context)));
            }
        }
    }

    pub(super) async fn notice_settled_thresholds(
        &self,
        settlement: &Settlement,
        requester: &Requester,
    ) {
        let windows = settlement.windows_with_thresholds();
        let fails_closed = false;
        if let Ok(result) = self
            .limiter
            .read(&windows, fails_closed, Timestamp::now())
            .await
        {
            for threshold in result.thresholds() {
                self.outbox
                    .notice(event_id(&threshold), || to_event(&threshold, requester));
            }
        }
    }
}

fn event_id(threshold: &Threshold) -> EventId {
    EventId::of(&format!("{QUOTA_THRESHOLD} {}", threshold.name))
}

fn to_event(threshold: &Threshold, requester: &Requester) -> Event {
    let state = &threshold.state;
    // A receiver may pass the event on to the window's owner, so it names nobody outside of that.
    let nobody = Requester::default();
    let requester = if state.scope == Scope::Global {
        &nobody
    } else {
        requester
    };
    Event {
        id: event_id(threshold),
        r#type: QUOTA_THRESHOLD.into(),
        timestamp: Timestamp::now(),
        data: json!({
            "org": requester.org,
            "workspace": requester.workspace,
            "key_id": requester.key_id,
            "subscriber": requester.subscriber,
            "name": state.name,
            "scope": state.scope,
            "window": state.window,
            "meter": state.meter,
            "percent": threshold.percent,
            "limit": state.limit,
            "used": state.used,
            "resets_at": threshold.resets_at,
        }),
    }
}
