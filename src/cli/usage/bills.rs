//! The reports on a billing period: `usage billing` and `usage statement`.

use clap::Args;

use super::{CsvOption, print_csv, statement};
use crate::cli::client::{ApiClient, given_params};
use crate::cli::error::CliError;
use crate::cli::output::Output;
use crate::cli::remote::WorkspaceOption;
use crate::cli::table::TableColumn;

const BILLING_COLUMNS: &[TableColumn] = &[
    ("WORKSPACE", "/workspace"),
    ("BILLED TO", "/billed_to"),
    ("BUCKET", "/quota_bucket"),
    ("OUTCOME", "/billing_outcome"),
    ("REQUESTS", "/requests"),
    ("UNITS", "/billable_units"),
];

#[derive(Args)]
pub struct PeriodArgs {
    /// The month in which the period begins, such as 2027-03 [default: the period under way]
    #[arg(long)]
    month: Option<String>,
    /// Every workspace, deleted ones too
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    format: CsvOption,
}

impl PeriodArgs {
    pub fn show_billing(
        &self,
        api: &ApiClient,
        out: Output,
        workspace: &WorkspaceOption,
    ) -> Result<(), CliError> {
        let path = if self.all {
            vec!["usage", "billing"]
        } else {
            vec!["workspaces", workspace.slug()?, "usage", "billing"]
        };
        let query = given_params(&[("month", &self.month)]);
        if self.format.csv {
            return print_csv(api, &path, &query);
        }
        let bill = api.get(&path, &query)?;
        let mut columns = BILLING_COLUMNS.to_vec();
        let mut items = bill["items"].as_array().into_iter().flatten();
        if items.any(|item| item.get("period_end").is_some()) {
            columns.extend([("FROM", "/period_start"), ("UNTIL", "/period_end")]);
        }
        out.print_list("billable requests", &bill, &columns)
    }

    pub fn show_statement(
        &self,
        api: &ApiClient,
        out: Output,
        workspace: &WorkspaceOption,
    ) -> Result<(), CliError> {
        let path = if self.all {
            vec!["usage", "statements"]
        } else {
            vec!["workspaces", workspace.slug()?, "usage", "statement"]
        };
        let query = given_params(&[("month", &self.month)]);
        if self.format.csv {
            return print_csv(api, &path, &query);
        }
        let reply = api.get(&path, &query)?;
        if self.all {
            return out.print_list("statements", &reply, statement::COLUMNS);
        }
        out.print_reply(&reply, || Ok(statement::render(&reply)))
    }
}
