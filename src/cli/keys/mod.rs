//! `keyward keys`.

mod fields;
mod render;

use std::io::{self, BufRead, IsTerminal, Read};

use clap::{Args, Subcommand};
use serde_json::json;

pub use self::fields::KeySettingsArgs;
use self::render::{render_change, render_issued, render_quota};
use super::body::RequestBody;
use super::client::given_params;
use super::confirm::ConfirmArgs;
use super::error::{CliError, UsageError};
use super::import::ImportArgs;
use super::output;
use super::parsers::parse_seconds;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::TableColumn;
use crate::config::text;
use crate::model::secret::{Plaintext, is_generated};

const COLUMNS: &[TableColumn] = &[
    ("ID", "/id"),
    ("NAME", "/name"),
    ("PREFIX", "/prefix"),
    ("TYPE", "/type"),
    ("STATUS", "/status"),
    ("EXPIRES", "/expires_at"),
    ("LAST USED", "/last_used_at"),
];
const MAX_STDIN_BYTES: u64 = 64 << 10;

#[derive(Args)]
pub struct KeysCommand {
    #[command(subcommand)]
    action: KeysAction,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum KeysAction {
    /// List keys
    List(KeyFilterArgs),
    /// Show a key
    Get { id: String },
    /// Create a key, and show its secret this once
    Create(fields::CreateKeyArgs),
    /// Change the fields that are given. A list, the limits or the metadata are replaced whole
    Edit {
        id: String,
        #[command(flatten)]
        edit: fields::EditKeyArgs,
    },
    /// Give a key a new secret
    Rotate {
        id: String,
        /// How long the old secret goes on working, in seconds or as 30m, 12h or 7d [default: it ends at once]
        #[arg(long, alias = "overlap-seconds", value_name = "TIME", value_parser = parse_seconds)]
        overlap: Option<u64>,
    },
    /// Stop a key from working, until it is restored
    Revoke { id: String },
    /// Make a revoked key work again
    Restore { id: String },
    /// Delete a key for good
    Delete {
        id: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
    /// Show how much of its quota a key has left
    Quota { id: String },
    /// Revoke the key whose secret is on standard input, in whichever workspace it is
    RevokeLeaked,
    /// Bring in existing keys from CSV, .xlsx or JSON, or from Kong, AWS or Kubernetes Secrets
    Import(ImportArgs),
}

#[derive(Args)]
struct KeyFilterArgs {
    /// Only keys in this state
    #[arg(long, value_parser = ["active", "revoked", "expired"])]
    status: Option<String>,
    /// Only this subscriber's keys
    #[arg(long, value_name = "ID")]
    subscriber: Option<String>,
    /// Part of a name, or the start of a prefix or an id
    #[arg(long, short = 'q', value_name = "TEXT")]
    search: Option<String>,
    /// Only keys that have not been used since this RFC 3339 time
    #[arg(long, value_name = "TIME")]
    unused_since: Option<String>,
    /// Only keys that expire before this RFC 3339 time
    #[arg(long, value_name = "TIME")]
    expires_before: Option<String>,
}

impl KeyFilterArgs {
    fn to_query(&self) -> Vec<(&str, &str)> {
        given_params(&[
            ("status", &self.status),
            ("subscriber", &self.subscriber),
            ("q", &self.search),
            ("unused_since", &self.unused_since),
            ("expires_before", &self.expires_before),
        ])
    }
}

impl KeysCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        let workspace = &self.workspace;
        match self.action {
            KeysAction::List(filter) => {
                let keys = api.list(&list_path(workspace)?, &filter.to_query())?;
                out.print_list("keys", &keys, COLUMNS)
            }
            KeysAction::Get { id } => out.print_item(&api.get(&key_path(workspace, &id)?, &[])?),
            KeysAction::Create(args) => {
                let key = api.post(&list_path(workspace)?, &[], &args.into_body()?)?;
                out.print_reply(&key, || render_issued(&key))
            }
            KeysAction::Edit { id, edit } => {
                let key = api.patch(&key_path(workspace, &id)?, &edit.into_body()?)?;
                out.print_item(&key)
            }
            KeysAction::Rotate { id, overlap } => {
                let body = RequestBody::default().with("overlap_seconds", overlap);
                let key = api.post(&action_path(workspace, &id, "rotate")?, &[], &body)?;
                out.print_reply(&key, || render_issued(&key))
            }
            KeysAction::Revoke { id } => {
                let key = api.post_empty(&action_path(workspace, &id, "revoke")?)?;
                out.print_reply(&key, || render_change("Revoked", &key))
            }
            KeysAction::Restore { id } => {
                let key = api.post_empty(&action_path(workspace, &id, "restore")?)?;
                out.print_reply(&key, || render_change("Restored", &key))
            }
            KeysAction::Delete { id, confirm } => {
                let path = key_path(workspace, &id)?;
                confirm.ask(&format!("delete the key {id} for good"))?;
                api.delete(&path, &[])?;
                out.print_done(&format!("Deleted the key {id}."))
            }
            KeysAction::Quota { id } => {
                let quota = api.get(&action_path(workspace, &id, "quota")?, &[])?;
                out.print_reply(&quota, || render_quota(&quota))
            }
            KeysAction::RevokeLeaked => {
                let body = json!({"key": read_leaked_key()?.expose()});
                let key = api.post(&["keys", "revoke"], &[], &body)?;
                out.print_reply(&key, || render_change("Revoked", &key))
            }
            KeysAction::Import(import) => import.run(&api, out, workspace.slug()),
        }
    }
}

fn list_path(workspace: &WorkspaceOption) -> Result<Vec<&str>, UsageError> {
    Ok(vec!["workspaces", workspace.slug()?, "keys"])
}

fn key_path<'a>(workspace: &'a WorkspaceOption, id: &'a str) -> Result<Vec<&'a str>, UsageError> {
    let mut path = list_path(workspace)?;
    // In a URL, a secret would reach the logs of every proxy on the way.
    if is_generated(id.as_bytes()) {
        return Err(UsageError::SecretInPlaceOfId);
    }
    path.push(id);
    Ok(path)
}

fn action_path<'a>(
    workspace: &'a WorkspaceOption,
    id: &'a str,
    action: &'a str,
) -> Result<Vec<&'a str>, UsageError> {
    let mut path = key_path(workspace, id)?;
    path.push(action);
    Ok(path)
}

/// The key comes from standard input, since an argument would be kept in the shell's history and
/// shown in the list of processes.
fn read_leaked_key() -> Result<Plaintext, CliError> {
    let mut bytes = Vec::new();
    let mut input = io::stdin().lock().take(MAX_STDIN_BYTES);
    let read = if io::stdin().is_terminal() {
        output::print_stderr("Paste the leaked key and press Enter.");
        input.read_until(b'\n', &mut bytes)
    } else {
        input.read_to_end(&mut bytes)
    };
    read.map_err(CliError::Prompt)?;
    let text = text::decode(&bytes).map_err(UsageError::UnreadableLeakedKey)?;
    text.parse()
        .map_err(|reason| UsageError::InvalidLeakedKey { reason }.into())
}
