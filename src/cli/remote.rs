//! The options of the commands that call the REST API.

use std::path::PathBuf;

use clap::Args;
use url::Url;

use super::Failure;
use super::client::ApiClient;
use super::exit::UsageError;
use super::output::Output;

const HEADING: &str = "Connection and output";

#[derive(Args)]
pub struct ConnectionArgs {
    /// The REST API. The token comes from KEYWARD_ADMIN_TOKEN or KEYWARD_ADMIN_TOKEN_FILE
    #[arg(long, global = true, env = "KEYWARD_URL", default_value = "http://127.0.0.1:8081", help_heading = HEADING)]
    url: String,
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, global = true, env = "KEYWARD_CA_FILE", value_name = "FILE", help_heading = HEADING)]
    ca_file: Option<PathBuf>,
    /// Print the API's JSON
    #[arg(long, global = true, help_heading = HEADING)]
    json: bool,
}

impl ConnectionArgs {
    pub fn open(&self) -> Result<(ApiClient, Output), Failure> {
        let url = Url::parse(&self.url).ok().filter(|url| {
            let bare =
                url.username().is_empty() && url.password().is_none() && url.query().is_none();
            bare && matches!(url.scheme(), "http" | "https")
        });
        let expected = "--url must be an http or https URL without a user or a query, such as http://127.0.0.1:8081";
        let url = url.ok_or_else(|| UsageError(expected.into()))?;
        Ok((
            ApiClient::new(url, self.ca_file.as_deref())?,
            Output { json: self.json },
        ))
    }
}

#[derive(Args)]
pub struct WorkspaceOption {
    /// The workspace
    // An option that may stand on either side of a subcommand cannot be marked as required.
    #[arg(
        long,
        short,
        global = true,
        env = "KEYWARD_WORKSPACE",
        value_name = "SLUG"
    )]
    workspace: Option<String>,
}

impl WorkspaceOption {
    pub fn slug(&self) -> Result<&str, UsageError> {
        let slug = self.workspace.as_deref().filter(|slug| !slug.is_empty());
        slug.ok_or_else(|| {
            UsageError("name a workspace with --workspace SLUG or KEYWARD_WORKSPACE".into())
        })
    }
}
