//! Plans.

use maud::{Markup, html};
use serde_json::{Value, json};

use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FieldKind, FormField, SelectOption};
use crate::console::request::PageRequest;
use crate::console::view::{StatusColor, badge, format_count, limits};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::names::DEFAULT;
use crate::model::page::{Page, PageQuery};
use crate::model::plan::{Algorithm, Plan, PlanMode};

pub struct PlanResource;

/// The field `plan` of another form.
pub async fn field(request: &PageRequest, without: &str) -> Result<FormField> {
    let plans = request
        .call
        .plans(Input::read(&json!({"limit": 200})))
        .await?;
    let choices = [SelectOption::none(without)].into_iter().chain(
        plans
            .items
            .iter()
            .map(|plan| SelectOption::literal(&plan.name)),
    );
    Ok(FormField::new(
        "plan",
        "Plan",
        if plans.next_cursor.is_some() {
            FieldKind::Text
        } else {
            FieldKind::Select(choices.collect())
        },
    ))
}

impl Resource for PlanResource {
    type Item = Plan;

    const TEXT: ResourceText = ResourceText {
        title: "Plans",
        noun: "plan",
        purpose: "A plan sets quotas and caps. A workspace uses its own, else its organization's, else `default`.",
        columns: &[
            "Name",
            "Each key",
            "All keys together",
            "#Keys",
            "#Subscribers",
        ],
        deletion: "A plan can be deleted once no organization, workspace or subscriber is on it.",
    };
    const PUT_ID_FIELD: Option<&str> = Some("name");

    fn address(request: &PageRequest) -> String {
        request.link("/plans")
    }

    fn id(plan: &Plan) -> &str {
        &plan.name
    }

    fn cells(_: &PageRequest, Plan { name, terms }: &Plan) -> Vec<Markup> {
        let cap = |cap: Option<u64>| html! { @if let Some(cap) = cap { (format_count(cap)) } @else { span.muted { "Unlimited" } } };
        let name = html! {
            strong { (name) } " "
            @if terms.algorithm == Algorithm::Sliding { (badge(StatusColor::Neutral, "Sliding")) " " }
            @if terms.mode == PlanMode::Shadow { (badge(StatusColor::Warning, "Shadow")) }
        };
        let [own, shared] =
            [&terms.limits, &terms.shared_limits].map(|figures| limits(figures, "Unlimited"));
        vec![
            name,
            own,
            shared,
            cap(terms.max_keys),
            cap(terms.max_subscribers),
        ]
    }

    fn may_write(request: &PageRequest, _: Option<&Plan>) -> bool {
        request.capabilities.is_root
    }

    fn can_delete(plan: &Plan) -> bool {
        &*plan.name != DEFAULT
    }

    async fn groups(_: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let cap =
            |path, label| FormField::new(path, label, FieldKind::Number).placeholder("Unlimited");
        let select = |path, label, choices: [(&str, &str); 2]| {
            FormField::new(
                path,
                label,
                FieldKind::Select(
                    choices
                        .map(|(value, label)| SelectOption::new(value, label))
                        .into(),
                ),
            )
            .omit_if_blank()
            .narrow()
        };
        let counting = [
            select(
                "algorithm",
                "Windows",
                [
                    ("fixed", "Fixed"),
                    ("sliding", "Sliding: no burst across a boundary"),
                ],
            ),
            select(
                "mode",
                "Over the limit",
                [
                    ("enforce", "Refuse with 429"),
                    ("shadow", "Count, and refuse nothing"),
                ],
            ),
        ];
        Ok(vec![
            FieldGroup::new(
                "",
                "",
                is_new.then(|| FormField::required("name", "Name").placeholder("pro")),
            ),
            FieldGroup::new(
                "Limits for each key",
                "",
                FormField::limits("limits", |_| "Unlimited".into()),
            ),
            FieldGroup::new(
                "Limits for all of a workspace's keys together",
                "",
                FormField::limits("shared_limits", |_| "Unlimited".into()),
            ),
            FieldGroup::new(
                "Caps",
                "",
                [
                    cap("max_keys", "Keys"),
                    cap("max_subscribers", "Subscribers"),
                ],
            ),
            FieldGroup::new("Counting", "", counting),
        ])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Self::Item>> {
        request.call.plans(page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Self::Item> {
        request.call.plan(id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        request
            .call
            .put_plan(id.unwrap_or_default(), Input::read(body))
            .await
            .map(drop)
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_plan(id).await
    }
}
