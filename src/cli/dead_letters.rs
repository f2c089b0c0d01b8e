//! `keyward dead-letters`.

use clap::{Args, Subcommand};

use super::error::CliError;
use super::paging::PageArgs;
use super::remote::ConnectionArgs;
use super::table::TableColumn;

const COLUMNS: &[TableColumn] = &[
    ("ID", "/id"),
    ("TIME", "/at"),
    ("ENTRIES", "/entries"),
    ("REASON", "/reason"),
];

#[derive(Args)]
pub struct DeadLettersCommand {
    #[command(subcommand)]
    action: DeadLettersAction,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum DeadLettersAction {
    /// List the batches of usage that could not be stored, and why
    List(PageArgs),
    /// Try once more to store each of them
    Retry,
}

impl DeadLettersCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        match self.action {
            DeadLettersAction::List(page) => {
                let letters = page.fetch(&api, &["usage", "dead-letters"], &[])?;
                out.print_list("dead letters", &letters, COLUMNS)
            }
            DeadLettersAction::Retry => {
                out.print_item(&api.post_empty(&["usage", "dead-letters", "retry"])?)
            }
        }
    }
}
