//! `keyward audit`.

use clap::Args;
use serde_json::Value;

use super::client::given_params;
use super::differences::differences;
use super::error::CliError;
use super::keys::{Among, find_key};
use super::paging::FirstPageArgs;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::{TableColumn, format_cell};

const COLUMNS: &[TableColumn] = &[
    ("TIME", "/at"),
    ("ACTOR", "/actor"),
    ("ACTION", "/action"),
    ("TARGET", "/target"),
    ("CHANGES", "/changes"),
];

#[derive(Args)]
#[command(
    after_help = "With a workspace, this is that workspace's log. Without one it is the platform's \
                  log, of plans, organizations and workspaces, which needs the admin token."
)]
pub struct AuditCommand {
    /// Only changes by this actor: admin-token, a person's `sub`, or a key's id, name or prefix
    #[arg(long)]
    actor: Option<String>,
    /// Only this action, such as key.revoked, or `key` for every action on a key
    #[arg(long)]
    action: Option<String>,
    /// Only changes to what has this id, slug or name
    #[arg(long)]
    target: Option<String>,
    /// Only changes to this key: its id or name, or the start of its prefix or id
    #[arg(long, conflicts_with_all = ["target", "platform"])]
    key: Option<String>,
    /// The first day, such as 2027-03-01, or the earliest time
    #[arg(long, value_name = "DATE")]
    from: Option<String>,
    /// The last day, or the latest time
    #[arg(long, value_name = "DATE")]
    to: Option<String>,
    /// The platform's log, even if KEYWARD_WORKSPACE is set
    #[arg(long)]
    platform: bool,
    #[command(flatten)]
    newest: FirstPageArgs,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

impl AuditCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        let target = match &self.key {
            Some(key) => Some(find_key(&api, self.workspace.slug()?, key, Among::Stored)?.id),
            None => self.target,
        };
        let path = match self.workspace.slug() {
            Ok(slug) if !self.platform => vec!["workspaces", slug, "audit"],
            _ => vec!["audit"],
        };
        let query = given_params(&[
            ("actor", &self.actor),
            ("action", &self.action),
            ("target", &target),
            ("from", &self.from),
            ("to", &self.to),
        ]);
        let mut log = self.newest.page.fetch(&api, &path, &query)?;
        out.summarize_field(&mut log, "changes", summarize_changes);
        out.print_list("audit entries", &log, COLUMNS)
    }
}

/// Every field of what was created or deleted has changed, which would fill several lines. So for
/// those it gives the name alone.
fn summarize_changes(entry: &Value) -> String {
    let action = entry["action"].as_str().unwrap_or_default();
    let changes = &entry["changes"];
    if action.ends_with(".created") {
        return format_cell(&changes["name"]["to"]);
    }
    if action.ends_with(".deleted") {
        return format_cell(&changes["name"]["from"]);
    }
    let mut parts = Vec::new();
    for (field, change) in changes.as_object().into_iter().flatten() {
        for difference in differences(&change["from"], &change["to"]) {
            let name = [&[field.as_str()], &difference.path[..]].concat().join(".");
            let before = format_cell(difference.before);
            let after = format_cell(difference.after);
            parts.push(format!("{name}: {before} → {after}"));
        }
    }
    parts.join("; ")
}
