//! Cards, tables, badges and the other components that pages share.

use std::fmt::Display;

use maud::{Markup, Render, html};

use super::format::{muted, truncate, url_encode};
use super::render_prose;
use crate::console::csrf::CSRF_FIELD;
use crate::console::request::PageRequest;
use crate::model::overview::SortOrder;

/// The field that the button of a [`confirmation`] sends.
pub const CONFIRMED_FIELD: &str = "_confirmed";
/// Every other query parameter filters or sorts a list, and so stays the same from page to page.
const ONE_PAGE_PARAMS: [&str; 2] = ["cursor", "done"];
const MAX_CODE_CHARS: usize = 130;

#[derive(Clone, Copy)]
pub enum StatusColor {
    Neutral,
    Success,
    Warning,
    Danger,
}

impl StatusColor {
    pub fn class(self) -> &'static str {
        match self {
            Self::Neutral => "plain",
            Self::Success => "good",
            Self::Warning => "warn",
            Self::Danger => "bad",
        }
    }
}

pub fn badge(color: StatusColor, text: impl Render) -> Markup {
    html! { span.badge.(color.class()) { (text) } }
}

pub fn card(title: &str, body: Markup) -> Markup {
    html! { section.card { h2 { (title) } (body) } }
}

/// A row of cards, each with a label and a large number.
pub fn stat_cards<const N: usize>(stats: [(&str, impl Render); N]) -> Markup {
    html! {
        dl.figures {
            @for (label, value) in stats {
                .card { dt { (label) } dd { (value) } }
            }
        }
    }
}

/// A heading that starts with `#` marks a column of numbers. On a phone, each row becomes a block
/// of labelled lines.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<Markup>>) -> Markup {
    let headings: Vec<_> = headings.iter().map(|heading| (*heading, None)).collect();
    sortable_table(&headings, rows)
}

/// Where a column's heading leads.
pub struct SortLink {
    pub url: String,
    /// Set if the rows are sorted by this column.
    pub current: Option<SortOrder>,
}

/// A [`table`] whose headings may be links. A row's cells beyond the headings are left out.
pub fn sortable_table(
    headings: &[(&str, Option<SortLink>)],
    rows: impl IntoIterator<Item = Vec<Markup>>,
) -> Markup {
    let class = |heading: &str| heading.starts_with('#').then_some("figure");
    let aria_sort = |link: &Option<SortLink>| match link.as_ref()?.current? {
        SortOrder::Ascending => Some("ascending"),
        SortOrder::Descending => Some("descending"),
    };
    html! {
        table {
            thead {
                tr {
                    @for (heading, link) in headings {
                        @let label = heading.trim_start_matches('#');
                        th scope="col" class=[class(heading)] aria-sort=[aria_sort(link)] {
                            @match link {
                                Some(link) => { a href=(link.url) { (label) } }
                                None => { (label) }
                            }
                        }
                    }
                }
            }
            tbody {
                @for row in rows {
                    tr {
                        @for (cell, (heading, _)) in row.into_iter().zip(headings) {
                            @let label = heading.trim_start_matches('#');
                            td class=[class(heading)] data-label=(label) { div { (cell) } }
                        }
                    }
                }
            }
        }
    }
}

pub fn definition_list<'a>(entries: impl IntoIterator<Item = (&'a str, Markup)>) -> Markup {
    html! {
        dl.facts {
            @for (label, value) in entries {
                dt { (label) }
                dd { (value) }
            }
        }
    }
}

/// The first `max_shown` entries as code, and a count of the rest.
pub fn code_list<T: Display>(entries: &[T], max_shown: usize, if_empty: &str) -> Markup {
    html! {
        @if entries.is_empty() { (muted(if_empty)) }
        @for entry in entries.iter().take(max_shown) {
            code.chip { (truncate(&entry.to_string(), MAX_CODE_CHARS)) } " "
        }
        @if entries.len() > max_shown {
            span.muted { "and " (entries.len() - max_shown) " more" }
        }
    }
}

/// Shown in place of a list that has nothing yet.
pub fn empty_state(title: &str, advice: &str, action: Markup) -> Markup {
    html! {
        .card.empty {
            h2 { (title) }
            p { (render_prose(advice)) }
            (action)
        }
    }
}

pub struct Tab {
    pub label: &'static str,
    pub url: String,
    pub is_current: bool,
}

pub fn tabs(tabs: impl IntoIterator<Item = Tab>) -> Markup {
    html! {
        nav.tabs aria-label="Views" {
            @for tab in tabs {
                a href=(tab.url) aria-current=[tab.is_current.then_some("page")] { (tab.label) }
            }
        }
    }
}

/// Links to the first and the next page of a list, with the same filters.
pub fn pager(request: &PageRequest, next_cursor: Option<&str>) -> Markup {
    if request.is_first_page() && next_cursor.is_none() {
        return html! {};
    }
    let filters: String = request
        .query
        .iter()
        .filter(|(name, _)| !ONE_PAGE_PARAMS.contains(name))
        .map(|(name, value)| format!("{}={}&", url_encode(name), url_encode(value)))
        .collect();
    let first_url = format!("{}?{filters}", request.path);
    html! {
        nav.pager aria-label="Pages" {
            @if !request.is_first_page() {
                a.button href=(first_url) { "First page" }
            }
            @if let Some(cursor) = next_cursor {
                a.button rel="next" href={ (first_url) "cursor=" (cursor) } { "Next page" }
            }
        }
    }
}

/// The hidden field that every form which is posted to a page must hold.
pub fn csrf_input(request: &PageRequest) -> Markup {
    html! { input type="hidden" name=(CSRF_FIELD) value=(request.session.csrf_token()); }
}

pub fn cancel_button(url: &str) -> Markup {
    html! { a.button href=(url) { "Cancel" } }
}

/// A form that says what will happen, and asks whether it should.
pub fn confirmation(
    request: &PageRequest,
    consequences: Markup,
    submit_label: &str,
    color: StatusColor,
    cancel: Markup,
) -> Markup {
    html! {
        form.card.sheet method="post" action=(request.path) {
            (csrf_input(request))
            section.group { (consequences) }
            .buttons {
                button.primary.(color.class()) name=(CONFIRMED_FIELD) value="yes" { (submit_label) }
                (cancel)
            }
        }
    }
}
