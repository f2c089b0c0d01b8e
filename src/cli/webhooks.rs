//! `keyward webhooks`.

use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::Value;

use super::client::{decode, given_params};
use super::error::CliError;
use super::remote::ConnectionArgs;
use super::table::TableColumn;

const COLUMNS: &[TableColumn] = &[
    ("ID", "/id"),
    ("CREATED", "/created_at"),
    ("TYPE", "/type"),
    ("URL", "/url"),
    ("STATUS", "/status"),
    ("ATTEMPTS", "/attempts"),
    ("LAST ERROR", "/last_error"),
];

#[derive(Args)]
pub struct WebhooksCommand {
    #[command(subcommand)]
    action: WebhooksAction,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum WebhooksAction {
    /// List the latest deliveries, newest first
    Deliveries {
        /// Only these
        #[arg(long, value_parser = ["pending", "delivered", "failed"])]
        status: Option<String>,
        /// How many, up to 500 [default: 100]
        #[arg(long)]
        limit: Option<String>,
    },
    /// Send a delivery again, now
    Retry { id: String },
}

#[derive(Deserialize)]
struct DeliveriesReply {
    items: Vec<Value>,
}

impl WebhooksCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        match self.action {
            WebhooksAction::Deliveries { status, limit } => {
                let query = given_params(&[("status", &status), ("limit", &limit)]);
                let page: DeliveriesReply = decode(&api.get(&["webhooks", "deliveries"], &query)?)?;
                out.print_list("deliveries", &page.items, COLUMNS)
            }
            WebhooksAction::Retry { id } => {
                out.print_item(&api.post_empty(&["webhooks", "deliveries", &id, "retry"])?)
            }
        }
    }
}
