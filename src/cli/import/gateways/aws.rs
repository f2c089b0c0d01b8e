//! Reads AWS API Gateway's answers about keys, and says what a key's usage plans leave behind.

use csv::StringRecord;

use super::exported_key::{ExportedKey, hide_secret};
use super::node::Node;
use crate::cli::import::cells::{normalize_heading, trim_cell};
use crate::cli::import::remarks::Level;
use crate::cli::import::rows::ParsedRows;

/// Of a page from the CLI, of one from the REST API, and of a single key.
pub const TELLING_FIELDS: [&str; 4] = ["items", "item", "createdDate", "stageKeys"];
const KEY_FIELDS: [&str; 11] = [
    "id",
    "type",
    "value",
    "name",
    "description",
    "customerId",
    "enabled",
    "createdDate",
    "lastUpdatedDate",
    "stageKeys",
    "tags",
];
const PLAN_ADVICE: &str = "Set limits with --limit at a key's first import or in the \
    workspace's plan, and keep keys to their routes with permissions.";

pub fn read(documents: &[&Node], rows: &mut ParsedRows) {
    let keys: Vec<&Node> = documents.iter().flat_map(|page| keys_in(page)).collect();
    if let Some(first) = keys.first()
        && keys.iter().all(|key| key.get("value").is_null())
    {
        let reason = "No key has its `value`. \
            Export them with `aws apigateway get-api-keys --include-values`.";
        return rows.line_error(first.line, reason);
    }
    for key in keys {
        read_key(key, rows);
    }
    let Some(last) = documents.last() else {
        return;
    };
    for cursor in [last.get("NextToken"), last.get("position")] {
        if !cursor.is_null() {
            let text = "More pages follow this one, and their keys are not in the file.";
            rows.remark(Level::Note, cursor.line, text);
        }
    }
}

fn keys_in(document: &Node) -> &[Node] {
    let list = ["items", "item"]
        .into_iter()
        .find(|name| document.has(name));
    list.map_or(document, |name| document.get(name)).items()
}

fn read_key(node: &Node, rows: &mut ParsedRows) {
    let Some(secret) = node.get("value").text() else {
        // Its id is not shown, since the id of an old key is its value.
        return rows.field_error(node.line, "value", "This key has none.");
    };
    let text_of = |field| {
        let text = node
            .get(field)
            .text()
            .filter(|text| !text.trim().is_empty());
        text.map(|text| hide_secret(text, secret))
    };
    let name = text_of("name").or_else(|| text_of("id"));
    let mut key = ExportedKey::new(name.as_deref().unwrap_or("unnamed"));
    if let Some(description) = text_of("description") {
        key.set_description(&description);
    }
    if let Some(customer) = text_of("customerId") {
        *key.entry("metadata", "customer_id") = customer.into();
    }
    match node.get("enabled").text() {
        Some(enabled) => key.set("enabled", enabled),
        None => key.warn(
            "The file does not say whether this key is enabled, so it is taken to be. \
             `get-api-keys` says.",
        ),
    }
    key.warn(format!(
        "The key's usage plans are not in this file, so their throttle, quota and stages are not \
         carried over, and a key that was in no plan starts to work. {PLAN_ADVICE}"
    ));
    if !node.get("tags").items().is_empty() {
        key.note("Tags are not carried over.");
    }
    key.warn_of_other_fields(node, &KEY_FIELDS);
    key.add(node.line, secret, rows);
}

/// Without `usageplanIds`, AWS's CSV is a plain list. All that hints at it is a header of only
/// AWS's columns, with its capital in `Name`, so this is no more than a note.
pub fn note_if_likely(header: &StringRecord, line: usize, rows: &mut ParsedRows) {
    let mut headings = header.iter().map(trim_cell);
    let is_capitalized = headings.clone().any(|heading| heading == "Name");
    let is_of_aws = |heading| {
        matches!(
            &*normalize_heading(heading),
            "name" | "key" | "description" | "enabled"
        )
    };
    if is_capitalized && headings.all(is_of_aws) {
        let text = format!(
            "If this file is for AWS API Gateway, the throttles, quotas and stages of its usage \
             plans are not carried over. {PLAN_ADVICE}"
        );
        rows.remark(Level::Note, line, text);
    }
}

/// Applies two rules of AWS's CSV: the list of plans may be in single quotes, and an empty
/// `Enabled` is true.
pub fn complete_row(
    header: &StringRecord,
    row: &StringRecord,
    plans_column: usize,
) -> StringRecord {
    let mut cells: Vec<String> = row.iter().map(|cell| trim_cell(cell).into()).collect();
    let from_plans = cells.get(plans_column..).unwrap_or_default();
    if from_plans
        .first()
        .is_some_and(|cell| cell.starts_with('\''))
        && let Some(more) = from_plans.iter().position(|cell| cell.ends_with('\''))
    {
        let plans = from_plans[..=more].join(",");
        cells.splice(plans_column..=plans_column + more, [plans]);
    }
    for (heading, cell) in header.iter().zip(&mut cells) {
        if cell.is_empty() && normalize_heading(heading) == "enabled" {
            *cell = "true".into();
        }
    }
    cells.into()
}

/// The warning for a row of AWS's CSV. `plans` is the text under `usageplanIds`.
pub fn usage_plan_warning(plans: &str) -> String {
    let ids: Vec<&str> = plans
        .split([',', '\'', '"', ' '])
        .filter(|id| !id.is_empty())
        .collect();
    if ids.is_empty() {
        return "This key is in no usage plan, so AWS refused it, and here it works.".into();
    }
    // An id has six characters. Anything much longer may be a key in the wrong column.
    let names = if ids.iter().all(|id| id.len() < 16) {
        format!(" `{}`", ids.join("`, `"))
    } else {
        String::new()
    };
    format!(
        "The throttle, quota and stages of the usage plan{names} are not carried over. \
         {PLAN_ADVICE}"
    )
}
