//! The markup of one field: its label, its control, its hint and its errors.

use maud::{Markup, html};
use serde_json::Value;

use super::field::{plain, words};
use super::{FieldKind, FormData, FormField};
use crate::console::view::{prose, truncate};
use crate::model::form::FieldIssue;

const MAX_ERRORS: usize = 8;

impl FormField {
    pub(super) fn control(&self, values: &FormData, issues: &[&FieldIssue]) -> Markup {
        let (id, name) = (self.id(), self.name());
        let (text, notes_id) = (values.get(&name), format!("{id}-notes"));
        let (invalid, example) = (
            (!issues.is_empty()).then_some("true"),
            Some(&self.example).filter(|text| !text.is_empty()),
        );
        let label = html! { label for=(id) { (self.label) } };
        let area = |text: &str, code: bool| {
            html! {
                textarea id=(id) name=(name) class=[code.then_some("code")] rows=(text.lines().count().clamp(2, 12)) placeholder=[example]
                    spellcheck=[code.then_some("false")] aria-describedby=(notes_id) aria-invalid=[invalid] { (text) }
            }
        };
        let control = match &self.kind {
            FieldKind::Text | FieldKind::Secret | FieldKind::Number => {
                let secret = matches!(self.kind, FieldKind::Secret);
                html! { (label) input id=(id) name=(name) type=(if secret { "password" } else { "text" }) value=[(!secret).then_some(text)]
                inputmode=[matches!(self.kind, FieldKind::Number).then_some("numeric")] placeholder=[example]
                aria-describedby=(notes_id) aria-invalid=[invalid]; }
            }
            FieldKind::TextArea => html! { (label) (area(text, false)) },
            FieldKind::Pairs | FieldKind::Grants | FieldKind::Json => {
                html! { (label) (area(text, true)) }
            }
            FieldKind::Checkbox => html! {
                label.option { input id=(id) type="checkbox" name=(name) checked[!text.is_empty()] aria-describedby=(notes_id); (self.label) }
            },
            FieldKind::Select(choices) => html! {
                (label)
                select id=(id) name=(name) aria-describedby=(notes_id) aria-invalid=[invalid] {
                    @for choice in choices {
                        @let value = plain(&choice.value);
                        option value=(value) selected[value == text] { (choice.label) }
                    }
                    // Or saving would change it unasked.
                    @if !text.is_empty() && !choices.iter().any(|choice| plain(&choice.value) == text) { option value=(text) selected { (text) } }
                }
            },
            FieldKind::Radios(choices) => html! {
                fieldset.segments id=(id) aria-describedby=(notes_id) {
                    legend { (self.label) }
                    @for choice in choices {
                        @let value = plain(&choice.value);
                        label.option { input type="radio" name=(name) value=(value) checked[value == text]; (choice.label) }
                    }
                }
            },
            FieldKind::List(groups) => {
                let held: Vec<&str> = values.all(&name).flat_map(words).collect();
                let offered = |entry: &&str| {
                    groups
                        .iter()
                        .flat_map(|(_, entries)| entries)
                        .any(|own| own == entry)
                };
                let rest: Vec<&str> = held
                    .iter()
                    .copied()
                    .filter(|entry| !offered(entry))
                    .collect();
                html! {
                    @if groups.is_empty() { (label) } @else {
                        p.label { (self.label) }
                        .picks { @for (title, entries) in groups { fieldset {
                            legend { (title) }
                            @for entry in entries {
                                label.option { input type="checkbox" name=(name) value=(entry) checked[held.contains(&&**entry)]; code { (entry) } }
                            }
                        } } }
                        label for=(id) { "Other " (self.label.to_lowercase()) }
                    }
                    (area(&rest.join("\n"), true))
                }
            }
        };
        html! {
            .field.narrow[self.narrow] {
                (control)
                div id=(notes_id) {
                    @for issue in issues.iter().take(MAX_ERRORS) { p.error { (self.complaint(values, issue)) } }
                    @if issues.len() > MAX_ERRORS { p.error { "And " (issues.len() - MAX_ERRORS) " more." } }
                    @if !self.hint.is_empty() { p.hint { (prose(&self.hint)) } }
                }
            }
        }
    }

    /// Names the entry that is wrong, where the field has several.
    fn complaint(&self, values: &FormData, issue: &FieldIssue) -> Markup {
        let name = self.name();
        if let (FieldKind::Json, Err(error)) =
            (&self.kind, serde_json::from_str::<Value>(values.get(&name)))
        {
            return html! { "This is not JSON: " (error) "." };
        }
        let inner = issue
            .path
            .strip_prefix(&name)
            .unwrap_or_default()
            .trim_start_matches('.');
        let index = inner
            .strip_prefix('[')
            .and_then(|rest| rest.split_once(']')?.0.parse::<usize>().ok());
        let entry = match (&self.kind, index) {
            (FieldKind::Grants, Some(index)) => values
                .get(&name)
                .lines()
                .filter(|line| !line.trim().is_empty())
                .nth(index),
            (_, Some(index)) => values.all(&name).flat_map(words).nth(index),
            (_, None) => Some(inner).filter(|inner| !inner.is_empty()),
        };
        html! { @if let Some(entry) = entry { code { (truncate(entry, 60)) } " " } (prose(&issue.reason)) }
    }
}
