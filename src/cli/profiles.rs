//! `keyward profiles`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::body::RequestBody;
use super::confirm::ConfirmArgs;
use super::document::read_document;
use super::error::CliError;
use super::escape::printable_json;
use super::paging::PageArgs;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::TableColumn;
use crate::model::profile::ProfileKind;

const COLUMNS: &[TableColumn] = &[
    ("ID", "/id"),
    ("NAME", "/name"),
    ("DEFAULT", "/is_default"),
    ("ENABLED", "/profile/enabled"),
    ("DESCRIPTION", "/description"),
];

#[derive(Args)]
pub struct ProfilesCommand {
    #[command(subcommand)]
    action: ProfilesAction,
    /// historical, for JSON responses, or live, for event streams
    #[arg(long, global = true, default_value = "historical")]
    kind: ProfileKind,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum ProfilesAction {
    /// List profiles, the system's too
    List(PageArgs),
    /// Show a profile
    Get { id: String },
    /// Create a profile
    Create(ProfileArgs),
    /// Change a profile. Open streams follow at once
    Edit {
        id: String,
        #[command(flatten)]
        fields: ProfileArgs,
        /// Empty a field
        #[arg(long, value_name = "FIELD", value_parser = ["description"])]
        clear: Vec<String>,
    },
    /// Make a profile the workspace's default
    Default {
        #[arg(required_unless_present = "none")]
        id: Option<String>,
        /// Have no default
        #[arg(long, conflicts_with = "id")]
        none: bool,
    },
    /// Delete a profile
    Delete {
        id: String,
        /// Delete it although it is in use. Its keys fall back on the default, which may show them more
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct ProfileArgs {
    /// A name for people
    #[arg(long)]
    name: Option<String>,
    /// What it is for
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// The profile's document, in JSON
    #[arg(long)]
    file: Option<PathBuf>,
}

impl ProfileArgs {
    fn into_body(self) -> Result<RequestBody, CliError> {
        let document = self.file.as_deref().map(read_document).transpose()?;
        Ok(RequestBody::default()
            .with("name", self.name)
            .with("description", self.description)
            .with("profile", document))
    }
}

impl ProfilesCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        let slug = self.workspace.slug()?;
        let kind = self.kind.as_str();
        let list_path = ["workspaces", slug, "profiles", kind];
        let item_path = |id| ["workspaces", slug, "profiles", kind, id];
        let print = |profile: Value| out.print_reply(&profile, || Ok(printable_json(&profile)));
        match self.action {
            ProfilesAction::List(page) => {
                out.print_list("profiles", &page.fetch(&api, &list_path, &[])?, COLUMNS)
            }
            ProfilesAction::Get { ref id } => print(api.get(&item_path(id), &[])?),
            ProfilesAction::Create(fields) => {
                print(api.post(&list_path, &[], &fields.into_body()?)?)
            }
            ProfilesAction::Edit {
                ref id,
                fields,
                clear,
            } => {
                let mut body = fields.into_body()?;
                if !clear.is_empty() {
                    body = body.finish(&clear, |_| Value::Null)?;
                }
                print(api.patch(&item_path(id), &body)?)
            }
            // With `--none` there is no id, and null removes the default.
            ProfilesAction::Default { id, .. } => {
                print(api.put(&item_path("default"), &json!({"id": id}))?)
            }
            ProfilesAction::Delete {
                ref id,
                force,
                confirm,
            } => {
                confirm.ask(&format!("delete the profile {id}"))?;
                api.delete(&item_path(id), &[("force", &force.to_string())])?;
                out.print_done(&format!("Deleted the profile {id}."))
            }
        }
    }
}
