//! A workspace's balances, their ledger, and the forms that change them.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::keys::{find_key, key_url};
use crate::console::form::{FieldGroup, FieldKind, Form, FormField, SelectOption};
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, StatusColor, Tab, badge, cancel_button, confirmation, date, empty_state,
    format_count, pager, table, tabs, url_encode,
};
use crate::manage::Result;
use crate::model::credits::{CreditBalance, Holder};
use crate::model::form::Input;
use crate::model::problem::Problem;

const TITLE: &str = "Credits";
const PURPOSE: &str = "A workspace, a subscriber or a key with a balance is prepaid. Its requests get 402 once that is used up.";
const MAX_GRANTS_SHOWN: usize = 3;

fn can_grant(request: &PageRequest) -> bool {
    request.capabilities.can_write
        && request
            .access
            .as_ref()
            .is_some_and(|access| access.settings)
}

/// `content` is `None` for a list with nothing in it.
fn list_page(
    request: &PageRequest,
    content: Option<Markup>,
    next_cursor: Option<&str>,
) -> PageResponse {
    let grant_button = html! {
        @if can_grant(request) { a.button.primary href=(request.link("/credits/grant")) { "Grant credits" } }
    };
    let views =
        [("Balances", "/credits"), ("Ledger", "/credits/ledger")].map(|(label, suffix)| Tab {
            label,
            url: request.link(suffix),
            is_current: request.path == request.link(suffix),
        });
    let body = html! {
        (tabs(views))
        @if let Some(content) = content {
            .card { (content) }
        } @else {
            (empty_state("Nobody is prepaid", "The first grant makes a balance.", html! {}))
        }
        (pager(request, next_cursor))
    };
    HtmlPage::new(TITLE, body)
        .lead(html! { (PURPOSE) })
        .actions(grant_button)
        .into()
}

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    let found = request
        .call
        .credits(request.slug(), request.list_query(json!({})))
        .await?;
    let mut rows = Vec::new();
    for balance in &found.items {
        rows.push(vec![
            render_holder(&request, &balance.holder).await,
            html! { code { (balance.meter) } small { @if balance.locked { "paid for" } @else { "a ration" } } },
            render_grants(&request, balance),
            html! { strong { (format_amount(balance.balance)) } },
            render_remove_link(&request, balance),
        ]);
    }
    let content =
        (!rows.is_empty()).then(|| table(&["Holder", "Meter", "Grants", "#Balance", "#"], rows));
    Ok(list_page(&request, content, found.next_cursor.as_deref()))
}

