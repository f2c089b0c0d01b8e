//! What a running server says of the caller and of its config: `me`, `gateway` and `features`.

use clap::Args;
use serde_json::Value;

use super::api_error::ApiError;
use super::client::decode;
use super::error::CliError;
use super::features::Features;
use super::paging::FirstPageArgs;
use super::remote::ConnectionArgs;
use super::table::{self, TableColumn};

const WORKSPACE_COLUMNS: &[TableColumn] =
    &[("WORKSPACE", "/slug"), ("NAME", "/name"), ("ORG", "/org")];
const ROUTE_COLUMNS: &[TableColumn] = &[
    ("PATH", "/path"),
    ("METHODS", "/methods"),
    ("HOSTS", "/hosts"),
    ("ACCESS", "/access"),
    ("PERMISSIONS", "/permissions"),
    ("COST", "/cost"),
    ("METER", "/meter"),
    ("USE CASES", "/use_cases"),
    ("SITE", "/site"),
    ("DATA TYPE", "/data_type"),
    ("LIVE", "/live"),
];

#[derive(Args)]
pub struct MeCommand {
    #[command(flatten)]
    workspaces: FirstPageArgs,
    #[command(flatten)]
    remote: ConnectionArgs,
}

impl MeCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        let page = &self.workspaces.page;
        let me = page.fetch_list_in("workspaces", &api, &["me"], &[])?;
        out.print_reply(&me, || {
            render_with_list(&me, "workspaces", WORKSPACE_COLUMNS)
        })?;
        out.print_more_follow(&me);
        Ok(())
    }
}

pub fn show_gateway(remote: &ConnectionArgs) -> Result<(), CliError> {
    let api = remote.client()?;
    let gateway = api.get(&["gateway"], &[])?;
    remote.output().print_reply(&gateway, || {
        let columns = Features::fetch(&api).columns(ROUTE_COLUMNS);
        render_with_list(&gateway, "routes", &columns)
    })
}

pub fn show_features(remote: &ConnectionArgs) -> Result<(), CliError> {
    let features = remote.client()?.get(&["features"], &[])?;
    remote.output().print_item(&features)
}

/// The reply's other fields, and then a table of the list in `field`.
fn render_with_list(
    reply: &Value,
    field: &str,
    columns: &[TableColumn],
) -> Result<String, ApiError> {
    let items: Vec<Value> = decode(&reply[field])?;
    let fields = table::render_fields_except(reply, &[field, "next_cursor"]);
    Ok(format!("{fields}\n\n{}", table::render(&items, columns)))
}
