//! The filters above a log. Each is a query parameter, named as the REST API names it.

use maud::{Markup, html};
use serde_json::{Value, json};

use super::render_prose;
use crate::console::request::PageRequest;
use crate::model::form::FieldIssue;

pub enum FilterInput {
    /// With its placeholder.
    Text(&'static str),
    /// A day, unless a link has given a time.
    Date,
    /// Each value, and its label.
    Select(Vec<(String, String)>),
}

pub struct Filter {
    pub name: &'static str,
    pub label: &'static str,
    pub input: FilterInput,
}

impl Filter {
    pub fn text(name: &'static str, label: &'static str, placeholder: &'static str) -> Self {
        let input = FilterInput::Text(placeholder);
        Self { name, label, input }
    }

    pub fn select(
        name: &'static str,
        label: &'static str,
        options: impl IntoIterator<Item = (String, String)>,
    ) -> Self {
        let input = FilterInput::Select(options.into_iter().collect());
        Self { name, label, input }
    }

    pub fn dates() -> [Self; 2] {
        [("from", "From"), ("to", "To")].map(|(name, label)| Self {
            name,
            label,
            input: FilterInput::Date,
        })
    }

    fn render(&self, value: &str, issues: &[FieldIssue]) -> Markup {
        let id = format!("filter-{}", self.name);
        let has_issue = issues.iter().any(|issue| issue.path == self.name);
        let invalid = has_issue.then_some("true");
        html! {
            .field {
                label for=(id) { (self.label) }
                @match &self.input {
                    FilterInput::Text(placeholder) => {
                        input id=(id) type="text" name=(self.name) value=(value)
                            placeholder=(placeholder) aria-invalid=[invalid];
                    }
                    FilterInput::Date => {
                        input id=(id) type=(date_input_type(value)) name=(self.name) value=(value)
                            aria-invalid=[invalid];
                    }
                    FilterInput::Select(options) => {
                        select id=(id) name=(self.name) aria-invalid=[invalid] {
                            (render_options(options, value))
                        }
                    }
                }
            }
        }
    }
}

/// A browser empties a date field whose value is not a plain date.
fn date_input_type(value: &str) -> &'static str {
    let date = value.parse::<jiff::civil::Date>();
    if value.is_empty() || date.is_ok_and(|date| date.to_string() == value) {
        "date"
    } else {
        "text"
    }
}

fn render_options(options: &[(String, String)], chosen: &str) -> Markup {
    let is_listed = chosen.is_empty() || options.iter().any(|(value, _)| value == chosen);
    html! {
        option value="" { "Any" }
        @if !is_listed { option value=(chosen) selected { (chosen) } }
        @for (value, label) in options {
            option value=(value) selected[value == chosen] { (label) }
        }
    }
}

/// Those of these parameters that the URL sets, as an object of strings.
pub fn filter_values(request: &PageRequest, names: &[&str]) -> Value {
    let mut values = json!({});
    for name in names {
        let value = request.query.get(name).trim();
        if !value.is_empty() {
            values[*name] = value.into();
        }
    }
    values
}

/// The form, and under it what is wrong with its values.
pub fn filter_bar(request: &PageRequest, filters: &[Filter], issues: &[FieldIssue]) -> Markup {
    let value = |filter: &Filter| request.query.get(filter.name).trim();
    let can_clear = !issues.is_empty() || filters.iter().any(|filter| !value(filter).is_empty());
    let label = |issue: &FieldIssue| {
        let filter = filters.iter().find(|filter| filter.name == issue.path);
        filter.map_or(issue.path.clone(), |filter| filter.label.into())
    };
    html! {
        form.filters action=(request.path) aria-label="Filters" autocomplete="off" {
            @for filter in filters { (filter.render(value(filter), issues)) }
            .actions {
                button { "Filter" }
                @if can_clear { a href=(request.path) { "Clear" } }
            }
        }
        @for issue in issues {
            p.notice.bad role="alert" {
                strong { (label(issue)) ": " } (render_prose(&issue.reason))
            }
        }
    }
}
