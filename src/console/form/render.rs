//! The markup of a whole form, with the summary of its errors.

use maud::{Markup, html};

use super::field::FormField;
use super::{FINGERPRINT_FIELD, FieldGroup, Form, PREVIEW_FIELD, Preview};
use crate::console::form_data::FormData;
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, cancel_button, csrf_input, render_prose};
use crate::manage::Result;
use crate::model::form::FieldIssue;
use crate::model::problem::{Code, Problem};

/// How many errors that belong to no field the summary lists.
const MAX_UNMATCHED_ISSUES: usize = 10;

impl Form {
    /// Puts the form at the top of the page. It holds what was posted, if anything was.
    pub fn show(&self, request: &PageRequest, page: HtmlPage) -> PageResponse {
        // Nothing has been checked, so the form still dates from when it was first opened.
        let fingerprint = match &request.posted {
            Some(values) => values.get(FINGERPRINT_FIELD).to_owned(),
            None => self.fingerprint(),
        };
        page.prepend(self.render(request, &[], &fingerprint)).into()
    }

    /// Shows the form again, with what was posted and what was wrong with it. A form that has been
    /// submitted already is not offered again: its problem is returned.
    pub fn show_error(
        &self,
        request: &PageRequest,
        page: HtmlPage,
        problem: Problem,
    ) -> Result<PageResponse> {
        if problem.code == Code::AlreadySubmitted {
            return Err(problem);
        }
        let body = html! {
            (self.render_error_summary(&problem))
            (self.render(request, &problem.field_issues, &self.fingerprint()))
        };
        Ok(page.prepend(body).with_problem(Some(problem)).into())
    }

    fn render_error_summary(&self, problem: &Problem) -> Markup {
        let issues = &problem.field_issues;
        let invalid_fields = self.fields().filter(|field| has_issue(field, issues));
        let unmatched_issues = issues
            .iter()
            .filter(|issue| !self.fields().any(|field| field.covers(&issue.path)))
            .take(MAX_UNMATCHED_ISSUES);
        html! {
            .notice.bad role="alert" tabindex="-1" autofocus {
                @if issues.is_empty() {
                    p { (render_prose(&problem.reason)) }
                } @else {
                    p { strong { "Please correct these:" } }
                }
                ul {
                    @for field in invalid_fields {
                        li { a href={ "#" (field.id()) } { (field.label) } }
                    }
                    @for issue in unmatched_issues {
                        li { code { (issue.path) } " " (render_prose(&issue.reason)) }
                    }
                }
            }
        }
    }

    fn render(&self, request: &PageRequest, issues: &[FieldIssue], fingerprint: &str) -> Markup {
        let values = request.posted.as_ref().unwrap_or(&self.initial);
        html! {
            form.card.sheet method="post" action=(request.path) autocomplete="off" novalidate {
                (csrf_input(request))
                input type="hidden" name=(FINGERPRINT_FIELD) value=(fingerprint);
                @for group in self.groups.iter().filter(|group| !group.fields.is_empty()) {
                    (render_group(group, values, issues))
                }
                .buttons {
                    button.primary.bad[self.destructive] { (self.submit_label) }
                    @if let Some(url) = &self.cancel_url { (cancel_button(url)) }
                }
                // It comes last, since Enter presses the form's first button.
                @if let Some(preview) = &self.preview { (render_preview(preview)) }
            }
        }
    }
}

fn render_preview(preview: &Preview) -> Markup {
    html! {
        aside.preview {
            div {
                h2 { (preview.title) }
                .stack #preview aria-live="polite" { (preview.content) }
                button #update-preview name=(PREVIEW_FIELD) value="yes" { "Update" }
            }
        }
    }
}

fn render_group(group: &FieldGroup, values: &FormData, issues: &[FieldIssue]) -> Markup {
    let content = html! {
        @if !group.hint.is_empty() { p.hint { (render_prose(&group.hint)) } }
        .fields {
            @for field in &group.fields {
                @if field.starts_line { .line-break {} }
                (field.render(values, issues))
            }
        }
    };
    let needs_showing = |field: &FormField| has_issue(field, issues) || field.is_set(values);
    html! {
        @if group.collapsed {
            details.group open[group.fields.iter().any(needs_showing)] {
                summary { (group.title) }
                (content)
            }
        } @else {
            section.group {
                @if !group.title.is_empty() { h2 { (group.title) } }
                (content)
            }
        }
    }
}

fn has_issue(field: &FormField, issues: &[FieldIssue]) -> bool {
    issues.iter().any(|issue| field.covers(&issue.path))
}
