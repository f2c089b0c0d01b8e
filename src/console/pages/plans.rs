//! The pages of plans, and the field with which other forms choose one.

use maud::{Markup, html};
use serde_json::{Value, json};

use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FieldKind, FormField, LimitsLine, SelectOption};
use crate::console::request::PageRequest;
use crate::console::view::{
    StatusColor, badge, format_count, limit_list, muted, named_limit_list, render_prose,
};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::limits::Limits;
use crate::model::names::DEFAULT_NAME;
use crate::model::page::{Page, PageQuery};
use crate::model::plan::{Algorithm, Plan, PlanMode, Terms};

const MAX_PLAN_OPTIONS: u64 = 200;
const SITES_COLUMN: &str = "#Sites";

pub struct PlanResource;

/// A `<select>` of the plans, or a text field if there are too many to list.
pub async fn plan_field(request: &PageRequest, no_plan_label: &str) -> Result<FormField> {
    let query = Input::read(&json!({"limit": MAX_PLAN_OPTIONS}));
    let plans = request.call.plans(query).await?;
    if plans.next_cursor.is_some() {
        return Ok(FormField::new("plan", "Plan", FieldKind::Text));
    }
    let mut options = vec![SelectOption::none(no_plan_label)];
    for plan in &plans.items {
        options.push(SelectOption::literal(&plan.name));
    }
    Ok(FormField::select("plan", "Plan", options))
}

impl Resource for PlanResource {
    type Item = Plan;

    const TEXT: ResourceText = ResourceText {
        title: "Plans",
        noun: "plan",
        purpose: "A plan sets quotas and caps. \
            A workspace uses its own, else its organization's, else `default`.",
        columns: &[
            "Name",
            "Each key",
            "All keys together",
            "#Keys",
            "#Subscribers",
            SITES_COLUMN,
        ],
        delete_warning: "A plan can be deleted once no organization, \
            workspace or subscriber is on it.",
    };
    const PUT_ID_FIELD: Option<&str> = Some("name");

    fn list_url(request: &PageRequest) -> String {
        request.link("/plans")
    }

    fn id(plan: &Plan) -> &str {
        &plan.name
    }

    fn cells(_: &PageRequest, plan: &Plan) -> Vec<Markup> {
        let terms = &plan.terms;
        let name = html! {
            strong { (plan.name) } " "
            @if terms.algorithm == Algorithm::Sliding {
                (badge(StatusColor::Neutral, "Sliding")) " "
            }
            @if terms.mode == PlanMode::Shadow {
                (badge(StatusColor::Warning, "Shadow"))
            }
            (render_price(terms))
            @for warning in &plan.warnings {
                p.hint { (badge(StatusColor::Warning, "Warning")) " " (render_prose(warning)) }
            }
        };
        vec![
            name,
            html! { (limit_list(&terms.limits, "Unlimited")) (named_limit_list(&terms.named_limits)) },
            limit_list(&terms.shared_limits, "Unlimited"),
            render_cap(terms.max_keys),
            render_cap(terms.max_subscribers),
            render_cap(terms.max_sites),
        ]
    }

