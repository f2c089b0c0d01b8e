//! The filters of the request log.

use serde_json::{Value, json};

use crate::console::request::PageRequest;
use crate::console::view::{Filter, filter_values};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::problem::Code;
use crate::model::usage::LoggedRequest;

/// The platform's log refuses the last three, as the REST API does.
const PARAMS: [&str; 9] = [
    "instance", "key_id", "status", "refusal", "from", "to", "failed", "endpoint", "ip",
];

pub fn to_api_query(request: &PageRequest) -> Value {
    let mut query = filter_values(request, &PARAMS);
    // A number and a boolean. Text that is neither stays, for the operation to report.
    for name in ["status", "failed"] {
        if let Ok(value) = request.query.get(name).parse::<Value>() {
            query[name] = value;
        }
    }
    query
}

pub async fn offered(request: &PageRequest, rows: &[LoggedRequest]) -> Result<Vec<Filter>> {
    let mut filters = vec![
        Filter::select("key_id", "Key", key_options(request, rows).await?),
        Filter::text("status", "Status", "403"),
        Filter::select("refusal", "Refusal", refusal_options()),
    ];
    if request.access.is_some() {
        let outcomes = [("true", "Failed"), ("false", "Succeeded")];
        let outcomes = outcomes.map(|(value, label)| (value.into(), label.into()));
        filters.extend([
            Filter::select("failed", "Outcome", outcomes),
            Filter::text("endpoint", "Endpoint", "/orders/{id}"),
            Filter::text("ip", "Address", "203.0.113.7"),
        ]);
    }
    filters.extend(Filter::dates());
    Ok(filters)
}

/// Leaves out the codes that no row can have: conflicts, which are the REST API's, and refusals
/// that come before a key is known.
fn refusal_options() -> Vec<(String, String)> {
    let before_any_key = [Code::AmbiguousPath, Code::KeyMissing, Code::RouteNotMapped];
    let mut options: Vec<_> = Code::ALL
        .iter()
        .filter(|code| code.status() != 409 && !before_any_key.contains(code))
        .map(|code| (code.as_str().to_owned(), code.as_str().to_owned()))
        .collect();
    options.sort();
    options
}

/// The workspace's newest keys if the caller may list them, and those of these rows.
async fn key_options(
    request: &PageRequest,
    rows: &[LoggedRequest],
) -> Result<Vec<(String, String)>> {
    let mut options: Vec<(String, String)> = Vec::new();
    if request.can_view_keys() {
        let query = Input::read(&json!({}));
        for key in request.call.keys(request.slug(), query).await?.items {
            options.push((
                key.id.to_string(),
                format!("{} ({}…)", key.name, key.prefix),
            ));
        }
    }
    for row in rows {
        if let Some(id) = &row.key_id
            && !options.iter().any(|(listed, _)| listed == id)
        {
            options.push((id.clone(), row.key_name.as_ref().unwrap_or(id).clone()));
        }
    }
    options.sort_by_cached_key(|(_, label)| label.to_lowercase());
    Ok(options)
}
