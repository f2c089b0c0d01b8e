//! `keyward plans`.

use clap::{Args, Subcommand};
use serde_json::Value;

use super::body::RequestBody;
use super::confirm::ConfirmArgs;
use super::error::CliError;
use super::parsers::{NamedLimitArg, parse_limit, parse_named_limit, parse_price};
use super::remote::ConnectionArgs;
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
    List,
    /// Show a plan
    Get { name: String },
    /// Create a plan, or replace the whole of one: a limit or a cap that is left out becomes unlimited, and a price goes
    Set {
        name: String,
        #[command(flatten)]
        terms: Box<PlanArgs>,
    },
    /// Delete a plan that nothing uses
    Delete {
        name: String,
        #[command(flatten)]
        confirm: ConfirmArgs,
    },
}

#[derive(Args)]
struct PlanArgs {
    /// For each key, such as second=10,burst=50,15m=2000,concurrent=4
    #[arg(
        long,
        alias = "limits",
        value_name = "WINDOW=COUNT",
        value_delimiter = ',',
        value_parser = parse_limit
    )]
    limit: Vec<(String, u64)>,
    /// For all of a workspace's keys together
    #[arg(
        long,
        alias = "shared-limits",
        value_name = "WINDOW=COUNT",
        value_delimiter = ',',
        value_parser = parse_limit
    )]
    shared_limit: Vec<(String, u64)>,
    /// Replace the figures of a limit of the config, such as search:minute=100 or search:unlimited. May be repeated
    #[arg(long, value_name = "NAME:LIMITS", value_parser = parse_named_limit)]
    named_limit: Vec<NamedLimitArg>,
    /// How many keys a workspace or a subscriber may hold
    #[arg(long, value_name = "COUNT")]
    max_keys: Option<u64>,
    /// How many subscribers a workspace may have
    #[arg(long, value_name = "COUNT")]
    max_subscribers: Option<u64>,
    /// How many sites a workspace may have
    #[arg(long, value_name = "COUNT")]
    max_sites: Option<u64>,
    /// The plans that a tenant may give its subscribers, even above this one. Given without any, it may give none
    #[arg(long, value_name = "PLAN", value_delimiter = ',', num_args = 0..=1)]
    subscriber_plans: Option<Vec<String>>,
    /// `sliding` weighs in the previous window
    #[arg(long, value_parser = ["fixed", "sliding"])]
    algorithm: Option<String>,
    /// `shadow` counts, and refuses nothing
    #[arg(long, value_parser = ["enforce", "shadow"])]
    mode: Option<String>,
    /// Give a request's cost back to the limits when the upstream answers so
    #[arg(long, value_parser = ["5xx"])]
    refund: Vec<String>,
    /// Of the prices, such as USD
    #[arg(long, value_name = "CODE")]
    currency: Option<String>,
    /// Charged for each period, such as 49.00
    #[arg(long, value_name = "AMOUNT")]
    base_price: Option<String>,
    /// A meter's price, such as tokens:3.00,per=1000000,included=50000. May be repeated
    #[arg(long, value_name = "METER:PRICE", value_parser = parse_price)]
    price: Vec<(String, Value)>,
}

impl PlanArgs {
    fn into_body(self) -> RequestBody {
        RequestBody::default()
            .with_map("limits", self.limit)
            .with_map("shared_limits", self.shared_limit)
            .with_merged_maps("named_limits", self.named_limit)
            .with("max_keys", self.max_keys)
            .with("max_subscribers", self.max_subscribers)
            .with("max_sites", self.max_sites)
            .with("subscriber_plans", self.subscriber_plans)
            .with("algorithm", self.algorithm)
            .with("mode", self.mode)
            .with_list("refund", self.refund)
            .with("currency", self.currency)
            .with("base_price", self.base_price)
            .with_map("prices", self.price)
    }
}

impl PlansCommand {
    pub fn run(self) -> Result<(), CliError> {
        let api = self.remote.client()?;
        let out = self.remote.output();
        match self.action {
            PlansAction::List => out.print_list("plans", &api.list(&["plans"], &[])?, COLUMNS),
            PlansAction::Get { name } => out.print_item(&api.get(&["plans", &name], &[])?),
            PlansAction::Set { name, terms } => {
                out.print_item(&api.put(&["plans", &name], &terms.into_body())?)
            }
            PlansAction::Delete { name, confirm } => {
                confirm.ask(&format!("delete the plan {name}"))?;
                api.delete(&["plans", &name], &[])?;
                out.print_done(&format!("Deleted the plan {name}."))
            }
        }
    }
}
