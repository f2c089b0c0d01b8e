//! `keyward explain`.

use clap::Args;
use serde::Deserialize;
use serde_json::Value;

use super::body::RequestBody;
use super::client::decode;
use super::error::CliError;
use super::escape::printable;
use super::features::Features;
use super::keys::{Among, find_key};
use super::limits::render_windows;
use super::parsers::parse_header;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::{self, TableColumn, format_cell};

const STEP_COLUMNS: &[TableColumn] = &[
    ("CHECK", "/check"),
    ("OUTCOME", "/outcome"),
    ("DETAIL", "/detail"),
];
const CREDIT_COLUMNS: &[TableColumn] = &[
    ("CREDITS OF", "/holder"),
    ("METER", "/meter"),
    ("REMAINING", "/remaining"),
];

#[derive(Args)]
#[command(
    after_help = "Exits with 0 if the request would be allowed, and with 4 if it would be refused."
)]
pub struct ExplainCommand {
    /// The key that the request carries: its id or name, or the start of its prefix or id
    key_id: String,
    /// The request's path, with its query if it has one
    path: String,
    /// The request's method [default: GET]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// The request's host
    #[arg(long)]
    host: Option<String>,
    /// The browser origin that it comes from
    #[arg(long)]
    origin: Option<String>,
    /// The client's address
    #[arg(long)]
    ip: Option<String>,
    /// The site that it names
    #[arg(long)]
    site: Option<String>,
    /// Another header. May be repeated
    #[arg(long, short = 'H', value_name = "NAME: VALUE", value_parser = parse_header)]
    header: Vec<(String, String)>,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

#[derive(Deserialize)]
struct ExplainReply {
    allowed: bool,
    steps: Vec<Value>,
    /// An earlier release sends none.
    #[serde(default)]
    limits: Vec<Value>,
    #[serde(default)]
    credits: Vec<Value>,
    meter: Option<String>,
}

impl ExplainCommand {
    pub fn run(self) -> Result<(), CliError> {
        let slug = self.workspace.slug()?;
        let api = self.remote.client()?;
        let out = self.remote.output();
        let key = find_key(&api, slug, &self.key_id, Among::StoredAndStatic)?;
        let method = self.method.map(|method| method.to_ascii_uppercase());
        let request = RequestBody::default()
            .with("key_id", Some(key.id))
            .with("path", Some(self.path))
            .with("method", method)
            .with("host", self.host)
            .with("origin", self.origin)
            .with("ip", self.ip)
            .with("site", self.site)
            .with_map("headers", self.header);
        let reply = api.post(&["workspaces", slug, "explain"], &[], &request)?;
        let mut explanation: ExplainReply = decode(&reply)?;
        out.print_reply(&reply, || {
            let features = Features::fetch(&api);
            explanation.steps.retain(|step| {
                let check = step["check"].as_str().unwrap_or_default();
                features.uses(check) || step["outcome"] == "failed"
            });
            Ok(render_explanation(&explanation, &reply))
        })?;
        if !explanation.allowed {
            return Err(CliError::WouldRefuse);
        }
        Ok(())
    }
}

fn render_explanation(explanation: &ExplainReply, reply: &Value) -> String {
    let field = |name: &str| printable(&format_cell(&reply[name]));
    let decision = if explanation.allowed {
        "Allowed.".into()
    } else {
        format!(
            "Refused with {} {}: {}",
            field("status"),
            field("code"),
            field("reason")
        )
    };
    let steps = table::render(&explanation.steps, STEP_COLUMNS);
    let mut text = format!("{decision}\nRoute: {}", field("route"));
    if let Some(meter) = &explanation.meter {
        text += &format!("\nMeter: {}", printable(meter));
    }
    text += &format!("\n\n{steps}");
    if !explanation.limits.is_empty() {
        text += "\n\n";
        text += &render_windows(&explanation.limits);
    }
    if !explanation.credits.is_empty() {
        text += "\n\n";
        text += &table::render(&explanation.credits, CREDIT_COLUMNS);
    }
    text
}
