//! The flags that set a plan's limits, caps and prices.

use clap::Args;
use serde_json::{Map, Value};

use crate::cli::body::RequestBody;
use crate::cli::parsers::{NamedLimitArg, parse_limit, parse_named_limit, parse_price};

#[derive(Args)]
pub struct PlanArgs {
    /// Limits that each key has to itself, such as second=10,burst=50,15m=2000,concurrent=4
    #[arg(
        long,
        alias = "limits",
        value_name = "WINDOW=COUNT",
        value_delimiter = ',',
        value_parser = parse_limit
    )]
    limit: Vec<(String, u64)>,
    /// Limits on all of a workspace's keys together, such as month=100000. A customer's allowance goes here
    #[arg(
        long,
        alias = "shared-limits",
        value_name = "WINDOW=COUNT",
        value_delimiter = ',',
        value_parser = parse_limit
    )]
    shared_limit: Vec<(String, u64)>,
    /// This plan's figures for a limit that the config names, such as search:minute=100 or search:unlimited. May be repeated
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
    /// The plans that a workspace may give its subscribers, even above this one. Given without any, it may give none
    #[arg(long, value_name = "PLAN", value_delimiter = ',', num_args = 0..=1)]
    subscriber_plans: Option<Vec<String>>,
    /// `sliding` also counts part of the previous window, so a burst across the turn cannot double a limit
    #[arg(long, value_parser = ["fixed", "sliding"])]
    algorithm: Option<String>,
    /// `shadow` counts requests against the limits, and refuses none
    #[arg(long, value_parser = ["enforce", "shadow"])]
    mode: Option<String>,
    /// Do not count a request against the limits if your service answers it with a 5xx
    #[arg(long, value_parser = ["5xx"])]
    refund: Vec<String>,
    /// The currency of the prices, such as USD
    #[arg(long, value_name = "CODE")]
    currency: Option<String>,
    /// Charged each month, whatever is used, such as 49.00
    #[arg(long, value_name = "AMOUNT")]
    base_price: Option<String>,
    /// A meter's price, such as requests:0.50,per=1000,included=50000. May be repeated
    #[arg(long, value_name = "METER:PRICE", value_parser = parse_price)]
    price: Vec<(String, Map<String, Value>)>,
}

impl PlanArgs {
    pub fn into_body(self) -> RequestBody {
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
            .with_merged_maps("prices", self.price)
    }
}
