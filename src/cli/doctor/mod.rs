//! `keyward doctor`: proves an installation from outside, by calling its gateway as a client does.

mod checks;
mod diagnosis;
mod gateway;
mod interrupt;
mod quota;
mod report;
mod sandbox;
mod shaping;
mod target;

use std::time::Duration;

use clap::Args;
use reqwest::Method;
use reqwest::header::{HeaderName, HeaderValue};
use url::{Position, Url};

use self::checks::Doctor;
use self::gateway::GatewayClient;
use self::interrupt::Interrupt;
use self::report::{Report, Verdict};
use self::sandbox::Sandbox;
use super::api_error::root_cause;
use super::client::decode;
use super::error::{CliError, UsageError};
use super::remote::ConnectionArgs;
use crate::manage::GatewayView;

#[derive(Args)]
pub struct DoctorCommand {
    /// Where clients reach your API. Without a path, a route that takes GET is chosen
    // This and the headers are parsed later, since the argument parser would print a bad secret.
    #[arg(value_name = "URL")]
    gateway: String,
    /// The method for the URL's path. The request has no body, and reaches your upstream
    #[arg(long, default_value = "GET", value_parser = parse_method)]
    method: Method,
    /// A header for every request, such as "host: api.example.com"
    #[arg(long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// A path that returns records or events, on a route with `data_type` or `live`
    #[arg(long, value_name = "PATH")]
    shaped_path: Option<String>,
    /// How many seconds to wait for usage
    #[arg(long, value_name = "SECONDS", default_value = "30")]
    wait: u16,
    #[command(flatten)]
    connection: ConnectionArgs,
}

/// Why the checks could not be made, or that they failed. The report has been printed by then.
#[derive(Debug, thiserror::Error)]
pub enum DoctorError {
    #[error(
        "no answer from the gateway at {origin}: {}\n\
         Name the address that your API's clients call.",
        root_cause(.source)
    )]
    Unreachable {
        origin: String,
        source: reqwest::Error,
    },
    #[error("{0}")]
    NoTarget(String),
    #[error("interrupted")]
    Interrupted,
    #[error("{0} of the checks failed")]
    Failed(usize),
}

fn parse_gateway_url(text: &str) -> Result<Url, UsageError> {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && !url.authority().contains('@') => {
            Ok(url)
        }
        _ => Err(UsageError::InvalidGatewayUrl),
    }
}

fn parse_method(text: &str) -> Result<Method, &'static str> {
    match text.to_ascii_uppercase().parse() {
        Ok(Method::HEAD) => Err("A refusal of HEAD has no body to say why. Use GET."),
        Ok(method) => Ok(method),
        Err(_) => Err("Expected an HTTP method."),
    }
}

fn parse_header(text: &str) -> Result<(HeaderName, HeaderValue), UsageError> {
    let parse = || {
        let (name, value) = text.split_once(':')?;
        Some((name.trim().parse().ok()?, value.trim().parse().ok()?))
    };
    parse().ok_or(UsageError::InvalidHeader)
}

impl DoctorCommand {
    pub fn run(self) -> Result<(), CliError> {
        let url = parse_gateway_url(&self.gateway)?;
        let headers = self.headers.iter().map(|header| parse_header(header));
        let headers = headers.collect::<Result<_, _>>()?;
        let names_path = url.path() != "/" || url.query().is_some();
        if self.method != Method::GET && !names_path {
            return Err(UsageError::MethodWithoutPath.into());
        }
        let api = self.connection.client()?;
        let config: GatewayView = decode(&api.get(&["gateway"], &[])?)?;
        let gateway = GatewayClient::new(&url, headers, &config, self.connection.ca_file())?;

        let interrupt = Interrupt::watch()?;
        let sandbox = Sandbox::new(&api);
        let mut report = Report::new(self.connection.output());
        let doctor = Doctor {
            config: &config,
            gateway: &gateway,
            sandbox: &sandbox,
            interrupt: &interrupt,
            method: self.method,
            path: names_path.then(|| url[Position::BeforePath..Position::AfterQuery].into()),
            shaped_path: self.shaped_path,
            patience: Duration::from_secs(self.wait.into()),
        };
        let outcome = sandbox.create().and_then(|()| doctor.run(&mut report));
        report.add("cleanup", clean_up(&sandbox))?;
        outcome?;
        report.finish()
    }
}

fn clean_up(sandbox: &Sandbox<'_>) -> Verdict {
    let name = &sandbox.name;
    match sandbox.delete() {
        Ok(()) => Verdict::Passed(format!(
            "All that was called `{name}` is deleted. Only its bill is kept."
        )),
        Err(error) => Verdict::failed(
            format!("`{name}` could not be deleted: {error}"),
            "Delete the workspace, the organization and the plan of that name. Its keys expire \
             within an hour.",
        ),
    }
}
