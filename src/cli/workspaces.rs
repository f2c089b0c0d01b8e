//! `keyward workspaces`.

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::body::RequestBody;
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::limits::OverrideArgs;
use super::paging::PageArgs;
use super::remote::ConnectionArgs;
use super::table::TableColumn;

const COLUMNS: &[TableColumn] = &[
    ("SLUG", "/slug"),
    ("NAME", "/name"),
    ("ORG", "/org"),
    ("PLAN", "/effective_plan"),
    ("STATUS", "/status"),
    ("KEYS", "/key_count"),
    ("SUBSCRIBERS", "/subscriber_count"),
];

#[derive(Args)]
pub struct WorkspacesCommand {
    #[command(subcommand)]
    action: WorkspacesAction,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum WorkspacesAction {
    /// List workspaces
    List(PageArgs),
    /// Show a workspace
    Get { slug: String },
    /// Create a workspace
    Create {
        /// Its name in URLs and commands, such as acme. It cannot change
        slug: String,
        #[command(flatten)]
        fields: WorkspaceArgs,
    },
    /// Change the fields that are given, and no others
    Edit {
        slug: String,
        #[command(flatten)]
        fields: WorkspaceArgs,
        /// Put a field back to its default
        #[arg(
            long,
            value_name = "FIELD",
            value_delimiter = ',',
            value_parser = ["plan", "max_keys", "key_prefix", "overrides"]
        )]
        clear: Vec<String>,
    },
    /// Refuse all of a workspace's keys at once, and end its open streams. Nothing is deleted
    Suspend { slug: String },
    /// Let a suspended workspace's keys work again
    Resume { slug: String },
    /// Delete a workspace, its keys and its data
    Delete {
        slug: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct WorkspaceArgs {
    /// A name for people. At first it is the slug
    #[arg(long)]
    name: Option<String>,
    /// Its organization
    #[arg(long, value_name = "SLUG")]
    org: Option<String>,
    /// Its plan, in place of the organization's
    #[arg(long)]
    plan: Option<String>,
    /// How many keys it may hold, in place of the plan's figure
    #[arg(long, value_name = "COUNT")]
    max_keys: Option<u64>,
    /// What its new keys begin with, in place of `kw`
    #[arg(long, value_name = "PREFIX")]
    key_prefix: Option<String>,
    /// The day of the month on which its bill and its monthly limits start anew, from the next period on
    #[arg(long, value_name = "DAY")]
    billing_day: Option<u8>,
    #[command(flatten)]
    overrides: OverrideArgs,
}

impl WorkspaceArgs {
    fn into_body(self) -> RequestBody {
        RequestBody::default()
            .with("name", self.name)
            .with("org", self.org)
            .with("plan", self.plan)
            .with("max_keys", self.max_keys)
            .with("key_prefix", self.key_prefix)
            .with("billing_day", self.billing_day)
            .with("overrides", self.overrides.into_value())
    }
}

impl WorkspacesCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        match self.action {
            WorkspacesAction::List(page) => {
                let workspaces = page.fetch(&api, &["workspaces"], &[])?;
                out.print_list("workspaces", &workspaces, COLUMNS)
            }
            WorkspacesAction::Get { slug } => {
                out.print_item(&api.get(&["workspaces", &slug], &[])?)
            }
            WorkspacesAction::Create { slug, mut fields } => {
                fields.name.get_or_insert_with(|| slug.clone());
                let body = fields.into_body().with("slug", Some(slug));
                out.print_item(&api.post(&["workspaces"], &[], &body)?)
            }
            WorkspacesAction::Edit {
                slug,
                fields,
                clear,
            } => {
                let body = fields.into_body().finish(&clear, |_| Value::Null)?;
                out.print_item(&api.patch(&["workspaces", &slug], &body)?)
            }
            WorkspacesAction::Suspend { slug } => {
                let body = json!({"status": "suspended"});
                let workspace = api.patch(&["workspaces", &slug], &body)?;
                out.print_reply(&workspace, || {
                    Ok(format!("Suspended the workspace {slug}."))
                })
            }
            WorkspacesAction::Resume { slug } => {
                let workspace = api.patch(&["workspaces", &slug], &json!({"status": "active"}))?;
                out.print_reply(&workspace, || Ok(format!("Resumed the workspace {slug}.")))
            }
            WorkspacesAction::Delete { slug, confirm } => {
                let action = format!("delete the workspace {slug}, with all its keys and data");
                confirm.ask(&action)?;
                api.delete(&["workspaces", &slug], &[])?;
                out.print_done(&format!("Deleted the workspace {slug}."))
            }
        }
    }
}
