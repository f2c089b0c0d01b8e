//! `keyward usage`.

use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::Value;

use super::api_error::ApiError;
use super::client::{ApiClient, decode, given_params};
use super::error::CliError;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::statement;
use super::table::{self, TableColumn};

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
const BILLING_COLUMNS: &[TableColumn] = &[
    ("WORKSPACE", "/workspace"),
    ("BILLED TO", "/billed_to"),
    ("BUCKET", "/quota_bucket"),
    ("OUTCOME", "/billing_outcome"),
    ("REQUESTS", "/requests"),
    ("UNITS", "/billable_units"),
];

const REQUEST_COLUMNS: &[TableColumn] = &[
    ("TIME", "/occurred_at"),
    ("INSTANCE", "/instance"),
    ("KEY", "/key_id"),
    ("METHOD", "/method"),
    ("PATH", "/path"),
    ("STATUS", "/status_code"),
    ("REFUSAL", "/refusal"),
    ("MS", "/response_time_ms"),
];

#[derive(Args)]
pub struct UsageCommand {
    /// Without one, a summary
    #[command(subcommand)]
    report: Option<UsageReportKind>,
    /// One key, in place of the whole workspace
    #[arg(long, global = true, value_name = "ID")]
    key: Option<String>,
    /// One site, in place of the whole workspace. For the summary only
    #[arg(long, value_name = "ID", conflicts_with = "key")]
    site: Option<String>,
    /// The first day, such as 2027-03-01
    #[arg(long, global = true, value_name = "DATE")]
    from: Option<String>,
    /// The last day [default: today]
    #[arg(long, global = true, value_name = "DATE")]
    to: Option<String>,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum UsageReportKind {
    /// Reads, writes, bytes and unreported requests for each day
    Daily,
    /// Each day's use of each meter
    Meters,
    /// A month's billable units
    Billing(PeriodArgs),
    /// What is owed for a month, at the plan's prices
    Statement(PeriodArgs),
    /// The latest requests, newest first. --from and --to also take a time
    Requests(RequestFilters),
}

#[derive(Args)]
struct PeriodArgs {
    /// The month in which the period begins, such as 2027-03 [default: the period under way]
    #[arg(long)]
    month: Option<String>,
    /// Every workspace, deleted ones too
    #[arg(long)]
    all: bool,
}

#[derive(Args)]
struct RequestFilters {
    /// The id that a refusal or a response's header gave
    #[arg(long, value_name = "ID")]
    instance: Option<String>,
    /// Only those with this HTTP status
    #[arg(long)]
    status: Option<String>,
    /// Only those that Keyward refused with this code
    #[arg(long, value_name = "CODE")]
    refusal: Option<String>,
    /// How many, up to 500 [default: 100]
    #[arg(long)]
    limit: Option<String>,
}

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
    next_cursor: Option<String>,
}

#[derive(Deserialize)]
struct TimeBucket {
    requests: u64,
}

/// Any report of rows.
#[derive(Deserialize)]
struct ItemsReply {
    items: Vec<Value>,
}

#[derive(Deserialize)]
struct ReadWriteCounts {
    read_count: u64,
    write_count: u64,
}

