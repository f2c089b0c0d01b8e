//! `keyward profiles`.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Failure;
use super::body::JsonBody;
use super::confirm::ConfirmArgs;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::TableColumn;
use crate::config::text;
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
    List,
    /// Show a profile
    Get { id: String },
    /// Create a profile
    Create(ProfileArgs),
    /// Change a profile. Open streams follow at once
    Edit {
        id: String,
        #[command(flatten)]
        fields: ProfileArgs,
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
        /// Although it is in use. Its keys fall back on the default, which may show them more
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct ProfileArgs {
    #[arg(long)]
    name: Option<String>,
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// The profile's document, in JSON
    #[arg(long)]
    file: Option<PathBuf>,
}

impl ProfileArgs {
    fn body(self) -> Result<JsonBody, Failure> {
        let document = self.file.as_deref().map(read_document).transpose()?;
        Ok(JsonBody::default()
            .with("name", self.name)
            .with("description", self.description)
            .with("profile", document))
    }
}

pub fn read_document(file: &Path) -> Result<Value, String> {
    let text = text::read_to_string(file, 4 << 20).map_err(|error| error.to_string());
    let document = text.and_then(|text| {
        serde_json::from_str(&text).map_err(|error| format!("This is not JSON: {error}."))
    });
    document.map_err(|reason| format!("{}: {reason}", file.display()))
}

impl ProfilesCommand {
    pub fn run(self) -> Result<(), Failure> {
        let (api, out) = self.remote.open()?;
        let all = [
            "workspaces",
            self.workspace.slug()?,
            "profiles",
            self.kind.as_str(),
        ];
        let one = |id| [&all[..], &[id]].concat();
        let show = |profile: Value| out.show(&profile, || format!("{profile:#}"));
        match self.action {
            ProfilesAction::List => out.list("profiles", api.list(&all, &[])?, COLUMNS),
            ProfilesAction::Get { ref id } => show(api.get(&one(id), &[])?),
            ProfilesAction::Create(fields) => show(api.post(&all, &[], &fields.body()?)?),
            ProfilesAction::Edit { ref id, fields } => show(api.patch(&one(id), &fields.body()?)?),
            ProfilesAction::Default { id, .. } => {
                show(api.put(&one("default"), &json!({"id": id}))?)
            }
            ProfilesAction::Delete {
                ref id,
                force,
                confirm,
            } => {
                confirm.ask(&format!("delete the profile {id}"))?;
                api.delete(&one(id), &[("force", &force.to_string())])?;
                out.done(&format!("Deleted the profile {id}."))
            }
        }
    }
}