pub async fn ledger(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = request.list_query(json!({"limit": 25}));
    let found = request.call.credit_ledger(request.slug(), query).await?;
    let mut rows = Vec::new();
    for entry in &found.items {
        rows.push(vec![
            date(entry.at),
            render_holder(&request, &entry.holder).await,
            html! { code { (entry.meter) } },
            html! { (entry.r#type) @if let Some(note) = &entry.note { small { (note) } } },
            html! { (format_amount(entry.amount)) },
        ]);
    }
    let content =
        (!rows.is_empty()).then(|| table(&["Date", "Holder", "Meter", "Entry", "#Amount"], rows));
    Ok(list_page(&request, content, found.next_cursor.as_deref()))
}

fn format_amount(amount: i64) -> String {
    let sign = if amount < 0 { "−" } else { "" };
    format!("{sign}{}", format_count(amount.unsigned_abs()))
}

async fn render_holder(request: &PageRequest, holder: &Holder) -> Markup {
    match holder {
        Holder::Workspace => html! { "The workspace" },
        Holder::Subscriber(id) => html! { (id) small { "subscriber" } },
        Holder::Key(id) => match find_key(request, id).await {
            Some(key) => html! { a href=(key_url(request, &key)) { (key.name) } small { "key" } },
            None => html! { code { (id) } small { "key" } },
        },
    }
}

fn can_change(request: &PageRequest, balance: &CreditBalance) -> bool {
    can_grant(request) && (request.capabilities.is_root || !balance.locked)
}

fn render_grants(request: &PageRequest, balance: &CreditBalance) -> Markup {
    let grants = &balance.grants;
    html! {
        @if grants.is_empty() { (badge(StatusColor::Danger, "Used up")) }
        @for grant in grants.iter().take(MAX_GRANTS_SHOWN) {
            div {
                (format_count(grant.remaining)) " of " (format_count(grant.amount))
                @if let Some(refill) = grant.refill { ", refilled each " (refill) }
                @if let Some(end) = grant.expires_at { ", until " (date(end)) }
                @if can_change(request, balance) {
                    " " a href=(request.link(&format!("/credits/grants/{}/end", grant.id))) { "End" }
                }
            }
        }
        @if grants.len() > MAX_GRANTS_SHOWN { span.muted { "and " (grants.len() - MAX_GRANTS_SHOWN) " more" } }
    }
}

fn render_remove_link(request: &PageRequest, balance: &CreditBalance) -> Markup {
    if !can_change(request, balance) {
        return html! {};
    }
    let holder = balance.holder.to_string();
    let url = request.link(&format!(
        "/credits/{}/{}/remove",
        balance.meter,
        url_encode(&holder)
    ));
    html! { a href=(url) aria-label={ "Remove the " (balance.meter) " balance of " (holder) } { "Remove" } }
}

fn grant_fields(request: &PageRequest) -> Vec<FieldGroup> {
    let text = |path, label| FormField::new(path, label, FieldKind::Text).omit_if_blank();
    let meters = request
        .call
        .meter_names()
        .into_iter()
        .map(SelectOption::literal);
    let amount = [
        FormField::new("amount", "Amount", FieldKind::Number)
            .hint("A negative one corrects the balance."),
        FormField::select("meter", "Meter", meters)
            .omit_if_blank()
            .narrow(),
        text("note", "Note"),
    ];
    let holder = [
        text("key_id", "Key id").narrow(),
        text("subscriber", "Subscriber").narrow(),
    ];
    let holder_hint = if request.capabilities.is_root {
        "Give one, or neither for the workspace's own balance."
    } else {
        "Give one of the two."
    };
    let refills = [
        SelectOption::none("Never"),
        SelectOption::new("day", "Each day"),
        SelectOption::new("month", "Each month"),
    ];
    let lifetime = [
        FormField::select("refill", "Returns to its amount", refills).narrow(),
        text("expires_at", "Expires")
            .placeholder("2030-01-01T00:00:00Z")
            .narrow(),
    ];
    vec![
        FieldGroup::untitled(amount),
        FieldGroup::new("Holder", holder).hint(holder_hint),
        FieldGroup::new("Refill and expiry", lifetime).collapsed(),
    ]
}

pub async fn grant(request: Arc<PageRequest>) -> Result<PageResponse> {
    require_permission(can_grant(&request))?;
    let list_url = request.link("/credits");
    let form = Form::new(grant_fields(&request), &json!({}), "Grant credits").cancel_to(&list_url);
    let page = HtmlPage::titled("Grant credits")
        .lead(html! { (PURPOSE) })
        .parent(TITLE, list_url.clone());
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    let mut body = form.post_body(values);
    // A form that is sent twice is refused by its submission id.
    body["idempotency_key"] = uuid::Uuid::now_v7().to_string().into();
    match request
        .call
        .grant_credits(request.slug(), Input::read(&body))
        .await
    {
        Ok(_) => Ok(PageResponse::Redirect(format!("{list_url}?done=saved"))),
        Err(problem) => form.show_error(&request, page, problem),
    }
}

pub async fn end_grant(request: Arc<PageRequest>) -> Result<PageResponse> {
    require_permission(can_grant(&request))?;
    let list_url = request.link("/credits");
    if request.posted.is_some() {
        request
            .call
            .end_grant(request.slug(), request.path_param("id"))
            .await?;
        return Ok(PageResponse::Redirect(format!("{list_url}?done=saved")));
    }
    let consequences = html! { p { "What is left of it is lost, and it is not refilled again. The other grants stay." } };
    let body = confirmation(
        &request,
        consequences,
        "End grant",
        StatusColor::Danger,
        cancel_button(&list_url),
    );
    Ok(HtmlPage::new("End this grant?", body)
        .parent(TITLE, list_url)
        .into())
}

pub async fn remove(request: Arc<PageRequest>) -> Result<PageResponse> {
    require_permission(can_grant(&request))?;
    let meter = request.path_param("meter");
    let holder: Holder = request
        .path_param("holder")
        .parse()
        .map_err(|_| Problem::not_found())?;
    let list_url = request.link("/credits");
    if request.posted.is_some() {
        let name = match &holder {
            Holder::Workspace => json!({"meter": meter}),
            Holder::Subscriber(id) => json!({"meter": meter, "subscriber": id}),
            Holder::Key(id) => json!({"meter": meter, "key_id": id}),
        };
        request
            .call
            .remove_credits(request.slug(), Input::read(&name))
            .await?;
        return Ok(PageResponse::Redirect(format!("{list_url}?done=deleted")));
    }
    let consequences = html! {
        p {
            "What is left of the " code { (meter) } " balance of " code { (holder) } " is lost, and any debt is forgiven. "
            "Its requests are then no longer prepaid, and pass without credits."
        }
    };
    let body = confirmation(
        &request,
        consequences,
        "Remove balance",
        StatusColor::Danger,
        cancel_button(&list_url),
    );
    Ok(HtmlPage::new("Remove this balance?", body)
        .parent(TITLE, list_url)
        .into())
}
