//! `keyward plans`.

mod edit;
mod terms;

use clap::{Args, Subcommand};

use self::edit::EditPlanArgs;
use self::terms::PlanArgs;
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::paging::PageArgs;
use super::remote::ConnectionArgs;
use super::replace::replace;
use super::table::TableColumn;

const COLUMNS: &[TableColumn] = &[
    ("NAME", "/name"),
    ("LIMITS", "/limits"),
    ("SHARED LIMITS", "/shared_limits"),
    ("MAX KEYS", "/max_keys"),
    ("MAX SUBSCRIBERS", "/max_subscribers"),
    ("MAX SITES", "/max_sites"),
    ("ALGORITHM", "/algorithm"),
    ("MODE", "/mode"),
];

#[derive(Args)]
pub struct PlansCommand {
    #[command(subcommand)]
    action: PlansAction,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Subcommand)]
enum PlansAction {
    /// List plans
    List(PageArgs),
    /// Show a plan
    Get { name: String },
    /// Create a plan, or replace the whole of one: a limit or a cap that is left out becomes unlimited, and a price goes
    Set {
        name: String,
        #[command(flatten)]
        terms: Box<PlanArgs>,
    },
    /// Change what is given, such as one window or one price, and nothing else. A new price applies to the whole current billing period
    Edit(Box<EditPlanArgs>),
    /// Delete a plan that nothing uses
    Delete {
        name: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

impl PlansCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        match self.action {
            PlansAction::List(page) => {
                let plans = page.fetch(&api, &["plans"], &[])?;
                out.print_used_columns(&api, "plans", &plans, COLUMNS)
            }
            PlansAction::Get { name } => {
                out.print_used_fields(&api, &api.get(&["plans", &name], &[])?)
            }
            PlansAction::Set { name, terms } => {
                let advice =
                    "`plans set` replaces the whole plan. `plans edit` changes only what is given.";
                let plan = replace(&api, &["plans", &name], &terms.into_body(), advice)?;
                out.print_used_fields(&api, &plan)
            }
            PlansAction::Edit(edit) => out.print_used_fields(&api, &edit.run(&api)?),
            PlansAction::Delete { name, confirm } => {
                confirm.ask(&format!("delete the plan {name}"))?;
                api.delete(&["plans", &name], &[])?;
                out.print_done(&format!("Deleted the plan {name}."))
            }
        }
    }
}
