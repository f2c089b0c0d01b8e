//! The pages of a workspace's subscribers.

use maud::{Markup, html};
use serde_json::Value;

use super::plans::plan_field;
use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FormField, SelectOption};
use crate::console::request::PageRequest;
use crate::console::view::{StatusColor, badge, date, muted, url_encode};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::{Subscriber, SubscriberStatus};

pub struct SubscriberResource;

impl Resource for SubscriberResource {
    type Item = Subscriber;

    const TEXT: ResourceText = ResourceText {
        title: "Subscribers",
        noun: "subscriber",
        purpose: "A subscriber is an end user who holds read-only keys. \
            Their keys share a quota, and they get a line on the bill.",
        columns: &["Id", "Status", "Plan", "Created", "Keys"],
        delete_warning: "All of this subscriber's keys are deleted too, and stop working at once. \
            Past bills stay as they are.",
    };
    const PUT_ID_FIELD: Option<&str> = Some("id");

    fn list_url(request: &PageRequest) -> String {
        request.link("/subscribers")
    }

    fn id(subscriber: &Subscriber) -> &str {
        &subscriber.id
    }

    fn cells(request: &PageRequest, subscriber: &Subscriber) -> Vec<Markup> {
        let status = match subscriber.status {
            SubscriberStatus::Active => badge(StatusColor::Success, "Active"),
            SubscriberStatus::Suspended => badge(StatusColor::Warning, "Suspended"),
            SubscriberStatus::Cancelled => badge(StatusColor::Neutral, "Cancelled"),
        };
        let plan = match &subscriber.plan {
            Some(plan) => html! { (plan) },
            None => muted("The workspace's"),
        };
        let keys_url = request.link(&format!("/keys?subscriber={}", url_encode(&subscriber.id)));
        vec![
            html! { strong { (subscriber.id) } },
            status,
            plan,
            date(subscriber.created_at),
            html! { a href=(keys_url) { "Their keys" } },
        ]
    }

    async fn field_groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let plan = plan_field(request, "The workspace's").await?;
        let statuses = SubscriberStatus::ALL
            .iter()
            .map(|status| SelectOption::literal(status.as_str()));
        let mut fields = Vec::new();
        if is_new {
            fields.push(FormField::required("id", "Id").hint(
                "Your own id for this user. The upstream receives it in `x-keyward-subscriber`.",
            ));
        }
        fields.extend([
            plan.hint("It can only lower the workspace's plan, unless that plan offers it."),
            FormField::select("status", "Status", statuses)
                .omit_if_blank()
                .hint("Only an active subscriber's keys work."),
        ]);
        Ok(vec![FieldGroup::untitled(fields)])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Subscriber>> {
        request.call.subscribers(request.slug(), page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Subscriber> {
        request.call.subscriber(request.slug(), id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        let id = id.unwrap_or_default();
        request
            .call
            .put_subscriber(request.slug(), id, Input::read(body))
            .await?;
        Ok(())
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_subscriber(request.slug(), id).await
    }
}
