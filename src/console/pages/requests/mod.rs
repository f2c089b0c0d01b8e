//! The request log of a workspace, or of every workspace in reach.

mod detail;
mod filters;

use std::sync::Arc;

use maud::{Markup, html};

use self::detail::{explain_url, key_label, status_badge};
pub use self::detail::{render_miss, request_url};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, date, empty_state, filter_bar, format_count, pager, table, truncate, with_query,
};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::page::Page;
use crate::model::problem::Code;
use crate::model::time::Timestamp;
use crate::model::usage::{LogRetention, LoggedRequest, RequestQuery};

const TITLE: &str = "Requests";
/// The page of one request has it whole.
const MAX_PATH_CHARS: usize = 80;

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = filters::to_api_query(&request);
    let call = &request.call;
    let found = match &request.access {
        Some(_) => {
            let query = request.list_query(query);
            call.requests(request.slug(), query).await
        }
        None => call.every_request(request.list_query(query)).await,
    };
    let found = match found {
        Ok(found) => found,
        Err(problem) if problem.code == Code::ValidationFailed => {
            let filters = filters::offered(&request, &[]).await?;
            let body = filter_bar(&request, &filters, &problem.field_issues);
            return Ok(HtmlPage::new(TITLE, body)
                .with_problem(Some(problem))
                .into());
        }
        Err(problem) => return Err(problem),
    };

    let given = Input::<RequestQuery>::read(&filters::to_api_query(&request)).form;
    if let Some(instance) = given.instance {
        return Ok(match found.items.first() {
            Some(row) if request.access.is_none() => PageResponse::Redirect(request_url(row)),
            Some(row) => detail::render(&request, row).into(),
            None => render_miss(&request, instance).into(),
        });
    }
    let retention = call.log_retention();
    if retention.is_off() && found.items.is_empty() {
        let advice = "Totals and bills are kept all the same. To keep each request too, set \
            `usage.raw_retention_days` and `usage.raw_sample_percent` above 0 in the config.";
        let body = empty_state("The request log is off", advice, html! {});
        return Ok(HtmlPage::new(TITLE, body).into());
    }

    let filters = filters::offered(&request, &found.items).await?;
    let body = html! {
        (filter_bar(&request, &filters, &[]))
        (render_shortfall(retention, given.from.map(|from| from.first)))
        (render_rows(&request, &found))
        (pager(&request, found.next_cursor.as_deref()))
    };
    let lead = html! {
        "Requests with a known key or site, newest first, since " (date(retention.since))
        ". Times are in UTC."
    };
    Ok(HtmlPage::new(TITLE, body).lead(lead).into())
}

/// Says why the log has fewer rows than the charts count, if it does.
fn render_shortfall(retention: LogRetention, from: Option<Timestamp>) -> Markup {
    let starts_earlier = from.is_some_and(|from| from < retention.since);
    let is_sampled = retention.percent < 100;
    html! {
        @if starts_earlier || is_sampled {
            p.notice.warn {
                "The charts count more requests than are listed here."
                @if starts_earlier {
                    " The log goes back only to " (date(retention.since)) "."
                }
                @if is_sampled { " It keeps a sample of " (retention.percent) "%." }
            }
        }
    }
}

fn render_rows(request: &PageRequest, found: &Page<LoggedRequest>) -> Markup {
    if found.items.is_empty() && found.next_cursor.is_some() {
        let advice = "This filter reads through the log one part at a time. \
            Go to the next page for older requests, or add a key, a status or dates.";
        return empty_state("None in this part of the log", advice, html! {});
    }
    if found.items.is_empty() {
        let advice = "A request shows here within seconds. \
            One with an unknown key belongs to no workspace, and is only in Keyward's own log.";
        return empty_state("No requests found", advice, html! {});
    }
    let headings = match &request.access {
        Some(_) => ["Time", "Status", "Request", "Key", "#Took", ""],
        None => ["Time", "Status", "Request", "Key", "#Took", "Workspace"],
    };
    let rows = found.items.iter().map(|row| render_row(request, row));
    html! { .card.log { (table(&headings, rows)) } }
}

fn render_row(request: &PageRequest, row: &LoggedRequest) -> Vec<Markup> {
    let at = row.occurred_at;
    let clock: String = at.to_string().chars().skip(11).take(8).collect();
    let time = html! {
        a href=(request_url(row)) {
            time datetime=(at) title=(at) { (at.date().strftime("%-d %b")) ", " (clock) }
        }
    };
    let path = row.path.as_deref().unwrap_or(&row.endpoint);
    let line = format!("{} {path}", row.method);
    let caller = html! {
        (key_label(row))
        small { (row.ip_address.as_deref().unwrap_or_default()) }
    };
    let last = if request.access.is_some() {
        html! { @if let Some(url) = explain_url(request, row) { a.tight href=(url) { "Explain" } } }
    } else {
        // The same filters, in that workspace.
        let params = request.query.iter().filter(|(name, _)| *name != "cursor");
        let url = with_query(&format!("/console/w/{}/requests", row.workspace), params);
        html! { a href=(url) { (row.workspace) } }
    };
    vec![
        time,
        status_badge(row),
        html! { code { (truncate(&line, MAX_PATH_CHARS)) } },
        caller,
        html! { (format_count(row.response_time_ms)) " ms" },
        last,
    ]
}
