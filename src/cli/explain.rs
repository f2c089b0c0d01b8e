//! `keyward explain`.

use clap::Args;
use serde_json::Value;

use super::Failure;
use super::body::JsonBody;
use super::exit::WouldRefuse;
use super::output::printable;
use super::remote::{ConnectionArgs, WorkspaceOption};
use super::table::{self, TableColumn, cell};

const STEPS: &[TableColumn] = &[
    ("CHECK", "/check"),
    ("OUTCOME", "/outcome"),
    ("DETAIL", "/detail"),
];

#[derive(Args)]
#[command(
    after_help = "Exits with 0 if the request would be allowed, and with 4 if it would be refused."
)]
pub struct ExplainCommand {
    /// The id of the key that the request carries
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
    #[arg(long, short = 'H', value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<(String, String)>,
    #[command(flatten)]
    workspace: WorkspaceOption,
    #[command(flatten)]
    remote: ConnectionArgs,
}

fn header(text: &str) -> Result<(String, String), String> {
    let (name, value) = text
        .split_once(':')
        .ok_or("Expected a header such as \"x-team: blue\".")?;
    Ok((name.trim().to_ascii_lowercase(), value.trim().into()))
}

impl ExplainCommand {
    pub fn run(self) -> Result<(), Failure> {
        let slug = self.workspace.slug()?;
        let (api, out) = self.remote.open()?;
        let request = JsonBody::default()
            .with("key_id", Some(self.key_id))
            .with("path", Some(self.path))
            .with(
                "method",
                self.method.map(|method| method.to_ascii_uppercase()),
            )
            .with("host", self.host)
            .with("origin", self.origin)
            .with("ip", self.ip)
            .with("site", self.site)
            .with_map("headers", self.header);
        let answer = api.post(&["workspaces", slug, "explain"], &[], &request)?;
        out.show(&answer, || in_words(&answer))?;
        if answer["allowed"] == true {
            Ok(())
        } else {
            Err(WouldRefuse.into())
        }
    }
}

fn in_words(answer: &Value) -> String {
    let [status, code, reason, route] =
        ["status", "code", "reason", "route"].map(|at| printable(&cell(&answer[at])));
    let verdict = if answer["allowed"] == true {
        "Allowed.".into()
    } else {
        format!("Refused with {status} {code}: {reason}")
    };
    let steps = table::of(answer["steps"].as_array().map_or(&[], Vec::as_slice), STEPS);
    format!("{verdict}\nRoute: {route}\n\n{steps}")
}
