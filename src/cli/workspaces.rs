//! `keyward workspaces`.

use clap::{Args, Subcommand};
use serde_json::Value;

use super::Failure;
use super::body::Body;
use super::confirm::Confirm;
use super::remote::Remote;
use super::table::Column;

const COLUMNS: &[Column] = &[
    ("SLUG", "/slug"),
    ("NAME", "/name"),
    ("ORG", "/org"),
    ("PLAN", "/effective_plan"),
    ("KEYS", "/key_count"),
    ("SUBSCRIBERS", "/subscriber_count"),
];

#[derive(Args)]
pub struct Workspaces {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
enum Action {
    /// List workspaces
    List,
    /// Show a workspace
    Get { slug: String },
    /// Create a workspace
    Create {
        slug: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// Change the fields that are given, and no others
    Edit {
        slug: String,
        #[command(flatten)]
        fields: Fields,
        /// Put a field back to its default
        #[arg(long, value_name = "FIELD", value_delimiter = ',', value_parser = ["plan", "max_keys", "key_prefix"])]
        clear: Vec<String>,
    },
    /// Delete a workspace, its keys and its data
    Delete {
        slug: String,
        #[command(flatten)]
        confirm: Confirm,
    },
}

#[derive(Args)]
struct Fields {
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
}

impl Fields {
    fn body(self) -> Body {
        Body::default()
            .with("name", self.name)
            .with("org", self.org)
            .with("plan", self.plan)
            .with("max_keys", self.max_keys)
            .with("key_prefix", self.key_prefix)
    }
}

impl Workspaces {
    pub fn run(self) -> Result<(), Failure> {
        let (api, out) = self.remote.open()?;
        match self.action {
            Action::List => out.list("workspaces", api.list(&["workspaces"], &[])?, COLUMNS),
            Action::Get { slug } => out.item(&api.get(&["workspaces", &slug], &[])?),
            Action::Create { slug, mut fields } => {
                fields.name.get_or_insert_with(|| slug.clone());
                out.item(&api.post(
                    &["workspaces"],
                    &[],
                    &fields.body().with("slug", Some(slug)),
                )?)
            }
            Action::Edit {
                slug,
                fields,
                clear,
            } => out.item(&api.patch(
                &["workspaces", &slug],
                &fields.body().into_edit(&clear, |_| Value::Null)?,
            )?),
            Action::Delete { slug, confirm } => {
                confirm.ask(&format!(
                    "delete the workspace {slug}, with all its keys and data"
                ))?;
                api.delete(&["workspaces", &slug], &[])?;
                out.done(&format!("Deleted the workspace {slug}."))
            }
        }
    }
}
