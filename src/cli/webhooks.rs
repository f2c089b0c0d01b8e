//! `keyward webhooks`.

use clap::{Args, Subcommand};

use super::client::given_params;
use super::error::CliError;
use super::paging::FirstPageArgs;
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
        /// Only deliveries in this state
        #[arg(long, value_parser = ["pending", "delivered", "failed"])]
        status: Option<String>,
        #[command(flatten)]
        newest: FirstPageArgs,
    },
    /// Send a delivery again, now
    Retry { id: String },
}

impl WebhooksCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        match self.action {
            WebhooksAction::Deliveries { status, newest } => {
                let query = given_params(&[("status", &status)]);
                let deliveries = newest
                    .page
                    .fetch(&api, &["webhooks", "deliveries"], &query)?;
                out.print_list("deliveries", &deliveries, COLUMNS)
            }
            WebhooksAction::Retry { id } => {
                out.print_item(&api.post_empty(&["webhooks", "deliveries", &id, "retry"])?)
            }
        }
    }
}
