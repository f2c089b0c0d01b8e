//! `keyward keys`.

mod fields;
mod lookup;
mod render;

use std::io::{self, BufRead, IsTerminal, Read};

use clap::{Arg, Args, Subcommand};
use serde_json::{Value, json};

pub use self::fields::KeySettingsArgs;
pub use self::lookup::{Among, FoundKey, LookupError, find_key};
use self::render::{render_change, render_issued, render_quota};
use super::body::RequestBody;
use super::client::{ApiClient, given_params};
use super::confirm::ConfirmArgs;
use super::error::{CliError, UsageError};
use super::features::Features;
use super::import::ImportArgs;
use super::output;
use super::paging::PageArgs;
use super::parsers::parse_seconds;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::TableColumn;
use crate::config::text;
use crate::model::secret::Plaintext;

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
    Get(KeyArg),
    /// Create a key, and show its secret this once
    Create(fields::CreateKeyArgs),
    /// Change the fields that are given. A list, the limits or the metadata are replaced whole
    Edit {
        #[command(flatten)]
        key: KeyArg,
        #[command(flatten)]
        edit: fields::EditKeyArgs,
    },
    /// Give a key a new secret
    Rotate {
        #[command(flatten)]
        key: KeyArg,
        /// How long the old secret goes on working, in seconds or as 30m, 12h or 7d [default: it ends at once]
        #[arg(long, alias = "overlap-seconds", value_name = "TIME", value_parser = parse_seconds)]
        overlap: Option<u64>,
        /// Renew it, to live this long from now, such as 90d, 1y or never [default: its expiry stays]
        #[arg(long, value_name = "LIFETIME", conflicts_with = "expires_at")]
        expires_in: Option<String>,
        /// Renew it, to expire at this time, such as 2030-01-01T00:00:00Z
        #[arg(long, value_name = "TIME")]
        expires_at: Option<String>,
    },
    /// Stop the old secret that a rotation with --overlap left working
    EndOverlap(KeyArg),
    /// Stop a key from working, until it is restored
    Revoke(KeyArg),
    /// Make a revoked key work again
    Restore(KeyArg),
    /// Delete a key for good
    Delete {
        #[command(flatten)]
        key: KeyArg,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
    /// Show how much of its quota a key has left
    Quota(KeyArg),
    /// Revoke the key whose secret is on standard input, in whichever workspace it is
    // This takes the global option's place, so that it is accepted and not offered.
    #[command(arg(Arg::new("workspace").long("workspace").short('w').hide(true)))]
    RevokeLeaked,
    /// Bring in existing keys from CSV, .xlsx or JSON, or from Kong, AWS or Kubernetes Secrets
    Import(ImportArgs),
}

#[derive(Args)]
struct KeyArg {
    /// The key's id or name, or the start of its prefix or id
    id: String,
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
    /// Only keys that have not been used since this time, such as 2027-03-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    unused_since: Option<String>,
    /// Only keys that expire before this time
    #[arg(long, value_name = "TIME")]
    expires_before: Option<String>,
    #[command(flatten)]
    page: PageArgs,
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
        let find = |key: KeyArg| key.find(&api, workspace, Among::Stored);
        let print_issued =
            |key: Value| out.print_reply(&key, || render_issued(&key, &Features::fetch(&api)));
        match self.action {
            KeysAction::List(filter) => {
                let path = ["workspaces", workspace.slug()?, "keys"];
                let keys = filter.page.fetch(&api, &path, &filter.to_query())?;
                out.print_list("keys", &keys, COLUMNS)
            }
            KeysAction::Get(key) => out.print_used_fields(&api, &api.get(&find(key)?.path(), &[])?),
            KeysAction::Create(args) => {
                let path = ["workspaces", workspace.slug()?, "keys"];
                print_issued(api.post(&path, &[], &args.into_body()?)?)
            }
            KeysAction::Edit { key, edit } => {
                let body = edit.into_body()?;
                out.print_used_fields(&api, &api.patch(&find(key)?.path(), &body)?)
            }
            KeysAction::Rotate {
                key,
                overlap,
                expires_in,
                expires_at,
            } => {
                let body = RequestBody::default()
                    .with("overlap_seconds", overlap)
                    .with("expires_in", expires_in)
                    .with("expires_at", expires_at);
                print_issued(api.post(&find(key)?.path_to("rotate"), &[], &body)?)
            }
            KeysAction::EndOverlap(key) => {
                let key = find(key)?;
                api.delete(&key.path_to("previous-secret"), &[])?;
                key.print_done(
                    out,
                    &format!("Only the newest secret of the key {key} works now."),
                )
            }
            KeysAction::Revoke(key) => {
                let key = api.post_empty(&find(key)?.path_to("revoke"))?;
                out.print_reply(&key, || render_change("Revoked", &key))
            }
            KeysAction::Restore(key) => {
                let key = api.post_empty(&find(key)?.path_to("restore"))?;
                out.print_reply(&key, || render_change("Restored", &key))
            }
            KeysAction::Delete { key, confirm } => {
                let key = find(key)?;
                confirm.ask(&format!("delete the key {key} for good"))?;
                api.delete(&key.path(), &[])?;
                key.print_done(out, &format!("Deleted the key {key}."))
            }
            KeysAction::Quota(key) => {
                let key = key.find(&api, workspace, Among::StoredAndStatic)?;
                let quota = api.get(&key.path_to("quota"), &[])?;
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

impl KeyArg {
    fn find(
        &self,
        api: &ApiClient,
        workspace: &WorkspaceOption,
        among: Among,
    ) -> Result<FoundKey, CliError> {
        find_key(api, workspace.slug()?, &self.id, among)
    }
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
