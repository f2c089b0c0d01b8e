//! The markup of one field: its label, its control, its hint and its errors.

use maud::{Markup, html};
use serde_json::Value;

use super::field::{CheckboxGroup, FieldKind, FormField, SelectOption};
use super::text::{non_blank_lines, split_list};
use crate::console::form_data::FormData;
use crate::console::view::{render_prose, truncate};
use crate::model::form::FieldIssue;

const MAX_ERRORS: usize = 8;
const MAX_ENTRY_CHARS: usize = 60;

impl FormField {
    /// Of the form's issues, it shows those that are about this field.
    pub(super) fn render(&self, values: &FormData, form_issues: &[FieldIssue]) -> Markup {
        let issues: Vec<&FieldIssue> = form_issues
            .iter()
            .filter(|issue| self.covers(&issue.path))
            .collect();
        let control = FormControl::new(self, values, !issues.is_empty());
        html! {
            .field.narrow[self.narrow] {
                (control.render())
                div id=(control.notes_id) {
                    @for issue in issues.iter().take(MAX_ERRORS) {
                        p.error { (self.render_issue(values, issue)) }
                    }
                    @if issues.len() > MAX_ERRORS {
                        p.error { "And " (issues.len() - MAX_ERRORS) " more." }
                    }
                    @if !self.hint.is_empty() && !self.has_checkboxes() { p.hint { (render_prose(&self.hint)) } }
                }
            }
        }
    }

    /// Its hint is then about the other entries, and is folded away with them.
    fn has_checkboxes(&self) -> bool {
        matches!(&self.kind, FieldKind::List(groups) if !groups.is_empty())
    }

    fn render_issue(&self, values: &FormData, issue: &FieldIssue) -> Markup {
        if matches!(self.kind, FieldKind::Json)
            && let Err(error) = serde_json::from_str::<Value>(values.get(&self.name()))
        {
            return html! { "This is not JSON: " (error) "." };
        }
        html! {
            @if let Some(entry) = self.invalid_entry(values, issue) {
                code { (truncate(entry, MAX_ENTRY_CHARS)) } " "
            }
            (render_prose(&issue.reason))
        }
    }

    /// Where the field has several entries, the one that is wrong: its text for a path such as
    /// `permissions[2]`, and its name for one such as `metadata.app`.
    fn invalid_entry<'a>(&self, values: &'a FormData, issue: &'a FieldIssue) -> Option<&'a str> {
        let name = self.name();
        let subpath = issue.path.strip_prefix(&name)?.trim_start_matches('.');
        if subpath.is_empty() {
            return None;
        }
        let Some(index) = leading_index(subpath) else {
            return Some(subpath);
        };
        match self.kind {
            FieldKind::Grants => non_blank_lines(values.get(&name)).nth(index),
            _ => values.all(&name).flat_map(split_list).nth(index),
        }
    }
}

/// The 2 of `[2].sites`.
fn leading_index(path: &str) -> Option<usize> {
    let (index, _) = path.strip_prefix('[')?.split_once(']')?;
    index.parse().ok()
}

/// A field's label and input, with the attributes that every kind of input shares.
struct FormControl<'a> {
    field: &'a FormField,
    values: &'a FormData,
    id: String,
    name: String,
    /// The id of the element that holds the errors and the hint.
    notes_id: String,
    aria_invalid: Option<&'static str>,
}

impl<'a> FormControl<'a> {
    fn new(field: &'a FormField, values: &'a FormData, is_invalid: bool) -> Self {
        Self {
            field,
            values,
            id: field.id(),
            name: field.name(),
            notes_id: format!("{}-notes", field.id()),
            aria_invalid: is_invalid.then_some("true"),
        }
    }

    fn text(&self) -> &str {
        self.values.get(&self.name)
    }

    fn render(&self) -> Markup {
        match &self.field.kind {
            FieldKind::Text | FieldKind::Secret | FieldKind::Number | FieldKind::Limits(_) => {
                self.input()
            }
            FieldKind::TextArea | FieldKind::Pairs | FieldKind::Grants | FieldKind::Json => {
                html! { (self.label()) (self.textarea(self.text())) }
            }
            FieldKind::Checkbox => self.checkbox(),
            FieldKind::Select(options) => self.select(options),
            FieldKind::Radios(options) => self.radios(options),
            FieldKind::List(groups) => self.list(groups),
        }
    }

