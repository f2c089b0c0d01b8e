//! `keyward usage requests`: the request log.

use clap::Args;
use serde_json::json;

use super::UsageFilters;
use crate::cli::client::{ApiClient, given_params};
use crate::cli::error::CliError;
use crate::cli::output::{self, Output};
use crate::cli::paging::FirstPageArgs;
use crate::cli::remote::WorkspaceOption;
use crate::cli::table::TableColumn;

const REQUEST_COLUMNS: &[TableColumn] = &[
    ("TIME", "/occurred_at"),
    ("INSTANCE", "/instance"),
    ("KEY", "/key_id"),
    ("KEY NAME", "/key_name"),
    ("METHOD", "/method"),
    ("PATH", "/path"),
    ("STATUS", "/status_code"),
    ("REFUSAL", "/refusal"),
    ("MS", "/response_time_ms"),
];

#[derive(Args)]
pub struct RequestsArgs {
    #[command(flatten)]
    pub(super) filters: UsageFilters,
    /// Only the request with this id, from a refusal's `instance` or a response's header
    #[arg(long, value_name = "ID")]
    instance: Option<String>,
    /// Only those with this HTTP status
    #[arg(long)]
    status: Option<String>,
    /// Only those that Keyward refused with this code, such as rate_limited
    #[arg(long, value_name = "CODE")]
    refusal: Option<String>,
    /// Only those that failed, or with =false those that did not
    #[arg(
        long,
        value_name = "BOOL",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true",
        value_parser = ["true", "false"]
    )]
    failed: Option<String>,
    /// Only those on this route, such as /orders/{id}
    #[arg(long, value_name = "ROUTE")]
    endpoint: Option<String>,
    /// Only those from this address
    #[arg(long)]
    ip: Option<String>,
    /// Look in every workspace that you can reach. --instance without a workspace does so too
    #[arg(long, conflicts_with_all = ["failed", "endpoint", "ip"])]
    all: bool,
    #[command(flatten)]
    newest: FirstPageArgs,
}

impl RequestsArgs {
    pub fn run(
        self,
        api: &ApiClient,
        out: Output,
        workspace: &WorkspaceOption,
    ) -> Result<(), CliError> {
        let mut filters = self.filters;
        if filters.key.is_some() {
            filters = filters.with_key_id(api, workspace.slug()?)?;
        }
        let mut query = filters.to_query();
        query.extend(given_params(&[
            ("instance", &self.instance),
            ("status", &self.status),
            ("refusal", &self.refusal),
            ("failed", &self.failed),
            ("endpoint", &self.endpoint),
            ("ip", &self.ip),
        ]));
        let mut columns = REQUEST_COLUMNS.to_vec();
        let path = if self.all || (self.instance.is_some() && workspace.slug().is_err()) {
            columns.insert(1, ("WORKSPACE", "/workspace"));
            vec!["requests"]
        } else {
            vec!["workspaces", workspace.slug()?, "requests"]
        };
        let log = self.newest.page.fetch(api, &path, &query)?;
        if self.instance.is_some() && log["items"] == json!([]) {
            output::print_stderr(
                "A request is not logged if its key was missing or unknown, or if no route \
                 matched. Look for its `instance` in Keyward's own log.",
            );
        }
        out.print_list("requests", &log, &columns)
    }
}
