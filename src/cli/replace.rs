//! What the `set` commands share: they replace a whole resource, and say what that took away.

use reqwest::StatusCode;
use serde_json::{Value, json};

use super::body::RequestBody;
use super::client::ApiClient;
use super::differences::{Difference, differences};
use super::error::CliError;
use super::output::print_stderr;
use super::table::format_cell;

/// Creates or replaces the resource. `advice` follows the list of what it lost, if it lost anything.
pub fn replace(
    api: &ApiClient,
    path: &[&str],
    body: &RequestBody,
    advice: &str,
) -> Result<Value, CliError> {
    let before = match api.get(path, &[]) {
        Err(error) if error.is_refusal(StatusCode::NOT_FOUND) => Value::Null,
        reply => reply?,
    };
    let after = api.put(path, body)?;

    let given = json!(body);
    let losses: Vec<String> = differences(&before, &after)
        .iter()
        .filter_map(|difference| describe_loss(difference, &given))
        .collect();
    for loss in &losses {
        print_stderr(&format!("warning: {loss}"));
    }
    if !losses.is_empty() {
        print_stderr(advice);
    }
    Ok(after)
}

/// `None` for a value that is new, or that the user gave.
fn describe_loss(difference: &Difference<'_>, given: &Value) -> Option<String> {
    let Difference {
        path,
        before,
        after,
    } = difference;
    let name = path.join(".");
    // A plan's warnings follow from the rest of it.
    if before.is_null() || name == "warnings" {
        return None;
    }
    if after.is_null() {
        return Some(format!("removed {name} (was {})", format_cell(before)));
    }
    if let (Value::Array(old), Value::Array(new)) = (before, after) {
        let lost: Vec<Value> = old
            .iter()
            .filter(|item| !new.contains(item))
            .cloned()
            .collect();
        if lost.is_empty() {
            return None;
        }
        return Some(format!(
            "removed from {name}: {}",
            format_cell(&lost.into())
        ));
    }
    let was_given = !path
        .iter()
        .fold(given, |value, name| &value[name])
        .is_null();
    if was_given {
        return None;
    }
    let now = format_cell(after);
    Some(format!(
        "reset {name} to {now} (was {})",
        format_cell(before)
    ))
}
