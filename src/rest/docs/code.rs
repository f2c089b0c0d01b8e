//! The panels that show an example.

use maud::{Markup, html};
use serde_json::Value;

pub fn code_panel(title: &str, code: Markup) -> Markup {
    html! {
        figure.code {
            // The script shows the button.
            figcaption { span { (title) } button.copy type="button" hidden { "Copy" } }
            pre tabindex="0" { code { (code) } }
        }
    }
}

/// Indented, and with a class on each name and value for its colour.
pub fn render_json(value: &Value) -> Markup {
    render_indented(value, "\n")
}

fn render_indented(value: &Value, line_break: &str) -> Markup {
    let inner_break = format!("{line_break}  ");
    html! {
        @match value {
            Value::Object(fields) if !fields.is_empty() => {
                "{"
                @for (index, (name, field)) in fields.iter().enumerate() {
                    @if index > 0 { "," }
                    (inner_break) span.key { (Value::from(name.as_str()).to_string()) } ": "
                    (render_indented(field, &inner_break))
                }
                (line_break) "}"
            }
            Value::Array(items) if !items.is_empty() => {
                "["
                @for (index, item) in items.iter().enumerate() {
                    @if index > 0 { "," }
                    (inner_break) (render_indented(item, &inner_break))
                }
                (line_break) "]"
            }
            Value::Object(_) | Value::Array(_) => { (value.to_string()) }
            Value::String(_) => { span.string { (value.to_string()) } }
            _ => { span.literal { (value.to_string()) } }
        }
    }
}