    fn label(&self) -> Markup {
        html! { label for=(self.id) { (self.field.label) } }
    }

    fn input(&self) -> Markup {
        let (input_type, value) = match self.field.kind {
            // A secret is never sent back to the browser.
            FieldKind::Secret => ("password", None),
            _ => ("text", Some(self.text())),
        };
        let is_number = matches!(self.field.kind, FieldKind::Number);
        html! {
            (self.label())
            input id=(self.id) name=(self.name) type=(input_type) value=[value]
                inputmode=[is_number.then_some("numeric")]
                placeholder=[self.field.placeholder_attribute()]
                aria-describedby=(self.notes_id) aria-invalid=[self.aria_invalid];
        }
    }

    fn textarea(&self, text: &str) -> Markup {
        let is_code = !matches!(self.field.kind, FieldKind::TextArea);
        html! {
            textarea id=(self.id) name=(self.name) class=[is_code.then_some("code")]
                rows=(text.lines().count().clamp(2, 12))
                placeholder=[self.field.placeholder_attribute()]
                spellcheck=[is_code.then_some("false")]
                aria-describedby=(self.notes_id) aria-invalid=[self.aria_invalid]
            {
                (text)
            }
        }
    }

    fn checkbox(&self) -> Markup {
        html! {
            label.option {
                input id=(self.id) type="checkbox" name=(self.name)
                    checked[!self.text().is_empty()] aria-describedby=(self.notes_id);
                (self.field.label)
            }
        }
    }

    fn select(&self, options: &[SelectOption]) -> Markup {
        let current = self.text();
        let is_listed = options.iter().any(|option| option.text() == current);
        html! {
            (self.label())
            select id=(self.id) name=(self.name)
                aria-describedby=(self.notes_id) aria-invalid=[self.aria_invalid]
            {
                @for option in options {
                    @let value = option.text();
                    option value=(value) selected[value == current] { (option.label) }
                }
                // Without an option for the current value, saving would change it unasked.
                @if !current.is_empty() && !is_listed {
                    option value=(current) selected { (current) }
                }
            }
        }
    }

    fn radios(&self, options: &[SelectOption]) -> Markup {
        html! {
            fieldset.segments id=(self.id) aria-describedby=(self.notes_id) {
                legend { (self.field.label) }
                @for option in options {
                    @let value = option.text();
                    label.option {
                        input type="radio" name=(self.name) value=(value)
                            checked[value == self.text()];
                        (option.label)
                    }
                }
            }
        }
    }

    /// A checkbox for each usual entry, and a text area for all others. They share one name.
    fn list(&self, groups: &[CheckboxGroup]) -> Markup {
        let current: Vec<&str> = self.values.all(&self.name).flat_map(split_list).collect();
        let others: Vec<&str> = current
            .iter()
            .copied()
            .filter(|entry| !groups.iter().any(|group| group.contains(entry)))
            .collect();
        let textarea = self.textarea(&others.join("\n"));
        if groups.is_empty() {
            return html! { (self.label()) (textarea) };
        }
        html! {
            p.label { (self.field.label) }
            .picks role="group" aria-label=(self.field.label) {
                @for group in groups { (self.checkbox_group(group, &current)) }
            }
            details.others open[!others.is_empty() || self.aria_invalid.is_some()] {
                summary { "Other " (self.field.label.to_lowercase()) }
                label.hint for=(self.id) { (render_prose(&self.field.hint)) }
                (textarea)
            }
        }
    }

    fn checkbox_group(&self, group: &CheckboxGroup, checked: &[&str]) -> Markup {
        html! {
            fieldset {
                legend { (group.title) }
                @for entry in &group.entries {
                    label.option {
                        input type="checkbox" name=(self.name) value=(entry)
                            checked[checked.contains(&entry.as_str())];
                        code { (entry) }
                    }
                }
            }
        }
    }
}
