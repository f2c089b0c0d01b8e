//! `keyward overview`: reports across workspaces.

use clap::{Args, Subcommand};
use serde_json::Value;

use super::api_error::ApiError;
use super::client::{decode, given_params};
use super::error::{CliError, UsageError};
use super::paging::FirstPageArgs;
use super::remote::ConnectionArgs;
use super::sparkline::{TimeBucket, sparkline_of_requests};
use super::table::{self, TableColumn, format_cell};

const STANDING_COLUMNS: &[TableColumn] = &[
    ("WORKSPACE", "/slug"),
    ("NAME", "/name"),
    ("STATUS", "/status"),
    ("PLAN", "/plan"),
    ("REQUESTS", "/requests"),
    ("RATE LIMITED", "/rate_limited"),
    ("QUOTA USED", "/quota"),
    ("AMOUNT DUE", "/amount_due"),
    ("CURRENCY", "/currency"),
];
const EXPIRY_COLUMNS: &[TableColumn] = &[
    ("EXPIRES", "/expires_at"),
    ("WORKSPACE", "/workspace"),
    ("KEY", "/name"),
    ("PREFIX", "/prefix"),
    ("ID", "/id"),
];

#[derive(Args)]
pub struct OverviewCommand {
    #[command(subcommand)]
    list: Option<OverviewList>,
    /// The first day of the traffic, such as 2027-03-01 [default: 30 days in all]
    #[arg(long, value_name = "DATE")]
    from: Option<String>,
    /// The last day [default: today]
    #[arg(long, value_name = "DATE")]
    to: Option<String>,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum OverviewList {
    /// List workspaces with their plan, their use of its quota and what they owe so far this period
    Workspaces(StandingArgs),
    /// List the keys that expire soon, the soonest first
    ExpiringKeys {
        /// How far to look ahead [default: 14]
        #[arg(long, value_name = "DAYS")]
        within_days: Option<String>,
        #[command(flatten)]
        soonest: FirstPageArgs,
    },
}

#[derive(Args)]
struct StandingArgs {
    /// Part of a workspace's name, its slug or its organization's slug
    #[arg(long, short = 'q', value_name = "TEXT")]
    search: Option<String>,
    /// Only those on this plan
    #[arg(long)]
    plan: Option<String>,
    /// Only those in this state
    #[arg(long, value_parser = ["active", "suspended"])]
    status: Option<String>,
    /// Only those that have used 80% or more of a quota
    #[arg(long)]
    near_limit: bool,
    /// What to sort by [default: name]
    #[arg(
        long,
        value_name = "COLUMN",
        value_parser = [
            "name", "plan", "requests", "rate_limited", "quota", "amount_due", "created_at"
        ]
    )]
    sort: Option<String>,
    /// Which way to sort [default: asc for name and plan, else desc]
    #[arg(long, value_parser = ["asc", "desc"])]
    order: Option<String>,
    #[command(flatten)]
    first: FirstPageArgs,
}

impl StandingArgs {
    fn to_query(&self) -> Vec<(&str, &str)> {
        let mut query = given_params(&[
            ("q", &self.search),
            ("plan", &self.plan),
            ("status", &self.status),
            ("sort", &self.sort),
            ("order", &self.order),
        ]);
        if self.near_limit {
            query.push(("near_limit", "true"));
        }
        query
    }
}

impl OverviewCommand {
    pub fn run(self) -> Result<(), CliError> {
        let range = given_params(&[("from", &self.from), ("to", &self.to)]);
        if self.list.is_some() && !range.is_empty() {
            let reason = "--from and --to are for `overview` without a subcommand";
            return Err(UsageError::MisplacedFlag(reason).into());
        }
        let api = self.remote.client()?;
        let out = self.remote.output();
        match &self.list {
            None => {
                let traffic = api.get(&["overview"], &range)?;
                out.print_reply(&traffic, || render_traffic(&traffic))
            }
            Some(OverviewList::Workspaces(args)) => {
                let path = ["overview", "workspaces"];
                let mut standings = args.first.page.fetch(&api, &path, &args.to_query())?;
                out.summarize_field(&mut standings, "quota", summarize_quota);
                out.print_list("workspaces", &standings, STANDING_COLUMNS)
            }
            Some(OverviewList::ExpiringKeys {
                within_days,
                soonest,
            }) => {
                let query = given_params(&[("within_days", within_days)]);
                let keys = soonest
                    .page
                    .fetch(&api, &["overview", "expiring-keys"], &query)?;
                out.print_list("keys expire soon", &keys, EXPIRY_COLUMNS)
            }
        }
    }
}

fn render_traffic(traffic: &Value) -> Result<String, ApiError> {
    let totals = table::render_fields_except(traffic, &["daily", "hourly"]);
    // Only the report of a single day has hours.
    let mut step = "hourly";
    let mut buckets: Vec<TimeBucket> = decode(&traffic[step])?;
    if buckets.is_empty() {
        step = "daily";
        buckets = decode(&traffic[step])?;
    }
    Ok(format!(
        "{totals}\n\n{step}  {}",
        sparkline_of_requests(&buckets)
    ))
}

/// Such as `850 of 1000 per month (85%)`.
fn summarize_quota(standing: &Value) -> String {
    if standing["quota_unavailable"] == true {
        return "unknown".into();
    }
    let quota = &standing["quota"];
    let (Some(used), Some(limit)) = (quota["used"].as_u64(), quota["limit"].as_u64()) else {
        return String::new();
    };
    let percent = used.saturating_mul(100).checked_div(limit).unwrap_or(100);
    let unit = match quota["meter"].as_str() {
        Some(meter) => format!(" {meter}"),
        None => String::new(),
    };
    let window = format_cell(&quota["window"]);
    let summary = format!("{used} of {limit}{unit} per {window} ({percent}%)");
    match quota["name"].as_str() {
        None | Some("plan") => summary,
        Some(name) => format!("{name}: {summary}"),
    }
}
