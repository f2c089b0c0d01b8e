//! What several commands have for limits: the flags that override them, and their table.

use clap::{ArgGroup, Args};
use serde_json::Value;

use super::body::RequestBody;
use super::parsers::{NamedLimitArg, parse_limit, parse_named_limit};
use super::table::{self, TableColumn};

const WINDOW_COLUMNS: &[TableColumn] = &[
    ("WINDOW", "/window"),
    ("SCOPE", "/scope"),
    ("LIMIT", "/limit"),
    ("USED", "/used"),
    ("REMAINING", "/remaining"),
    ("RESETS IN (S)", "/reset_seconds"),
    ("NAME", "/name"),
    ("SET BY", "/source"),
];
/// Each is shown only if some limit has it.
const OPTIONAL_COLUMNS: &[TableColumn] = &[
    ("BURST", "/burst"),
    ("ROUTE", "/route"),
    ("METER", "/meter"),
];

#[derive(Args)]
#[command(group(
    ArgGroup::new("override_figures")
        .args(["override_limit", "override_shared_limit", "override_named_limit"])
        .multiple(true)
))]
pub struct OverrideArgs {
    /// Replace these figures of the plan's limits, up or down. The --override flags need the admin
    /// token, and together replace any earlier overrides
    #[arg(long, value_name = "WINDOW=COUNT", value_delimiter = ',', value_parser = parse_limit)]
    override_limit: Vec<(String, u64)>,
    /// The same for the plan's shared limits
    #[arg(long, value_name = "WINDOW=COUNT", value_delimiter = ',', value_parser = parse_limit)]
    override_shared_limit: Vec<(String, u64)>,
    /// The same for a limit of the config, such as search:minute=100. May be repeated
    #[arg(long, value_name = "NAME:LIMITS", value_parser = parse_named_limit)]
    override_named_limit: Vec<NamedLimitArg>,
    /// When the overrides end, such as 2030-01-01T00:00:00Z [default: never]
    #[arg(long, value_name = "TIME", requires = "override_figures")]
    override_until: Option<String>,
}

impl OverrideArgs {
    /// `None` if no flag was given.
    pub fn into_value(self) -> Option<Value> {
        RequestBody::default()
            .with_map("limits", self.override_limit)
            .with_map("shared_limits", self.override_shared_limit)
            .with_merged_maps("named_limits", self.override_named_limit)
            .with("until", self.override_until)
            .into_value()
    }
}

/// One row for each limit, with its counter.
pub fn render_windows(windows: &[Value]) -> String {
    let mut columns = WINDOW_COLUMNS.to_vec();
    for column @ (_, pointer) in OPTIONAL_COLUMNS {
        let has_it = |window: &Value| {
            window
                .pointer(pointer)
                .is_some_and(|value| !value.is_null())
        };
        if windows.iter().any(has_it) {
            columns.push(*column);
        }
    }
    if windows.iter().any(|window| window["mode"] == "shadow") {
        columns.push(("MODE", "/mode"));
    }
    table::render(windows, &columns)
}