    fn hidden_column(request: &PageRequest, _: &[Plan]) -> Option<&'static str> {
        (!request.policy.features.sites).then_some(SITES_COLUMN)
    }

    fn can_write(request: &PageRequest) -> bool {
        request.capabilities.is_root
    }

    fn is_deletable(plan: &Plan) -> bool {
        &*plan.name != DEFAULT_NAME
    }

    async fn field_groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let limits = |path| FormField::limits(path, &Limits::default());
        let mut stored = None;
        if !is_new {
            stored = Some(request.call.plan(request.path_param("id")).await?);
        }
        let named_limits = named_limit_fields(request, stored.as_ref());
        let subscriber_plans = FormField::list(
            "subscriber_plans",
            "Plans that a tenant may give them",
        )
        .omit_if_blank()
        .hint(
            "These apply even above this plan. Left empty, it may give any, which can only lower.",
        );
        let cap =
            |path, label| FormField::new(path, label, FieldKind::Number).placeholder("Unlimited");
        let caps = [
            cap("max_keys", "Keys"),
            cap("max_subscribers", "Subscribers"),
            cap("max_sites", "Sites").shown_if(request.policy.features.sites),
        ];

        let mut groups = Vec::new();
        if is_new {
            let name = FormField::required("name", "Name").placeholder("pro");
            groups.push(FieldGroup::untitled([name]));
        }
        groups.extend([
            FieldGroup::new("Limits for each key", limits("limits")),
            FieldGroup::new(
                "Limits for all of a workspace's keys together",
                limits("shared_limits"),
            ),
            FieldGroup::new("Limits of routes", named_limits)
                .hint("Each replaces the config's, as `minute=100, burst=20` or `unlimited`."),
            FieldGroup::new("Caps", caps),
            FieldGroup::new("Subscribers", [subscriber_plans]).collapsed(),
            FieldGroup::new("Counting", counting_fields()),
            FieldGroup::new("Prices", price_fields(request, stored.as_ref()))
                .hint("A change applies to the whole of each workspace's current billing period.")
                .collapsed(),
        ]);
        Ok(groups)
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Plan>> {
        request.call.plans(page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Plan> {
        request.call.plan(id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        let name = id.unwrap_or_default();
        let mut body = body.clone();
        // A meter whose three fields were all emptied has no price.
        if let Some(Value::Object(prices)) = body.get_mut("prices") {
            prices.retain(|_, terms| *terms != json!({}));
        }
        request.call.put_plan(name, Input::read(&body)).await?;
        Ok(())
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request.call.delete_plan(id).await
    }
}

fn render_price(terms: &Terms) -> Markup {
    let Some(currency) = &terms.currency else {
        return html! {};
    };
    let charges_for_use = !terms.prices.is_empty();
    html! {
        small {
            @if let Some(price) = &terms.base_price {
                (price) " " (currency) " a month" @if charges_for_use { ", plus use" }
            } @else if charges_for_use {
                "Priced by use, in " (currency)
            }
        }
    }
}

/// One for each limit of the config that a plan may set. A name that the plan has kept from an
/// earlier config gets one too, so that saving neither drops it unseen nor keeps it for good.
fn named_limit_fields(request: &PageRequest, stored: Option<&Plan>) -> Vec<FormField> {
    let catalog = &request.policy.limits;
    let field = |name: &str, inherited: &Limits| {
        FormField::named_limit("named_limits", name, LimitsLine::Replacement, inherited)
    };
    let mut fields: Vec<_> = catalog
        .settable()
        .map(|(name, limit)| field(name, &limit.limits))
        .collect();
    let Some(plan) = stored else {
        return fields;
    };
    for name in plan.terms.named_limits.keys() {
        if let Some(reason) = catalog.unsettable_reason(name) {
            fields.push(field(name, &Limits::default()).hint(format!("Ignored. {reason}")));
        }
    }
    fields
}

fn render_cap(cap: Option<u64>) -> Markup {
    match cap {
        Some(cap) => html! { (format_count(cap)) },
        None => muted("Unlimited"),
    }
}

fn counting_fields() -> [FormField; 3] {
    let algorithms = [
        SelectOption::new("fixed", "Fixed"),
        SelectOption::new("sliding", "Sliding: no burst across a boundary"),
    ];
    let modes = [
        SelectOption::new("enforce", "Refuse with 429"),
        SelectOption::new("shadow", "Count, and refuse nothing"),
    ];
    let refunds = [
        SelectOption::none("It counts"),
        SelectOption::new(json!(["5xx"]), "Give its cost back"),
    ];
    let fields = [
        FormField::select("algorithm", "Windows", algorithms),
        FormField::select("mode", "Over the limit", modes),
        FormField::select("refund", "A request that gets a 5xx", refunds),
    ];
    fields.map(|field| field.omit_if_blank().narrow())
}

/// Three for each meter of the config, and for any other that the plan still has a price for.
fn price_fields(request: &PageRequest, stored: Option<&Plan>) -> Vec<FormField> {
    let mut meters: Vec<&str> = request.policy.meters.names().collect();
    for meter in stored.into_iter().flat_map(|plan| plan.terms.prices.keys()) {
        if !meters.contains(&&**meter) {
            meters.push(meter);
        }
    }
    let mut fields = vec![
        FormField::new("currency", "Currency", FieldKind::Text)
            .placeholder("USD")
            .narrow(),
        FormField::new("base_price", "Base price", FieldKind::Text).narrow(),
    ];
    for meter in meters {
        let term = |name, label: String, kind| {
            FormField::map_entry("prices", meter, kind).property(name, label)
        };
        fields.extend([
            term("price", format!("Price of {meter}"), FieldKind::Text).on_new_line(),
            term("per", "For this many".into(), FieldKind::Number).placeholder("1"),
            term("included", "Free each month".into(), FieldKind::Number).placeholder("0"),
        ]);
    }
    fields.into_iter().map(FormField::omit_if_blank).collect()
}
