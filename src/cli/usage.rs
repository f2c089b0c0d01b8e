//! `keyward usage`.

use clap::{Args, Subcommand};
use serde_json::Value;

use super::Failure;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::{self, TableColumn};

const ENDPOINTS: &[TableColumn] = &[
    ("ENDPOINT", "/endpoint"),
    ("REQUESTS", "/requests"),
    ("FAILED", "/failure_count"),
    ("AVG MS", "/avg_response_ms"),
];
const ADDRESSES: &[TableColumn] = &[
    ("ADDRESS", "/ip"),
    ("REQUESTS", "/count"),
    ("LAST SEEN", "/last_seen"),
];
const KEYS: &[TableColumn] = &[
    ("KEY", "/name"),
    ("PREFIX", "/prefix"),
    ("STATUS", "/status"),
    ("REQUESTS", "/requests"),
    ("LAST 24H", "/last_24h"),
    ("LAST USED", "/last_used_at"),
];
const DAYS: &[TableColumn] = &[
    ("DATE", "/date"),
    ("READS", "/read_count"),
    ("WRITES", "/write_count"),
    ("READ BYTES", "/read_bytes"),
    ("WRITE BYTES", "/write_bytes"),
    ("UNREPORTED", "/unreported"),
    ("READ REQUEST BYTES", "/read_request_bytes"),
];
const BILL: &[TableColumn] = &[
    ("WORKSPACE", "/workspace"),
    ("BILLED TO", "/billed_to"),
    ("BUCKET", "/quota_bucket"),
    ("OUTCOME", "/billing_outcome"),
    ("REQUESTS", "/requests"),
    ("UNITS", "/billable_units"),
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
    /// A month's billable units
    Billing {
        /// Such as 2027-03 [default: this month]
        #[arg(long)]
        month: Option<String>,
        /// Every workspace, deleted ones too
        #[arg(long)]
        all: bool,
    },
}

fn given<'a>(parameters: &[(&'a str, &'a Option<String>)]) -> Vec<(&'a str, &'a str)> {
    parameters
        .iter()
        .filter_map(|(name, value)| Some((*name, value.as_deref()?)))
        .collect()
}

impl UsageCommand {
    pub fn run(self) -> Result<(), Failure> {
        let (api, out) = self.remote.open()?;
        let range = [
            ("from", &self.from),
            ("to", &self.to),
            ("key_id", &self.key),
            ("site", &self.site),
        ];
        match &self.report {
            None => {
                let key = self.key.iter().flat_map(|id| ["keys", id]);
                let site = self.site.iter().flat_map(|id| ["sites", id]);
                let path: Vec<&str> = ["workspaces", self.workspace.slug()?]
                    .into_iter()
                    .chain(key)
                    .chain(site)
                    .chain(["usage"])
                    .collect();
                let report = api.get(&path, &given(&range[..2]))?;
                out.show(&report, || summary(&report))
            }
            Some(UsageReportKind::Daily) => {
                let report = api.get(
                    &["workspaces", self.workspace.slug()?, "usage", "daily"],
                    &given(&range),
                )?;
                let days = items(&report["items"]);
                let totals = days
                    .iter()
                    .map(|day| count(&day["read_count"]) + count(&day["write_count"]));
                out.show(&report, || {
                    format!(
                        "{}\n\n{}",
                        table::of(days, DAYS),
                        sparkline(totals.collect())
                    )
                })
            }
            Some(UsageReportKind::Billing { month, all }) => {
                // The API refuses what a bill cannot be narrowed by, which is better than ignoring it.
                let query = given(&[&range[..], &[("month", month)]].concat());
                let path = if *all {
                    vec!["usage", "billing"]
                } else {
                    vec!["workspaces", self.workspace.slug()?, "usage", "billing"]
                };
                out.list(
                    "billable requests",
                    items(&api.get(&path, &query)?["items"]).to_vec(),
                    BILL,
                )
            }
        }
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn count(number: &Value) -> u64 {
    number.as_u64().unwrap_or(0)
}

fn summary(report: &Value) -> String {
    let series = |name: &str| {
        vec![
            name.to_owned(),
            sparkline(
                items(&report[name])
                    .iter()
                    .map(|bucket| count(&bucket["requests"]))
                    .collect(),
            ),
        ]
    };
    let statuses = vec!["statuses".into(), table::cell(&report["status_codes"])];
    let mut parts = vec![
        table::fields(&report["statistics"]),
        table::aligned([series("hourly"), series("daily"), statuses]),
    ];
    let lists = [
        ("endpoints", ENDPOINTS),
        ("top_ips", ADDRESSES),
        ("keys", KEYS),
    ]
    .map(|(name, columns)| (items(&report[name]), columns));
    parts.extend(
        lists
            .into_iter()
            .filter(|(rows, _)| !rows.is_empty())
            .map(|(rows, columns)| table::of(rows, columns)),
    );
    if report["next_cursor"].is_string() {
        parts.push("Only the newest keys are shown. Name another with --key.".into());
    }
    parts.join("\n\n")
}

/// A dot is nothing at all, so that it cannot be taken for a little.
fn sparkline(series: Vec<u64>) -> String {
    const BARS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let peak = series.iter().copied().max().unwrap_or(0);
    let bars: String = series
        .iter()
        .map(|value| BARS[(value * 8).div_ceil(peak.max(1)) as usize])
        .collect();
    format!("{bars}  peak {peak}")
}
