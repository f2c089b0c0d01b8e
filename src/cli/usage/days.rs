//! The reports with a row for each day: `usage daily` and `usage meters`.

use serde::Deserialize;
use serde_json::Value;

use super::{DaysArgs, print_csv};
use crate::cli::api_error::ApiError;
use crate::cli::client::{ApiClient, decode};
use crate::cli::error::CliError;
use crate::cli::output::Output;
use crate::cli::sparkline::sparkline;
use crate::cli::table::{self, TableColumn};

const DAY_COLUMNS: &[TableColumn] = &[
    ("DATE", "/date"),
    ("READS", "/read_count"),
    ("WRITES", "/write_count"),
    ("READ BYTES", "/read_bytes"),
    ("WRITE BYTES", "/write_bytes"),
    ("UNREPORTED", "/unreported"),
    ("READ REQUEST BYTES", "/read_request_bytes"),
];
const METER_COLUMNS: &[TableColumn] = &[
    ("DATE", "/date"),
    ("METER", "/meter"),
    ("QUANTITY", "/quantity"),
    ("ESTIMATED", "/estimated"),
];

#[derive(Deserialize)]
struct ReadWriteCounts {
    read_count: u64,
    write_count: u64,
}

pub fn show_daily(
    api: &ApiClient,
    out: Output,
    slug: &str,
    args: DaysArgs,
) -> Result<(), CliError> {
    show(api, slug, "daily", args, |report| {
        out.print_reply(report, || render_daily(report))
    })
}

pub fn show_meters(
    api: &ApiClient,
    out: Output,
    slug: &str,
    args: DaysArgs,
) -> Result<(), CliError> {
    show(api, slug, "meters", args, |report| {
        out.print_list("use of a meter", report, METER_COLUMNS)
    })
}

fn show(
    api: &ApiClient,
    slug: &str,
    report: &str,
    args: DaysArgs,
    print: impl FnOnce(&Value) -> Result<(), CliError>,
) -> Result<(), CliError> {
    let filters = args.filters.with_key_id(api, slug)?;
    let path = ["workspaces", slug, "usage", report];
    if args.format.csv {
        return print_csv(api, &path, &filters.to_query());
    }
    print(&api.get(&path, &filters.to_query())?)
}

fn render_daily(report: &Value) -> Result<String, ApiError> {
    let days: Vec<Value> = decode(&report["items"])?;
    let mut totals = Vec::new();
    for day in &days {
        let counts: ReadWriteCounts = decode(day)?;
        totals.push(counts.read_count + counts.write_count);
    }
    let table = table::render(&days, DAY_COLUMNS);
    Ok(format!("{table}\n\n{}", sparkline(&totals)))
}
