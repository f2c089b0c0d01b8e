//! `keyward subscribers`.

use clap::{Args, Subcommand};
use serde_json::{Map, Value};

use super::body::RequestBody;
use super::client::decode;
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::paging::PageArgs;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::replace::replace;
use super::table::TableColumn;

const COLUMNS: &[TableColumn] = &[
    ("ID", "/id"),
    ("PLAN", "/plan"),
    ("STATUS", "/status"),
    ("CREATED", "/created_at"),
];

#[derive(Args)]
pub struct SubscribersCommand {
    #[command(subcommand)]
    action: SubscribersAction,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum SubscribersAction {
    /// List subscribers
    List(PageArgs),
    /// Show a subscriber
    Get { id: String },
    /// Create a subscriber, or replace the whole of one. Without flags it is active and has no plan
    Set {
        /// Your own id for this end user
        id: String,
        #[command(flatten)]
        fields: SubscriberArgs,
    },
    /// Change the fields that are given, and no others
    Edit {
        id: String,
        #[command(flatten)]
        fields: SubscriberArgs,
        /// Empty a field
        #[arg(long, value_name = "FIELD", value_parser = ["plan"])]
        clear: Vec<String>,
    },
    /// Delete a subscriber and its keys
    Delete {
        id: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct SubscriberArgs {
    /// The plan that its keys share
    #[arg(long)]
    plan: Option<String>,
    /// Only an active subscriber's keys work
    #[arg(long, value_parser = ["active", "suspended", "cancelled"])]
    status: Option<String>,
}

impl SubscriberArgs {
    fn into_body(self) -> RequestBody {
        RequestBody::default()
            .with("plan", self.plan)
            .with("status", self.status)
    }
}

impl SubscribersCommand {
    pub fn run(self) -> Result<(), CliError> {
        let slug = self.workspace.slug()?;
        let api = self.remote.client()?;
        let out = self.remote.output();
        let item_path = |id| ["workspaces", slug, "subscribers", id];
        match self.action {
            SubscribersAction::List(page) => {
                let subscribers = page.fetch(&api, &["workspaces", slug, "subscribers"], &[])?;
                out.print_list("subscribers", &subscribers, COLUMNS)
            }
            SubscribersAction::Get { ref id } => out.print_item(&api.get(&item_path(id), &[])?),
            SubscribersAction::Set { ref id, fields } => {
                let advice = "`subscribers set` replaces the whole subscriber. \
                              `subscribers edit` changes only what is given.";
                out.print_item(&replace(&api, &item_path(id), &fields.into_body(), advice)?)
            }
            SubscribersAction::Edit {
                ref id,
                fields,
                clear,
            } => {
                let changes = fields.into_body().finish(&clear, |_| Value::Null)?;
                let mut subscriber: Map<String, Value> = decode(&api.get(&item_path(id), &[])?)?;
                subscriber.shift_remove("created_at");
                subscriber.extend(changes.into_fields());
                out.print_item(&api.put(&item_path(id), &subscriber)?)
            }
            SubscribersAction::Delete { ref id, confirm } => {
                confirm.ask(&format!("delete the subscriber {id}, with all its keys"))?;
                api.delete(&item_path(id), &[])?;
                out.print_done(&format!("Deleted the subscriber {id}."))
            }
        }
    }
}
