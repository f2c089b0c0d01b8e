//! `keyward orgs`.

use clap::{Args, Subcommand};
use serde_json::Value;

use super::body::RequestBody;
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::paging::PageArgs;
use super::remote::ConnectionArgs;
use super::table::TableColumn;

const COLUMNS: &[TableColumn] = &[
    ("SLUG", "/slug"),
    ("NAME", "/name"),
    ("PLAN", "/plan"),
    ("MAX KEY LIFETIME (DAYS)", "/max_key_lifetime_days"),
];

#[derive(Args)]
pub struct OrgsCommand {
    #[command(subcommand)]
    action: OrgsAction,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum OrgsAction {
    /// List organizations
    List(PageArgs),
    /// Show an organization
    Get { slug: String },
    /// Create an organization
    Create {
        /// Its name in URLs and commands, such as acme-group. It cannot change
        slug: String,
        #[command(flatten)]
        fields: OrgArgs,
    },
    /// Change the fields that are given, and no others
    Edit {
        slug: String,
        #[command(flatten)]
        fields: OrgArgs,
        /// Empty a field
        #[arg(
            long,
            value_name = "FIELD",
            value_delimiter = ',',
            value_parser = ["plan", "max_key_lifetime_days"]
        )]
        clear: Vec<String>,
    },
    /// Delete an organization that has no workspaces
    Delete {
        slug: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct OrgArgs {
    /// A name for people. At first it is the slug
    #[arg(long)]
    name: Option<String>,
    /// The plan for those of its workspaces that have none of their own
    #[arg(long)]
    plan: Option<String>,
    /// Make every new key expire within this many days
    #[arg(long, value_name = "DAYS")]
    max_key_lifetime_days: Option<u64>,
}

impl OrgArgs {
    fn into_body(self) -> RequestBody {
        RequestBody::default()
            .with("name", self.name)
            .with("plan", self.plan)
            .with("max_key_lifetime_days", self.max_key_lifetime_days)
    }
}

impl OrgsCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        match self.action {
            OrgsAction::List(page) => {
                let orgs = page.fetch(&api, &["orgs"], &[])?;
                out.print_list("organizations", &orgs, COLUMNS)
            }
            OrgsAction::Get { slug } => out.print_item(&api.get(&["orgs", &slug], &[])?),
            OrgsAction::Create { slug, fields } => {
                let body = fields.into_body().with("slug", Some(slug));
                out.print_item(&api.post(&["orgs"], &[], &body)?)
            }
            OrgsAction::Edit {
                slug,
                fields,
                clear,
            } => {
                let body = fields.into_body().finish(&clear, |_| Value::Null)?;
                out.print_item(&api.patch(&["orgs", &slug], &body)?)
            }
            OrgsAction::Delete { slug, confirm } => {
                confirm.ask(&format!("delete the organization {slug}"))?;
                api.delete(&["orgs", &slug], &[])?;
                out.print_done(&format!("Deleted the organization {slug}."))
            }
        }
    }
}
