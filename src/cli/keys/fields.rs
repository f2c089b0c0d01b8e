//! The flags that set a key's fields.

use clap::Args;
use serde_json::{Value, json};

use crate::cli::body::RequestBody;
use crate::cli::document::read_document;
use crate::cli::error::UsageError;
use crate::cli::limits::OverrideArgs;
use crate::cli::parsers::{
    NamedLimitArg, parse_limit, parse_named_limit, parse_pair, parse_toggle,
};

const CLEARABLE: [&str; 13] = [
    "description",
    "role",
    "permissions",
    "allowed_origins",
    "allowed_ips",
    "redirect_uris",
    "limits",
    "named_limits",
    "overrides",
    "metadata",
    "historical_profile",
    "live_profile",
    "profile_overrides",
];

/// What can be set at any time.
#[derive(Args)]
pub struct KeySettingsArgs {
    /// What it is for
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// A role, whose permissions add to the key's own
    #[arg(long)]
    role: Option<String>,
    /// Permissions, such as orders:read,orders:write
    #[arg(long, alias = "permissions", value_delimiter = ',')]
    permission: Vec<String>,
    /// Allow it only GET, HEAD and OPTIONS
    #[arg(
        long,
        value_name = "BOOL",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true"
    )]
    read_only: Option<bool>,
    /// Turn use cases on or off, such as exports=false
    #[arg(
        long,
        alias = "use-cases",
        value_name = "NAME=BOOL",
        value_delimiter = ',',
        value_parser = parse_toggle
    )]
    use_case: Vec<(String, bool)>,
    /// The only browser origins that it works from
    #[arg(
        long,
        alias = "allowed-origins",
        value_name = "ORIGIN",
        value_delimiter = ','
    )]
    allowed_origin: Vec<String>,
    /// The only addresses or CIDR blocks that it works from
    #[arg(
        long,
        alias = "allowed-ips",
        value_name = "CIDR",
        value_delimiter = ','
    )]
    allowed_ip: Vec<String>,
    /// A URI that its requests may name as their redirect target. May be repeated
    #[arg(long, value_name = "URI")]
    redirect_uri: Vec<String>,
    /// Limits no higher than the plan's, such as minute=60,day=5000
    #[arg(
        long,
        alias = "limits",
        value_name = "WINDOW=COUNT",
        value_delimiter = ',',
        value_parser = parse_limit
    )]
    limit: Vec<(String, u64)>,
    /// Lower a limit that the config names, such as search:minute=5. May be repeated
    #[arg(long, value_name = "NAME:LIMITS", value_parser = parse_named_limit)]
    named_limit: Vec<NamedLimitArg>,
    #[command(flatten)]
    overrides: OverrideArgs,
    /// A short string that your service receives as a header. May be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    metadata: Vec<(String, String)>,
    /// The data profile for JSON responses
    #[arg(long, value_name = "ID")]
    historical_profile: Option<String>,
    /// The data profile for event streams
    #[arg(long, value_name = "ID")]
    live_profile: Option<String>,
    /// The system profile for event streams, where neither the key nor the workspace has another
    #[arg(long, value_parser = ["all", "team", "self", "none"])]
    live_scope: Option<String>,
    /// A JSON file of further restrictions, under `historical` and `live`
    #[arg(long, value_name = "FILE", value_parser = |file: &str| read_document(file.as_ref()))]
    profile_overrides: Option<Value>,
}

impl KeySettingsArgs {
    pub fn into_body(self) -> RequestBody {
        RequestBody::default()
            .with("description", self.description)
            .with("role", self.role)
            .with_list("permissions", self.permission)
            .with("read_only", self.read_only)
            .with_map("use_cases", self.use_case)
            .with_list("allowed_origins", self.allowed_origin)
            .with_list("allowed_ips", self.allowed_ip)
            .with_list("redirect_uris", self.redirect_uri)
            .with_map("limits", self.limit)
            .with_merged_maps("named_limits", self.named_limit)
            .with("overrides", self.overrides.into_value())
            .with_map("metadata", self.metadata)
            .with("historical_profile", self.historical_profile)
            .with("live_profile", self.live_profile)
            .with("live_scope", self.live_scope)
            .with("profile_overrides", self.profile_overrides)
    }
}

#[derive(Args)]
pub struct CreateKeyArgs {
    /// A name for people
    #[arg(long)]
    name: String,
    /// A publishable key is for browsers, and is read-only [default: the config's, else secret]
    #[arg(long = "type", value_name = "TYPE", value_parser = ["secret", "publishable"])]
    kind: Option<String>,
    /// How long it lives, such as 12h, 90d or 1y [default: the config's, else never]
    #[arg(long, value_name = "LIFETIME", conflicts_with = "expires_at")]
    expires_in: Option<String>,
    /// When it expires, such as 2030-01-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// Let it name any workspace or site of its organization
    #[arg(long)]
    org_wide: bool,
    /// The subscriber who holds it
    #[arg(long, value_name = "ID")]
    subscriber: Option<String>,
    #[command(flatten)]
    settings: KeySettingsArgs,
    /// Leave a field empty, whatever the config's key_defaults say
    #[arg(long, value_name = "FIELD", value_delimiter = ',', value_parser = CLEARABLE)]
    clear: Vec<String>,
}

impl CreateKeyArgs {
    pub fn into_body(self) -> Result<RequestBody, UsageError> {
        self.settings
            .into_body()
            .with("name", Some(self.name))
            .with("type", self.kind)
            .with("expires_in", self.expires_in)
            .with("expires_at", self.expires_at)
            .with("org_wide", self.org_wide.then_some(true))
            .with("subscriber", self.subscriber)
            .finish(&self.clear, empty_value)
    }
}

#[derive(Args)]
pub struct EditKeyArgs {
    /// A name for people
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    settings: KeySettingsArgs,
    /// Empty a field
    #[arg(long, value_name = "FIELD", value_delimiter = ',', value_parser = CLEARABLE)]
    clear: Vec<String>,
}

impl EditKeyArgs {
    pub fn into_body(self) -> Result<RequestBody, UsageError> {
        self.settings
            .into_body()
            .with("name", self.name)
            .finish(&self.clear, empty_value)
    }
}

/// What `--clear` sends for a field.
fn empty_value(field: &str) -> Value {
    match field {
        "permissions" | "allowed_origins" | "allowed_ips" | "redirect_uris" => json!([]),
        "metadata" => json!({}),
        _ => Value::Null,
    }
}