impl UsageCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        match &self.report {
            None => {
                let reply = self.fetch_summary(&api)?;
                out.print_reply(&reply, || Ok(render_summary(&decode(&reply)?)))
            }
            Some(UsageReportKind::Daily) => {
                let path = ["workspaces", self.workspace.slug()?, "usage", "daily"];
                let reply = api.get(&path, &self.filters())?;
                out.print_reply(&reply, || render_daily(&decode(&reply)?))
            }
            Some(UsageReportKind::Meters) => {
                let path = ["workspaces", self.workspace.slug()?, "usage", "meters"];
                let report: ItemsReply = decode(&api.get(&path, &self.filters())?)?;
                out.print_list("use of a meter", &report.items, METER_COLUMNS)
            }
            Some(UsageReportKind::Statement(PeriodArgs { month, all })) => {
                let mut query = self.filters();
                query.extend(given_params(&[("month", month)]));
                if *all {
                    let report: ItemsReply = decode(&api.get(&["usage", "statements"], &query)?)?;
                    return out.print_list("statements", &report.items, statement::COLUMNS);
                }
                let reply = api.get(
                    &["workspaces", self.workspace.slug()?, "usage", "statement"],
                    &query,
                )?;
                out.print_reply(&reply, || Ok(statement::render(&reply)))
            }
            Some(UsageReportKind::Billing(PeriodArgs { month, all })) => {
                let path = if *all {
                    vec!["usage", "billing"]
                } else {
                    vec!["workspaces", self.workspace.slug()?, "usage", "billing"]
                };
                let mut query = self.filters();
                query.extend(given_params(&[("month", month)]));
                let bill: ItemsReply = decode(&api.get(&path, &query)?)?;
                let mut columns = BILLING_COLUMNS.to_vec();
                if bill
                    .items
                    .iter()
                    .any(|item| item.get("period_end").is_some())
                {
                    columns.extend([("FROM", "/period_start"), ("UNTIL", "/period_end")]);
                }
                out.print_list("billable requests", &bill.items, &columns)
            }
            Some(UsageReportKind::Requests(filters)) => {
                let path = ["workspaces", self.workspace.slug()?, "requests"];
                let mut query = self.filters();
                query.extend(given_params(&[
                    ("instance", &filters.instance),
                    ("status", &filters.status),
                    ("refusal", &filters.refusal),
                    ("limit", &filters.limit),
                ]));
                let page: ItemsReply = decode(&api.get(&path, &query)?)?;
                out.print_list("requests", &page.items, REQUEST_COLUMNS)
            }
        }
    }

    fn fetch_summary(&self, api: &ApiClient) -> Result<Value, CliError> {
        let mut path = vec!["workspaces", self.workspace.slug()?];
        if let Some(id) = &self.key {
            path.extend(["keys", id]);
        }
        if let Some(id) = &self.site {
            path.extend(["sites", id]);
        }
        path.push("usage");
        let range = given_params(&[("from", &self.from), ("to", &self.to)]);
        api.get(&path, &range)
    }

    /// All that were given. The API refuses one that a report cannot be narrowed by, which is
    /// better than ignoring it.
    fn filters(&self) -> Vec<(&str, &str)> {
        given_params(&[
            ("from", &self.from),
            ("to", &self.to),
            ("key_id", &self.key),
            ("site", &self.site),
        ])
    }
}

fn render_summary(summary: &SummaryReply) -> String {
    let chart = |buckets: &[TimeBucket]| {
        let requests: Vec<u64> = buckets.iter().map(|bucket| bucket.requests).collect();
        sparkline(&requests)
    };
    let mut sections = vec![
        table::render_fields(&summary.statistics),
        table::align([
            vec!["hourly".into(), chart(&summary.hourly)],
            vec!["daily".into(), chart(&summary.daily)],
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
    if summary.next_cursor.is_some() {
        sections.push("Only the newest keys are shown. Name another with --key.".into());
    }
    sections.join("\n\n")
}

fn render_daily(report: &ItemsReply) -> Result<String, ApiError> {
    let mut totals = Vec::new();
    for day in &report.items {
        let counts: ReadWriteCounts = decode(day)?;
        totals.push(counts.read_count + counts.write_count);
    }
    let table = table::render(&report.items, DAY_COLUMNS);
    Ok(format!("{table}\n\n{}", sparkline(&totals)))
}

/// Zero is a dot, so that it cannot be taken for a small number.
fn sparkline(series: &[u64]) -> String {
    const BARS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let peak = series.iter().copied().max().unwrap_or(0);
    let bars: String = series
        .iter()
        .map(|value| BARS[(value * 8).div_ceil(peak.max(1)) as usize])
        .collect();
    format!("{bars}  peak {peak}")
}
