//! Writes a JSON value as YAML for people to read and edit.
//!
//! The emitters of the YAML crates put every value on a line of its own. A config with a thousand
//! routes is readable only with one line for each.

use serde_json::{Map, Value};

use super::escape::printable_json;

const MAX_WIDTH: usize = 100;
const INDENT: &str = "  ";
/// What YAML 1.1 or 1.2 reads as something other than text, in any case.
const KEYWORDS: [&str; 9] = ["true", "false", "null", "yes", "no", "on", "off", "y", "n"];

/// Renders an object as a document. What is nested at least `inline_from` deep goes on one line if
/// it fits there, and an item of a list always does.
pub fn render_document(fields: &Map<String, Value>, inline_from: usize) -> String {
    let mut text = String::new();
    write_fields(&mut text, fields, 0, inline_from);
    text
}

fn write_fields(text: &mut String, fields: &Map<String, Value>, depth: usize, inline_from: usize) {
    let indent = INDENT.repeat(depth);
    for (name, value) in fields {
        let label = format!("{indent}{}:", render_text(name));
        let one_line = format!("{label} {}\n", render_inline(value));
        let needs_block = depth < inline_from || one_line.len() > MAX_WIDTH;
        match value {
            Value::Object(inner) if needs_block && !inner.is_empty() => {
                *text += &format!("{label}\n");
                write_fields(text, inner, depth + 1, inline_from);
            }
            Value::Array(items) if needs_block && items.iter().any(Value::is_object) => {
                *text += &format!("{label}\n");
                for item in items {
                    *text += &format!("{indent}{INDENT}- {}\n", render_inline(item));
                }
            }
            _ => *text += &one_line,
        }
    }
}

pub fn render_inline(value: &Value) -> String {
    match value {
        Value::String(text) => render_text(text),
        Value::Array(items) => {
            let items: Vec<String> = items.iter().map(render_inline).collect();
            format!("[{}]", items.join(", "))
        }
        Value::Object(fields) => {
            let render = |(name, value): (&String, &Value)| {
                format!("{}: {}", render_text(name), render_inline(value))
            };
            let fields: Vec<String> = fields.iter().map(render).collect();
            format!("{{{}}}", fields.join(", "))
        }
        other => other.to_string(),
    }
}

/// Leaves the quotes out only where no parser could read the text as anything else.
fn render_text(text: &str) -> String {
    let is_plain = text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '/')
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "_-./".contains(c))
        && !KEYWORDS.contains(&text.to_ascii_lowercase().as_str());
    if is_plain {
        return text.into();
    }
    // A JSON string is a YAML one, but for these characters.
    printable_json(&text.into())
        .replace('\u{feff}', "\\ufeff")
        .replace('\u{fffe}', "\\ufffe")
        .replace('\u{ffff}', "\\uffff")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use serde_json::json;

    use super::*;
    use crate::config::YamlTree;

    #[test]
    fn text_that_yaml_would_read_as_something_else_is_quoted() {
        let value = json!(["NO", "null", "1e3", "2030-01-01", "a: b", "*", "", "plain"]);
        assert_eq!(
            render_inline(&value),
            r#"["NO", "null", "1e3", "2030-01-01", "a: b", "*", "", plain]"#
        );
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn any_text_is_read_back_as_it_was(name in "(?s).{0,20}", text in "(?s).{0,60}") {
            let value = json!({"top": {name.clone(): [{name: text}]}});
            let document = render_document(value.as_object().unwrap(), 1);
            prop_assert_eq!(YamlTree::parse(&document).unwrap().value, value);
        }
    }
}
