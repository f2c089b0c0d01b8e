//! All that the log has of one request, or why it has nothing.

use maud::{Markup, html};

use crate::console::pages::traffic::{status_color, status_label};
use crate::console::request::PageRequest;
use crate::console::view::{
    HtmlPage, badge, card, date, definition_list, format_count, muted, url_encode, with_query,
};
use crate::model::problem::RequestId;
use crate::model::time::{DAY, MINUTE};
use crate::model::usage::LoggedRequest;

/// An id whose time is further off than this is wholly random, and so not the gateway's.
const MAX_AGE: i64 = 3_650 * DAY;

pub fn request_url(row: &LoggedRequest) -> String {
    let LoggedRequest {
        workspace,
        instance,
        ..
    } = row;
    format!("/console/w/{workspace}/requests?instance={instance}")
}

/// `None` unless the caller may use `explain`, and the row's key is still there to explain.
pub fn explain_url(request: &PageRequest, row: &LoggedRequest) -> Option<String> {
    let key_id = row.key_id.as_deref()?;
    let may_explain = request.can_view_keys() && request.capabilities.can_write;
    let mut static_keys = request.policy.static_keys.values();
    let exists = row.key_name.is_some()
        || static_keys.any(|key| &*key.rules.id == key_id && key.workspace == row.workspace);
    if !may_explain || !exists {
        return None;
    }
    let params = [
        ("key_id", key_id),
        ("method", row.method.as_str()),
        ("path", row.path.as_deref().unwrap_or_default()),
        ("ip", row.ip_address.as_deref().unwrap_or_default()),
        ("site", row.site.as_deref().unwrap_or_default()),
    ];
    Some(with_query(&request.link("/explain"), params))
}

/// The status, and Keyward's code if it was Keyward that refused.
pub fn status_badge(row: &LoggedRequest) -> Markup {
    let status = row.status_code.to_string();
    html! {
        (badge(status_color(&status), status_label(&status)))
        @if let Some(code) = &row.refusal { " " code { (code) } }
    }
}

pub fn key_label(row: &LoggedRequest) -> Markup {
    match (&row.key_name, &row.key_id) {
        (Some(name), _) => html! { (name) },
        (None, Some(id)) => html! { code { (id) } },
        (None, None) => html! { (muted("Site ")) (row.site.as_deref().unwrap_or_default()) },
    }
}

pub fn render(request: &PageRequest, row: &LoggedRequest) -> HtmlPage {
    let body = html! {
        .row {
            (card("Request", render_request(request, row)))
            (card("Response", render_response(row)))
        }
    };
    let log = request.link("/requests");
    let actions = html! {
        @if let Some(id) = &row.key_id {
            a.button href=(with_query(&log, [("key_id", id.as_str())])) { "This key's requests" }
        }
        @if let Some(url) = explain_url(request, row) {
            a.button.primary href=(url) { "Explain" }
        }
    };
    HtmlPage::new(format!("{} {}", row.method, row.endpoint), body)
        .parent("Requests", log)
        .lead(status_badge(row))
        .actions(actions)
}

fn render_request(request: &PageRequest, row: &LoggedRequest) -> Markup {
    let code = |text: &Option<String>| match text {
        Some(text) => html! { code { (text) } },
        None => muted("Not recorded"),
    };
    let mut lines = vec![
        ("Instance", html! { code { (row.instance) } }),
        ("Time", html! { code { (row.occurred_at) } }),
        ("Path", code(&row.path)),
    ];
    if let Some(id) = &row.key_id {
        if let Some(name) = &row.key_name {
            let url = request.link(&format!("/keys/{}", url_encode(id)));
            let name = html! {
                @if request.can_view_keys() { a href=(url) { (name) } } @else { (name) }
            };
            lines.push(("Key", name));
        }
        lines.push(("Key id", html! { code { (id) } }));
    }
    if let Some(subscriber) = &row.subscriber {
        lines.push(("Subscriber", html! { (subscriber) }));
    }
    if let Some(site) = &row.site {
        lines.push(("Site", html! { (site) }));
    }
    lines.extend([
        ("Address", code(&row.ip_address)),
        ("User agent", code(&row.user_agent)),
        ("Size", html! { (format_count(row.request_bytes)) " bytes" }),
    ]);
    definition_list(lines)
}

fn render_response(row: &LoggedRequest) -> Markup {
    let took = html! { (format_count(row.response_time_ms)) " ms" };
    let size = html! { (format_count(row.response_bytes)) " bytes" };
    let mut lines = vec![
        ("Status", status_badge(row)),
        ("Took", took),
        ("Size", size),
    ];
    if let Some(rows) = row.rows_returned {
        lines.push(("Rows returned", html! { (format_count(rows)) }));
    }
    lines.extend([
        ("Billing outcome", html! { code { (row.billing_outcome) } }),
        (
            "Billable units",
            html! { (format_count(row.billable_units)) },
        ),
        ("Quota bucket", html! { code { (row.quota_bucket) } }),
    ]);
    if let Some(meter) = &row.meter {
        let quantity = html! {
            (format_count(row.quantity.unwrap_or(0))) " " (meter)
            @if row.estimated == Some(true) { ", estimated" }
        };
        lines.push(("Metered", quantity));
    }
    definition_list(lines)
}

/// The `instance` is not shown, since 32 hexadecimal digits may also be an imported key.
pub fn render_miss(request: &PageRequest, instance: RequestId) -> HtmlPage {
    let retention = request.call.log_retention();
    let at = instance.time();
    let age = request.now.0 - at.0;
    let is_from_gateway = (-DAY..MAX_AGE).contains(&age);
    let reasons = html! {
        @if !is_from_gateway {
            li {
                "It is not an id of the gateway's. It may be from an error of the REST API, \
                 which is only in Keyward's own log."
            }
        } @else if retention.is_off() {
            li { "The request log is turned off in the config." }
        } @else if !retention.keeps(at) {
            li { "The request log goes back only to " (date(retention.since)) "." }
        } @else {
            @if age < MINUTE { li { "It is very recent. Try again in a few seconds." } }
            li {
                "Its key was missing or unknown, or no route matched. Such a request belongs to \
                 no workspace, so it is only in Keyward's own log."
            }
            @if retention.percent < 100 {
                li { "It is not in the " (retention.percent) "% that the request log samples." }
            }
            li {
                "Its route has " code { "track_usage: false" } ", or its response has not ended."
            }
            @if !request.capabilities.is_root {
                li { "It belongs to a workspace whose usage you may not read." }
            }
        }
    };
    let body = html! {
        .card.padded.sheet {
            @if is_from_gateway {
                p { "By its id, the request was made at " time { (at) } ". Why it may be missing:" }
            }
            ul.consequences { (reasons) }
        }
    };
    HtmlPage::new("This instance is not in the request log", body)
}
