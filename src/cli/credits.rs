//! `keyward credits`.

use clap::{Args, Subcommand};
use serde_json::Value;

use super::body::RequestBody;
use super::client::{ApiClient, given_params};
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::keys::{Among, FoundKey, find_key};
use super::output::print_stderr;
use super::paging::PageArgs;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::TableColumn;
use crate::model::meter::REQUESTS;

const BALANCE_COLUMNS: &[TableColumn] = &[
    ("HOLDER", "/holder"),
    ("METER", "/meter"),
    ("BALANCE", "/balance"),
    ("HELD", "/held"),
    ("LOCKED", "/locked"),
];
const LEDGER_COLUMNS: &[TableColumn] = &[
    ("TIME", "/at"),
    ("HOLDER", "/holder"),
    ("METER", "/meter"),
    ("TYPE", "/type"),
    ("AMOUNT", "/amount"),
    ("GRANT", "/grant_id"),
    ("NOTE", "/note"),
];

#[derive(Args)]
pub struct CreditsCommand {
    #[command(subcommand)]
    action: CreditsAction,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum CreditsAction {
    /// List balances
    List(BalanceListArgs),
    /// Add to a balance. The first grant makes its holder prepaid
    Grant(GrantArgs),
    /// List grants, refills, expiries and each day's use, newest first
    Ledger(BalanceListArgs),
    /// End a grant now, with its refills. The rest of its balance stays
    End {
        /// The grant's id, as `credits ledger` shows it
        grant_id: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
    /// Remove a balance, so that its holder is no longer prepaid
    Remove {
        #[command(flatten)]
        balance: BalanceArgs,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct BalanceArgs {
    /// The meter that the credits are for. Without it, `grant` and `remove` take `requests`
    #[arg(long)]
    meter: Option<String>,
    /// The key that holds them: its id or name, or the start of its prefix or id. Without this or
    /// --subscriber, `grant` and `remove` take the workspace's own balance
    #[arg(long, value_name = "ID", conflicts_with = "subscriber")]
    key: Option<String>,
    /// The subscriber who holds them
    #[arg(long, value_name = "ID")]
    subscriber: Option<String>,
}

impl BalanceArgs {
    /// Puts the key's id in place of what the user called it. Returns the key.
    fn find_key(&mut self, api: &ApiClient, slug: &str) -> Result<Option<FoundKey>, CliError> {
        let Some(typed) = &mut self.key else {
            return Ok(None);
        };
        let key = find_key(api, slug, typed, Among::Reported)?;
        typed.clone_from(&key.id);
        Ok(Some(key))
    }

    fn to_query(&self) -> Vec<(&str, &str)> {
        given_params(&[
            ("meter", &self.meter),
            ("key_id", &self.key),
            ("subscriber", &self.subscriber),
        ])
    }
}

#[derive(Args)]
struct BalanceListArgs {
    #[command(flatten)]
    balance: BalanceArgs,
    #[command(flatten)]
    page: PageArgs,
}

impl BalanceListArgs {
    fn fetch(mut self, api: &ApiClient, slug: &str, path: &[&str]) -> Result<Value, CliError> {
        self.balance.find_key(api, slug)?;
        self.page.fetch(api, path, &self.balance.to_query())
    }
}

#[derive(Args)]
struct GrantArgs {
    /// How many credits. A negative amount corrects the balance
    #[arg(allow_negative_numbers = true)]
    amount: i64,
    /// Such as an order's id. A repeat with the same one grants nothing more [default: a random one]
    #[arg(long, value_name = "TEXT")]
    idempotency_key: Option<String>,
    /// When what is left of it is lost, such as 2030-01-01T00:00:00Z [default: never]
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// When it returns to its amount [default: never]
    #[arg(long, value_parser = ["day", "month"])]
    refill: Option<String>,
    /// Shown in the ledger
    #[arg(long)]
    note: Option<String>,
    #[command(flatten)]
    balance: BalanceArgs,
}

impl GrantArgs {
    fn send(mut self, api: &ApiClient, slug: &str) -> Result<Value, CliError> {
        self.balance.find_key(api, slug)?;
        let idempotency_key = self
            .idempotency_key
            .unwrap_or_else(|| uuid::Uuid::now_v7().to_string());
        let body = RequestBody::default()
            .with("amount", Some(self.amount))
            .with("idempotency_key", Some(idempotency_key.as_str()))
            .with("meter", self.balance.meter)
            .with("key_id", self.balance.key)
            .with("subscriber", self.balance.subscriber)
            .with("expires_at", self.expires_at)
            .with("refill", self.refill)
            .with("note", self.note);
        let granted = api.post(&["workspaces", slug, "credits"], &[], &body);
        if matches!(&granted, Err(CliError::Api(error)) if error.is_outage()) {
            print_stderr(&format!(
                "The grant may have been made. To try again safely, give --idempotency-key {idempotency_key}"
            ));
        }
        granted
    }
}

impl CreditsCommand {
    pub fn run(self) -> Result<(), CliError> {
        let slug = self.workspace.slug()?;
        let api = self.remote.client()?;
        let out = self.remote.output();
        let path = ["workspaces", slug, "credits"];
        match self.action {
            CreditsAction::List(list) => {
                out.print_list("balances", &list.fetch(&api, slug, &path)?, BALANCE_COLUMNS)
            }
            CreditsAction::Ledger(list) => {
                let entries = list.fetch(&api, slug, &["workspaces", slug, "credits", "ledger"])?;
                out.print_list("entries", &entries, LEDGER_COLUMNS)
            }
            CreditsAction::Grant(grant) => out.print_item(&grant.send(&api, slug)?),
            CreditsAction::End { grant_id, confirm } => {
                confirm.ask(&format!(
                    "end the grant {grant_id}, and what is left of it is lost"
                ))?;
                api.delete(&["workspaces", slug, "credits", "grants", &grant_id], &[])?;
                out.print_done(&format!("Ended the grant {grant_id}."))
            }
            CreditsAction::Remove {
                mut balance,
                confirm,
            } => {
                let key = balance.find_key(&api, slug)?;
                let holder = match &key {
                    Some(key) => format!("the key {key}"),
                    None => balance.subscriber.as_deref().unwrap_or(slug).to_owned(),
                };
                let meter = balance.meter.as_deref().unwrap_or(REQUESTS);
                confirm.ask(&format!(
                    "remove the {meter} balance of {holder} with any debt, so that it is no longer prepaid"
                ))?;
                api.delete(&path, &balance.to_query())?;
                let message = format!("Removed the {meter} balance of {holder}.");
                match key {
                    Some(key) => key.print_done(out, &message),
                    None => out.print_done(&message),
                }
            }
        }
    }
}
