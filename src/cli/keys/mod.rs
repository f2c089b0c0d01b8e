//! `keyward keys`.

mod fields;

use std::io::{self, BufRead, IsTerminal, Read};

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Failure;
use super::body::JsonBody;
use super::confirm::ConfirmArgs;
use super::exit::UsageError;
use super::import::ImportArgs;
use super::output::{self, Output, printable};
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::{self, TableColumn, cell};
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
const WINDOWS: &[TableColumn] = &[
    ("WINDOW", "/window"),
    ("SCOPE", "/scope"),
    ("LIMIT", "/limit"),
    ("USED", "/used"),
    ("REMAINING", "/remaining"),
    ("RESETS IN (S)", "/reset_seconds"),
];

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
        #[arg(long, alias = "overlap-seconds", value_name = "TIME", value_parser = seconds)]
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
    /// Bring in existing keys from a CSV, JSON or JSON Lines file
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
    fn query(&self) -> Vec<(&str, &str)> {
        let filters = [
            ("status", &self.status),
            ("subscriber", &self.subscriber),
            ("q", &self.search),
            ("unused_since", &self.unused_since),
            ("expires_before", &self.expires_before),
        ];
        filters
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.as_deref()?)))
            .collect()
    }
}

fn seconds(text: &str) -> Result<u64, &'static str> {
    let units = [('s', 1), ('m', 60), ('h', 3_600), ('d', 86_400)];
    let (count, unit) = units
        .iter()
        .find_map(|&(mark, unit)| Some((text.strip_suffix(mark)?, unit)))
        .unwrap_or((text, 1));
    count
        .parse::<u64>()
        .ok()
        .and_then(|count| count.checked_mul(unit))
        .ok_or("Expected a time such as 90s or 7d.")
}

impl KeysCommand {
    pub fn run(self) -> Result<(), Failure> {
        let (api, out) = self.remote.open()?;
        let keys = || {
            self.workspace
                .slug()
                .map(|slug| vec!["workspaces", slug, "keys"])
        };
        match self.action {
            KeysAction::List(filter) => {
                out.list("keys", api.list(&keys()?, &filter.query())?, COLUMNS)
            }
            KeysAction::Get { id } => out.item(&api.get(&key(keys()?, &id, None)?, &[])?),
            KeysAction::Create(new) => issued(out, &api.post(&keys()?, &[], &new.body()?)?),
            KeysAction::Edit { id, edit } => {
                out.item(&api.patch(&key(keys()?, &id, None)?, &edit.body()?)?)
            }
            KeysAction::Rotate { id, overlap } => {
                let rotation = JsonBody::default().with("overlap_seconds", overlap);
                issued(
                    out,
                    &api.post(&key(keys()?, &id, Some("rotate"))?, &[], &rotation)?,
                )
            }
            KeysAction::Revoke { id } => changed(
                out,
                "Revoked",
                &api.act(&key(keys()?, &id, Some("revoke"))?)?,
            ),
            KeysAction::Restore { id } => changed(
                out,
                "Restored",
                &api.act(&key(keys()?, &id, Some("restore"))?)?,
            ),
            KeysAction::Delete { id, confirm } => {
                let path = key(keys()?, &id, None)?;
                confirm.ask(&format!("delete the key {id} for good"))?;
                api.delete(&path, &[])?;
                out.done(&format!("Deleted the key {id}."))
            }
            KeysAction::Quota { id } => {
                let quota = api.get(&key(keys()?, &id, Some("quota"))?, &[])?;
                out.show(&quota, || match quota["windows"].as_array() {
                    Some(windows) if !windows.is_empty() => table::of(windows, WINDOWS),
                    _ => "This key has no limits.".into(),
                })
            }
            KeysAction::RevokeLeaked => changed(
                out,
                "Revoked",
                &api.post(
                    &["keys", "revoke"],
                    &[],
                    &json!({"key": leaked()?.expose()}),
                )?,
            ),
            KeysAction::Import(import) => import.run(&api, out, self.workspace.slug()?),
        }
    }
}

/// The path of one key, or of an action on it.
fn key<'a>(
    mut keys: Vec<&'a str>,
    id: &'a str,
    action: Option<&'a str>,
) -> Result<Vec<&'a str>, UsageError> {
    // In a URL, a secret would reach the logs of every proxy on the way.
    if is_generated(id.as_bytes()) {
        return Err(UsageError(
            "this is a key's secret, not its id. `keys list` shows ids; `keys revoke-leaked` takes a secret.".into(),
        ));
    }
    keys.push(id);
    keys.extend(action);
    Ok(keys)
}

fn issued(out: Output, key: &Value) -> Result<(), Failure> {
    out.show(key, || {
        let mut rest = key.clone();
        let [secret, warning] = ["key", "warning"].map(|field| {
            let taken = rest
                .as_object_mut()
                .and_then(|fields| fields.shift_remove(field));
            printable(&cell(&taken.unwrap_or_default()))
        });
        format!("{}\n\n{warning}\n{secret}", table::fields(&rest))
    })
}

fn changed(out: Output, verb: &str, key: &Value) -> Result<(), Failure> {
    out.show(key, || {
        printable(&format!(
            "{verb} the key {} ({}).",
            cell(&key["id"]),
            cell(&key["name"])
        ))
    })
}

/// An argument would be kept in the shell's history and shown in the list of processes.
fn leaked() -> Result<Plaintext, Failure> {
    let mut bytes = Vec::new();
    let mut input = io::stdin().lock().take(64 << 10);
    if io::stdin().is_terminal() {
        output::note("Paste the leaked key and press Enter.");
        input.read_until(b'\n', &mut bytes)?;
    } else {
        input.read_to_end(&mut bytes)?;
    }
    let key = text::decode(&bytes)
        .map_err(|error| error.to_string())
        .and_then(|text| text.parse());
    Ok(key.map_err(|reason| UsageError(format!("standard input must hold one key. {reason}")))?)
}
