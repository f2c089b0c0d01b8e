//! `keyward plans edit`: turns flags into the changes that they name, and no others.

use clap::Args;
use serde_json::{Map, Value};

use super::terms::PlanArgs;
use crate::cli::client::ApiClient;
use crate::cli::error::{CliError, UsageError};
use crate::model::limits::LimitEntry;

const FIELDS: [&str; 13] = [
    "limits",
    "shared_limits",
    "named_limits",
    "max_keys",
    "max_subscribers",
    "max_sites",
    "subscriber_plans",
    "algorithm",
    "mode",
    "refund",
    "currency",
    "base_price",
    "prices",
];

#[derive(Args)]
#[command(
    after_help = "A plan's figures for a named limit replace all of the config's. So the first time \
                  that you give --named-limit for a name, give every window that it should have."
)]
pub struct EditPlanArgs {
    name: String,
    #[command(flatten)]
    terms: PlanArgs,
    /// Remove a field, such as max_keys or limits, or one entry of it: limits.minute,
    /// shared_limits.month, named_limits.search, named_limits.search:minute or prices.tokens
    #[arg(long, value_name = "FIELD", value_delimiter = ',', value_parser = parse_cleared)]
    clear: Vec<FieldPath>,
}

/// A field, and the names that lead to one entry within it.
type FieldPath = Vec<String>;

fn parse_cleared(text: &str) -> Result<FieldPath, String> {
    let window = |text: &str| text.parse::<LimitEntry>().map(|entry| entry.to_string());
    // The name of a limit or a meter may hold dots too, so only the first one separates.
    match text.split_once('.') {
        None if FIELDS.contains(&text) => Ok(vec![text.into()]),
        Some((field @ ("limits" | "shared_limits"), entry)) => {
            Ok(vec![field.into(), window(entry)?])
        }
        Some((field @ "named_limits", entry)) => match entry.split_once(':') {
            Some((name, entry)) => Ok(vec![field.into(), name.into(), window(entry)?]),
            None => Ok(vec![field.into(), entry.into()]),
        },
        Some((field @ "prices", meter)) => Ok(vec![field.into(), meter.into()]),
        _ => Err(format!(
            "Expected an entry such as limits.minute or prices.tokens, or one of {}.",
            FIELDS.join(", ")
        )),
    }
}

impl EditPlanArgs {
    /// Returns the plan as edited.
    pub fn run(self, api: &ApiClient) -> Result<Value, CliError> {
        let changes = with_removals(self.terms.into_body().into_fields(), &self.clear)?;
        let path = ["plans", &self.name];
        // A misspelt name would otherwise leave a limit or a price in force, and say nothing.
        if self.clear.iter().any(|cleared| cleared.len() > 1) {
            let plan = api.get(&path, &[])?;
            let is_absent = |cleared: &&FieldPath| cleared.len() > 1 && !holds(&plan, cleared);
            if let Some(absent) = self.clear.iter().find(is_absent) {
                return Err(CliError::NothingToClear(absent.join(".")));
            }
        }
        api.patch(&path, &changes)
    }
}

fn holds(plan: &Value, path: &[String]) -> bool {
    !path.iter().fold(plan, |value, name| &value[name]).is_null()
}

/// Adds a null for each thing that is cleared.
fn with_removals(
    mut changes: Map<String, Value>,
    cleared: &[FieldPath],
) -> Result<Map<String, Value>, UsageError> {
    let given = Value::from(changes.clone());
    for path in cleared {
        if holds(&given, path) {
            return Err(UsageError::SetAndCleared(path.join(".")));
        }
        insert_null(&mut changes, path);
    }
    if changes.is_empty() {
        return Err(UsageError::NothingToChange);
    }
    Ok(changes)
}

fn insert_null(fields: &mut Map<String, Value>, path: &[String]) {
    match path {
        [] => {}
        [name] => {
            fields.insert(name.clone(), Value::Null);
        }
        [name, rest @ ..] => {
            // What is not an object here is cleared as a whole already.
            if let Value::Object(inner) = fields.entry(name).or_insert_with(|| Map::new().into()) {
                insert_null(inner, rest);
            }
        }
    }
}
