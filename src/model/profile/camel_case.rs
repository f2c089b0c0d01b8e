//! Translates a profile document that is written in camel case into snake case.

use serde_json::{Map, Value};

use crate::model::form::Issues;

const DOCUMENT_FIELDS: [(&str, &str); 7] = [
    ("visibilityByType", "visibility_by_type"),
    ("identityRedaction", "identity_redaction"),
    ("identityRedactionByType", "identity_redaction_by_type"),
    ("includeHostByType", "include_host_by_type"),
    ("overrides", "filters"),
    ("delaysSeconds", "delays_seconds"),
    ("delayUntilCompletedByType", "delay_until_completed_by_type"),
];
const FILTER_FIELDS: [(&str, &str); 6] = [
    ("allowEventKeys", "allow_event_keys"),
    ("denyEventKeys", "deny_event_keys"),
    ("allowEventCategories", "allow_event_categories"),
    ("denyEventCategories", "deny_event_categories"),
    ("allowEventValues", "allow_event_values"),
    ("denyEventValues", "deny_event_values"),
];
const OPTIONS: &str = "historicalOptions";
const DELAY_OPTION: &str = "delayTillMatchCompletedByType";

/// Only the document's own field names change. The API's types and fields stay as they are written.
pub fn to_snake_case(value: &Value, issues: &mut Issues) -> Value {
    let mut value = value.clone();
    let Some(document) = value.as_object_mut() else {
        return value;
    };
    rename_fields(document, &DOCUMENT_FIELDS, issues);
    if let Some(filters) = document.get_mut("filters").and_then(Value::as_object_mut) {
        issues.within("filters", |issues| {
            rename_fields(filters, &FILTER_FIELDS, issues)
        });
    }
    if let Some(options) = document.shift_remove(OPTIONS) {
        issues.within(OPTIONS, |issues| flatten_options(options, document, issues));
    }
    value
}

fn rename_fields(object: &mut Map<String, Value>, names: &[(&str, &str)], issues: &mut Issues) {
    for (camel, snake) in names {
        if let Some(value) = object.shift_remove(*camel) {
            insert_once(object, camel, snake, value, issues);
        }
    }
}

/// Moves the one field of `historicalOptions` up into the document.
fn flatten_options(options: Value, document: &mut Map<String, Value>, issues: &mut Issues) {
    let Value::Object(options) = options else {
        return issues.add("wrong_type", "Expected an object of named fields.");
    };
    for (name, value) in options {
        if name == DELAY_OPTION {
            insert_once(
                document,
                DELAY_OPTION,
                "delay_until_completed_by_type",
                value,
                issues,
            );
        } else {
            issues.unknown_field(&name, &[DELAY_OPTION], &[]);
        }
    }
}

/// Inserts the value under its snake-case name. Giving both spellings is an issue, since keeping
/// one would silently drop the other's restrictions.
fn insert_once(
    object: &mut Map<String, Value>,
    camel: &str,
    snake: &str,
    value: Value,
    issues: &mut Issues,
) {
    if object.insert(snake.into(), value).is_some() {
        issues.invalid(
            camel,
            format!("This is another spelling of `{snake}`. Give only one."),
        );
    }
}
