//! `keyward usage`.

mod bills;
mod days;
mod requests;
mod statement;
mod summary;

use clap::{ArgGroup, Args, Subcommand};

use self::bills::PeriodArgs;
use self::requests::RequestsArgs;
use super::body::RequestBody;
use super::client::{ApiClient, QueryParams, given_params};
use super::confirm::ConfirmArgs;
use super::error::{CliError, UsageError};
use super::keys::{Among, find_key};
use super::output::{self, Output};
use super::paging::FirstPageArgs;
use super::remote::{ConnectionArgs, WorkspaceOption};

#[derive(Args)]
pub struct UsageCommand {
    #[command(subcommand)]
    report: Option<UsageReportKind>,
    #[command(flatten)]
    filters: UsageFilters,
    /// Only this site's requests
    #[arg(long, value_name = "ID", conflicts_with = "key")]
    site: Option<String>,
    #[command(flatten)]
    keys: FirstPageArgs,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum UsageReportKind {
    /// Show each day's reads, writes and bytes
    Daily(DaysArgs),
    /// Show each day's use of each meter
    Meters(DaysArgs),
    /// Count a month's requests, and those of them that are billable
    Billing(PeriodArgs),
    /// Show what is owed for a month, at the plan's prices
    Statement(PeriodArgs),
    /// List requests, newest first. --from and --to also take a time
    Requests(RequestsArgs),
    /// Erase the personal data of one address or one subscriber from a workspace's usage
    Erase(EraseArgs),
}

// These are not global, since a bill cannot be narrowed by them, and its help must not offer them.
#[derive(Args, Default, PartialEq)]
struct UsageFilters {
    /// Only this key: its id or name, or the start of its prefix or id
    #[arg(long, value_name = "ID")]
    key: Option<String>,
    /// The first day, such as 2027-03-01
    #[arg(long, value_name = "DATE")]
    from: Option<String>,
    /// The last day [default: today]
    #[arg(long, value_name = "DATE")]
    to: Option<String>,
}

impl UsageFilters {
    /// Adds those that stood before the report's name.
    fn or(self, earlier: Self) -> Self {
        Self {
            key: self.key.or(earlier.key),
            from: self.from.or(earlier.from),
            to: self.to.or(earlier.to),
        }
    }

    /// Puts the key's id in place of what the user called it.
    fn with_key_id(mut self, api: &ApiClient, slug: &str) -> Result<Self, CliError> {
        if let Some(key) = &self.key {
            self.key = Some(find_key(api, slug, key, Among::Reported)?.id);
        }
        Ok(self)
    }

    fn to_query(&self) -> Vec<(&str, &str)> {
        given_params(&[
            ("key_id", &self.key),
            ("from", &self.from),
            ("to", &self.to),
        ])
    }
}

#[derive(Args)]
struct CsvOption {
    /// Print CSV, for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

fn print_csv(api: &ApiClient, path: &[&str], query: &QueryParams<'_>) -> Result<(), CliError> {
    let query = [query, &[("format", "csv")]].concat();
    output::print_file(&api.get_text(path, &query)?)
}

#[derive(Args)]
struct DaysArgs {
    #[command(flatten)]
    filters: UsageFilters,
    #[command(flatten)]
    format: CsvOption,
}

#[derive(Args)]
#[command(group(ArgGroup::new("person").args(["ip", "subscriber"]).required(true)))]
struct EraseArgs {
    /// The client's address
    #[arg(long)]
    ip: Option<String>,
    /// The subscriber's id
    #[arg(long, value_name = "ID")]
    subscriber: Option<String>,
    #[command(flatten)]
    confirm: ConfirmArgs,
}

impl EraseArgs {
    fn run(self, api: &ApiClient, out: Output, slug: &str) -> Result<(), CliError> {
        let person = self.ip.as_deref().or(self.subscriber.as_deref());
        let person = person.unwrap_or_default();
        let action = format!("erase the personal data of {person} from the usage of {slug}");
        self.confirm.ask(&action)?;
        let body = RequestBody::default()
            .with("ip", self.ip)
            .with("subscriber", self.subscriber);
        out.print_item(&api.post(&["workspaces", slug, "usage", "erase"], &[], &body)?)
    }
}

impl UsageCommand {
    pub fn run(self) -> Result<(), CliError> {
        self.check_flags_apply()?;
        let api = self.remote.client()?;
        let out = self.remote.output();
        let workspace = &self.workspace;
        match self.report {
            None => {
                let slug = workspace.slug()?;
                let filters = self.filters.with_key_id(&api, slug)?;
                let site = self.site.as_deref();
                summary::show(&api, out, slug, &filters, site, &self.keys.page)
            }
            Some(UsageReportKind::Daily(mut args)) => {
                args.filters = args.filters.or(self.filters);
                days::show_daily(&api, out, workspace.slug()?, args)
            }
            Some(UsageReportKind::Meters(mut args)) => {
                args.filters = args.filters.or(self.filters);
                days::show_meters(&api, out, workspace.slug()?, args)
            }
            Some(UsageReportKind::Requests(mut args)) => {
                args.filters = args.filters.or(self.filters);
                args.run(&api, out, workspace)
            }
            Some(UsageReportKind::Billing(period)) => period.show_billing(&api, out, workspace),
            Some(UsageReportKind::Statement(period)) => period.show_statement(&api, out, workspace),
            Some(UsageReportKind::Erase(erase)) => erase.run(&api, out, workspace.slug()?),
        }
    }

    /// The summary's flags can stand before any report's name, and none may be ignored there.
    fn check_flags_apply(&self) -> Result<(), UsageError> {
        let is_narrowed = self.filters.key.is_some() || self.site.is_some();
        if !self.keys.is_default() && (is_narrowed || self.report.is_some()) {
            return Err(UsageError::MisplacedFlag(
                "here --limit and --cursor are for the keys in a whole workspace's summary",
            ));
        }
        let Some(report) = &self.report else {
            return Ok(());
        };
        if self.site.is_some() {
            return Err(UsageError::MisplacedFlag("--site is for the summary only"));
        }
        let takes_filters = matches!(
            report,
            UsageReportKind::Daily(_) | UsageReportKind::Meters(_) | UsageReportKind::Requests(_)
        );
        if !takes_filters && self.filters != UsageFilters::default() {
            return Err(UsageError::MisplacedFlag(
                "--key, --from and --to are for the summary, `daily`, `meters` and `requests`",
            ));
        }
        Ok(())
    }
}
