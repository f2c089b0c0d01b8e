//! `keyward credits`.

use clap::{Args, Subcommand};

use super::body::RequestBody;
use super::client::given_params;
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::output::print_stderr;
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
    /// This meter's. `grant` and `remove` otherwise take `requests`
    #[arg(long, global = true)]
    meter: Option<String>,
    /// This key's. `grant` and `remove` otherwise take the workspace's own
    #[arg(long, global = true, value_name = "ID")]
    key: Option<String>,
    /// This subscriber's
    #[arg(long, global = true, value_name = "ID")]
    subscriber: Option<String>,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum CreditsAction {
    /// List balances
    List,
    /// Add to a balance. The first grant makes its holder prepaid
    Grant(GrantArgs),
    /// List grants, refills, expiries and each day's use, newest first
    Ledger,
    /// End a grant now, with its refills. The rest of its balance stays
    End {
        /// As the ledger shows it
        grant_id: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
    /// Remove a balance, so that its holder is no longer prepaid
    Remove {
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct GrantArgs {
    /// A negative one corrects the balance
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
}

impl CreditsCommand {
    pub fn run(self) -> Result<(), CliError> {
        let slug = self.workspace.slug()?;
        let api = self.remote.client()?;
        let out = self.remote.output();
        let path = ["workspaces", slug, "credits"];
        let balance = given_params(&[
            ("meter", &self.meter),
            ("key_id", &self.key),
            ("subscriber", &self.subscriber),
        ]);
        match &self.action {
            CreditsAction::List => {
                out.print_list("balances", &api.list(&path, &balance)?, BALANCE_COLUMNS)
            }
            CreditsAction::Ledger => {
                let entries = api.list(&["workspaces", slug, "credits", "ledger"], &balance)?;
                out.print_list("entries", &entries, LEDGER_COLUMNS)
            }
            CreditsAction::Grant(grant) => {
                let idempotency_key = match &grant.idempotency_key {
                    Some(given) => given.clone(),
                    None => uuid::Uuid::now_v7().to_string(),
                };
                let granted = api.post(&path, &[], &self.grant_body(grant, &idempotency_key));
                if matches!(&granted, Err(CliError::Api(error)) if error.is_outage()) {
                    print_stderr(&format!(
                        "The grant may have been made. To try again safely, give --idempotency-key {idempotency_key}"
                    ));
                }
                out.print_item(&granted?)
            }
            CreditsAction::End { grant_id, confirm } => {
                confirm.ask(&format!(
                    "end the grant {grant_id}, and what is left of it is lost"
                ))?;
                api.delete(&["workspaces", slug, "credits", "grants", grant_id], &[])?;
                out.print_done(&format!("Ended the grant {grant_id}."))
            }
            CreditsAction::Remove { confirm } => {
                let holder = self
                    .key
                    .as_deref()
                    .or(self.subscriber.as_deref())
                    .unwrap_or(slug);
                let meter = self.meter.as_deref().unwrap_or(REQUESTS);
                confirm.ask(&format!(
                    "remove the {meter} balance of {holder} with any debt, so that it is no longer prepaid"
                ))?;
                api.delete(&path, &balance)?;
                out.print_done(&format!("Removed the {meter} balance of {holder}."))
            }
        }
    }

    fn grant_body(&self, grant: &GrantArgs, idempotency_key: &str) -> RequestBody {
        RequestBody::default()
            .with("amount", Some(grant.amount))
            .with("idempotency_key", Some(idempotency_key))
            .with("meter", self.meter.as_deref())
            .with("key_id", self.key.as_deref())
            .with("subscriber", self.subscriber.as_deref())
            .with("expires_at", grant.expires_at.as_deref())
            .with("refill", grant.refill.as_deref())
            .with("note", grant.note.as_deref())
    }
}
