//! The options of the commands that call the REST API.

use std::path::{Path, PathBuf};

use clap::Args;
use url::Url;

use super::client::ApiClient;
use super::error::{CliError, UsageError};
use super::output::Output;

const HEADING: &str = "Connection and output";

#[derive(Args)]
pub struct ConnectionArgs {
    /// The REST API. The token comes from KEYWARD_ADMIN_TOKEN or KEYWARD_ADMIN_TOKEN_FILE
    #[arg(
        long,
        global = true,
        env = "KEYWARD_URL",
        default_value = "http://127.0.0.1:8081",
        help_heading = HEADING
    )]
    url: String,
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(
        long,
        global = true,
        env = "KEYWARD_CA_FILE",
        value_name = "FILE",
        help_heading = HEADING
    )]
    ca_file: Option<PathBuf>,
    /// Print the API's JSON
    #[arg(long, global = true, help_heading = HEADING)]
    json: bool,
}

impl ConnectionArgs {
    pub fn client(&self) -> Result<ApiClient, CliError> {
        ApiClient::new(parse_base_url(&self.url)?, self.ca_file())
    }

    pub fn ca_file(&self) -> Option<&Path> {
        self.ca_file.as_deref()
    }

    pub fn output(&self) -> Output {
        Output { json: self.json }
    }
}

fn parse_base_url(text: &str) -> Result<Url, UsageError> {
    let url = Url::parse(text).map_err(|error| UsageError::InvalidUrl(Some(error)))?;
    let is_http = matches!(url.scheme(), "http" | "https");
    let has_credentials = !url.username().is_empty() || url.password().is_some();
    if !is_http || has_credentials || url.query().is_some() {
        return Err(UsageError::InvalidUrl(None));
    }
    Ok(url)
}

#[derive(Args)]
pub struct WorkspaceOption {
    /// The workspace, by its slug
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
        match self.workspace.as_deref() {
            None | Some("") => Err(UsageError::NoWorkspace),
            Some(slug) => Ok(slug),
        }
    }
}
