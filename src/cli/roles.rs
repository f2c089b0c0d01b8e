//! `keyward roles`.

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::body::RequestBody;
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::paging::PageArgs;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::replace::replace;
use super::table::TableColumn;

const COLUMNS: &[TableColumn] = &[
    ("NAME", "/name"),
    ("BUILT IN", "/built_in"),
    ("PERMISSIONS", "/permissions"),
    ("GRANTS", "/grants"),
];

#[derive(Args)]
pub struct RolesCommand {
    #[command(subcommand)]
    action: RolesAction,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum RolesAction {
    /// List roles, the built-in ones too
    List(PageArgs),
    /// Show a role
    Get { name: String },
    /// Create a role, or replace the whole of one. Keys that have it follow at once
    Set {
        name: String,
        /// Its permissions, such as orders:read,orders:write
        #[arg(long, alias = "permissions", value_delimiter = ',')]
        permission: Vec<String>,
        /// Permissions that count only on some sites, such as shop,blog=orders:read. May be repeated
        #[arg(long, value_name = "SITES=PERMISSIONS", value_parser = parse_grant)]
        grant: Vec<Value>,
    },
    /// Delete a role that no key has
    Delete {
        name: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

fn parse_grant(text: &str) -> Result<Value, &'static str> {
    let (sites, permissions) = text
        .split_once('=')
        .ok_or("Expected sites and permissions, such as shop,blog=orders:read,orders:write.")?;
    let list = |text: &str| Value::from_iter(text.split(',').map(str::trim));
    Ok(json!({"sites": list(sites), "permissions": list(permissions)}))
}

impl RolesCommand {
    pub fn run(self) -> Result<(), CliError> {
        let slug = self.workspace.slug()?;
        let api = self.remote.client()?;
        let out = self.remote.output();
        let item_path = |name| ["workspaces", slug, "roles", name];
        match self.action {
            RolesAction::List(page) => {
                let roles = page.fetch(&api, &["workspaces", slug, "roles"], &[])?;
                out.print_used_columns(&api, "roles", &roles, COLUMNS)
            }
            RolesAction::Get { ref name } => {
                out.print_used_fields(&api, &api.get(&item_path(name), &[])?)
            }
            RolesAction::Set {
                ref name,
                permission,
                grant,
            } => {
                let body = RequestBody::default()
                    .with("permissions", Some(permission))
                    .with("grants", Some(grant));
                let advice = "`roles set` replaces the whole role, so give all that should stay.";
                out.print_used_fields(&api, &replace(&api, &item_path(name), &body, advice)?)
            }
            RolesAction::Delete { ref name, confirm } => {
                confirm.ask(&format!("delete the role {name}"))?;
                api.delete(&item_path(name), &[])?;
                out.print_done(&format!("Deleted the role {name}."))
            }
        }
    }
}
