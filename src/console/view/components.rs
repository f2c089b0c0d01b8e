//! Cards, tables, badges and the like.

use std::fmt::Display;

use maud::{Markup, Render, html};

use super::{prose, url_encode};
use crate::console::request::{CSRF_FIELD, PageRequest};

#[derive(Clone, Copy)]
pub enum StatusColor {
    Neutral,
    Success,
    Warning,
    Danger,
}

impl StatusColor {
    pub fn class(self) -> &'static str {
        ["plain", "good", "warn", "bad"][self as usize]
    }
}

pub fn badge(color: StatusColor, text: impl Render) -> Markup {
    html! { span.badge.(color.class()) { (text) } }
}

pub fn card(title: &str, body: Markup) -> Markup {
    html! { section.card { h2 { (title) } (body) } }
}

/// A column whose name starts with `#` holds figures. On a phone, each row becomes a block of labelled lines.
pub fn table(columns: &[&str], rows: impl IntoIterator<Item = Vec<Markup>>) -> Markup {
    let figures = |column: &str| column.starts_with('#').then_some("figure");
    html! {
        table {
            thead { tr { @for column in columns { th scope="col" class=[figures(column)] { (column.trim_start_matches('#')) } } } }
            tbody { @for row in rows { tr { @for (cell, column) in row.into_iter().zip(columns) {
                td class=[figures(column)] data-label=(column.trim_start_matches('#')) { div { (cell) } }
            } } } }
        }
    }
}

pub fn definition_list<'a>(facts: impl IntoIterator<Item = (&'a str, Markup)>) -> Markup {
    html! { dl.facts { @for (name, value) in facts { dt { (name) } dd { (value) } } } }
}

/// The first `most` of a list of names.
pub fn code_list<T: Display>(entries: &[T], most: usize, otherwise: &str) -> Markup {
    html! {
        @if entries.is_empty() { span.muted { (otherwise) } }
        @for entry in entries.iter().take(most) { code.chip { (super::truncate(&entry.to_string(), 130)) } " " }
        @if entries.len() > most { span.muted { "and " (entries.len() - most) " more" } }
    }
}

/// What stands in for a list that has nothing yet.
pub fn empty_state(title: &str, advice: &str, action: Markup) -> Markup {
    html! { .card.empty { h2 { (title) } p { (prose(advice)) } (action) } }
}

/// Each is a label, an address, and whether it is the page at hand.
pub fn tabs<'a>(tabs: impl IntoIterator<Item = (&'a str, String, bool)>) -> Markup {
    html! { nav.tabs aria-label="Views" { @for (label, address, current) in tabs {
        a href=(address) aria-current=[current.then_some("page")] { (label) }
    } } }
}

/// Links to the first and the next page, which keep the rest of the query.
pub fn pager(request: &PageRequest, next: Option<&str>) -> Markup {
    let kept = request
        .query
        .iter()
        .filter(|(name, _)| ["q", "show", "subscriber"].contains(name));
    let query: String = kept
        .map(|(name, value)| format!("{name}={}&", url_encode(value)))
        .collect();
    let (first, onward) = (
        format!("{}?{query}", request.path),
        !request.query.get("cursor").is_empty(),
    );
    html! { @if onward || next.is_some() { nav.pager aria-label="Pages" {
        @if onward { a.button href=(first) { "First page" } }
        @if let Some(cursor) = next { a.button rel="next" href={ (first) "cursor=" (cursor) } { "Next page" } }
    } } }
}

/// Says what will happen, and asks whether it should.
pub fn confirmation(
    request: &PageRequest,
    consequences: Markup,
    verb: &str,
    color: StatusColor,
    cancel: Markup,
) -> Markup {
    html! {
        form.card.sheet method="post" action=(request.path) {
            input type="hidden" name=(CSRF_FIELD) value=(request.csrf_token());
            section.group { (consequences) }
            .buttons { button.primary.(color.class()) name="_confirmed" value="yes" { (verb) } (cancel) }
        }
    }
}
