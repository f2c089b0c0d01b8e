//! A workspace's subscribers.

use maud::{Markup, html};
use serde_json::Value;

use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FieldKind, FormField, SelectOption};
use crate::console::request::PageRequest;
use crate::console::view::{StatusColor, badge, date, url_encode};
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
        purpose: "A subscriber is an end user who holds read-only keys. Their keys share a quota, and they get a line on the bill.",
        columns: &["Id", "Status", "Plan", "Created", "Keys"],
        deletion: "All of this subscriber's keys are deleted too, and stop working at once. Past bills stay as they are.",
    };
    const PUT_ID_FIELD: Option<&str> = Some("id");

    fn address(request: &PageRequest) -> String {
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
        vec![
            html! { strong { (subscriber.id) } },
            status,
            html! { @if let Some(plan) = &subscriber.plan { (plan) } @else { span.muted { "The workspace's" } } },
            date(subscriber.created_at),
            html! { a href={ (request.link("/keys")) "?subscriber=" (url_encode(&subscriber.id)) } { "Their keys" } },
        ]
    }

    async fn groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let statuses = SubscriberStatus::ALL
            .iter()
            .map(|status| SelectOption::literal(status.as_str()))
            .collect();
        let rest = [
            super::plans::field(request, "The workspace's")
                .await?
                .hint("The workspace's plan stays the ceiling."),
            FormField::new("status", "Status", FieldKind::Select(statuses))
                .omit_if_blank()
                .hint("Only an active subscriber's keys work."),
        ];
        let id = FormField::required("id", "Id")
            .hint("Your own id for this user. The upstream receives it in `x-keyward-subscriber`.");
        Ok(vec![FieldGroup::new(
            "",
            "",
            is_new.then_some(id).into_iter().chain(rest),
        )])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Self::Item>> {
        request.call.subscribers(request.slug(), page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Self::Item> {
        request.call.subscriber(request.slug(), id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        request
            .call
            .put_subscriber(request.slug(), id.unwrap_or_default(), Input::read(body))
            .await
            .map(drop)
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_subscriber(request.slug(), id).await
    }
}
