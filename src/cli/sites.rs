//! `keyward sites`.

use clap::{Args, Subcommand};
use serde_json::Value;

use super::body::RequestBody;
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::paging::PageArgs;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::TableColumn;

const COLUMNS: &[TableColumn] = &[
    ("ID", "/id"),
    ("NAME", "/name"),
    ("REQUIRES A KEY", "/require_key"),
];

#[derive(Args)]
pub struct SitesCommand {
    #[command(subcommand)]
    action: SitesAction,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum SitesAction {
    /// List sites
    List(PageArgs),
    /// Show a site
    Get { id: String },
    /// Create a site
    Create {
        /// What requests name it by. No other workspace may have it, and it cannot change
        id: String,
        #[command(flatten)]
        fields: SiteArgs,
    },
    /// Change the fields that are given, and no others
    Edit {
        id: String,
        #[command(flatten)]
        fields: SiteArgs,
    },
    /// Delete a site
    Delete {
        id: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct SiteArgs {
    /// A name for people. At first it is the id
    #[arg(long)]
    name: Option<String>,
    /// Never let a request in by the site's id alone, without a key
    #[arg(
        long,
        value_name = "BOOL",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true"
    )]
    require_key: Option<bool>,
}

impl SiteArgs {
    fn into_body(self) -> RequestBody {
        RequestBody::default()
            .with("name", self.name)
            .with("require_key", self.require_key)
    }
}

impl SitesCommand {
    pub fn run(self) -> Result<(), CliError> {
        let slug = self.workspace.slug()?;
        let api = self.remote.client()?;
        let out = self.remote.output();
        let list_path = ["workspaces", slug, "sites"];
        let item_path = |id| ["workspaces", slug, "sites", id];
        match self.action {
            SitesAction::List(page) => {
                out.print_list("sites", &page.fetch(&api, &list_path, &[])?, COLUMNS)
            }
            SitesAction::Get { ref id } => out.print_item(&api.get(&item_path(id), &[])?),
            SitesAction::Create { id, fields } => {
                let body = fields.into_body().with("id", Some(id));
                out.print_item(&api.post(&list_path, &[], &body)?)
            }
            SitesAction::Edit { ref id, fields } => {
                let body = fields.into_body().finish(&[], |_| Value::Null)?;
                out.print_item(&api.patch(&item_path(id), &body)?)
            }
            SitesAction::Delete { ref id, confirm } => {
                confirm.ask(&format!("delete the site {id}"))?;
                api.delete(&item_path(id), &[])?;
                out.print_done(&format!("Deleted the site {id}."))
            }
        }
    }
}
