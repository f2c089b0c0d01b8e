//! The summary of a workspace's, a key's or a site's usage.

use serde::Deserialize;
use serde_json::Value;

use super::UsageFilters;
use crate::cli::client::{ApiClient, decode, given_params};
use crate::cli::error::CliError;
use crate::cli::output::Output;
use crate::cli::paging::PageArgs;
use crate::cli::sparkline::{TimeBucket, sparkline_of_requests};
use crate::cli::table::{self, TableColumn};

const ENDPOINT_COLUMNS: &[TableColumn] = &[
    ("ENDPOINT", "/endpoint"),
    ("REQUESTS", "/requests"),
    ("FAILED", "/failure_count"),
    ("AVG MS", "/avg_response_ms"),
];
const ADDRESS_COLUMNS: &[TableColumn] = &[
    ("ADDRESS", "/ip"),
    ("REQUESTS", "/count"),
    ("LAST SEEN", "/last_seen"),
];
const KEY_COLUMNS: &[TableColumn] = &[
    ("KEY", "/name"),
    ("PREFIX", "/prefix"),
    ("STATUS", "/status"),
    ("REQUESTS", "/requests"),
    ("LAST 24H", "/last_24h"),
    ("LAST USED", "/last_used_at"),
];

#[derive(Deserialize)]
struct SummaryReply {
    statistics: Value,
    status_codes: Value,
    hourly: Vec<TimeBucket>,
    daily: Vec<TimeBucket>,
    endpoints: Vec<Value>,
    top_ips: Vec<Value>,
    /// Only a whole workspace's summary lists keys.
    #[serde(default)]
    keys: Vec<Value>,
}

pub fn show(
    api: &ApiClient,
    out: Output,
    slug: &str,
    filters: &UsageFilters,
    site: Option<&str>,
    keys: &PageArgs,
) -> Result<(), CliError> {
    let range = given_params(&[("from", &filters.from), ("to", &filters.to)]);
    let reply = if let Some(id) = &filters.key {
        api.get(&["workspaces", slug, "keys", id, "usage"], &range)?
    } else if let Some(id) = site {
        api.get(&["workspaces", slug, "sites", id, "usage"], &range)?
    } else {
        keys.fetch_list_in("keys", api, &["workspaces", slug, "usage"], &range)?
    };
    out.print_reply(&reply, || Ok(render_summary(&decode(&reply)?)))?;
    out.print_more_follow(&reply);
    Ok(())
}

fn render_summary(summary: &SummaryReply) -> String {
    let mut sections = vec![
        table::render_fields(&summary.statistics),
        table::align([
            vec!["hourly".into(), sparkline_of_requests(&summary.hourly)],
            vec!["daily".into(), sparkline_of_requests(&summary.daily)],
            vec!["statuses".into(), table::format_cell(&summary.status_codes)],
        ]),
    ];
    for (rows, columns) in [
        (&summary.endpoints, ENDPOINT_COLUMNS),
        (&summary.top_ips, ADDRESS_COLUMNS),
        (&summary.keys, KEY_COLUMNS),
    ] {
        if !rows.is_empty() {
            sections.push(table::render(rows, columns));
        }
    }
    sections.join("\n\n")
}
