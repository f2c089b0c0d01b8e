//! Why a command fails. Each message is shown to the user as it is, so it includes its cause.

use std::io;
use std::path::PathBuf;
use std::string::FromUtf8Error;

use reqwest::StatusCode;

use super::api_error::{ApiError, root_cause};
use super::doctor::DoctorError;
use super::document::DocumentError;
use super::import::ImportError;
use super::keys::LookupError;
use super::token::TokenError;
use crate::config::ConfigError;
use crate::config::text::TextError;
use crate::server::StartError;
use crate::store::StoreError;
use crate::telemetry::{LogSetupError, TraceSetupError};

#[derive(Debug, thiserror::Error)]
pub enum CliError {
    #[error(transparent)]
    Usage(#[from] UsageError),
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error(transparent)]
    Lookup(#[from] LookupError),
    #[error(transparent)]
    Import(#[from] ImportError),
    #[error(transparent)]
    Doctor(#[from] DoctorError),
    #[error(transparent)]
    Document(#[from] DocumentError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Logging(#[from] LogSetupError),
    #[error(transparent)]
    Tracing(#[from] TraceSetupError),
    #[error(transparent)]
    Runtime(io::Error),
    /// Standard input could not be read, or a prompt could not be written.
    #[error(transparent)]
    Prompt(io::Error),
    #[error(transparent)]
    Completions(FromUtf8Error),
    #[error("cannot set up TLS: {}", root_cause(.0))]
    Tls(#[source] reqwest::Error),
    #[error("cannot write the output: {0}")]
    Output(#[source] io::Error),
    #[error("cannot write {}: {source}", file.display())]
    WriteFile { file: PathBuf, source: io::Error },
    #[error(
        "{} exists already, so nothing was written. Name an empty folder, as in `keyward init new`",
        .0.display()
    )]
    FileExists(PathBuf),
    #[error("--from copies into PostgreSQL, so it needs --database-url")]
    CopyNeedsPostgres,
    #[error("there is no keyward.db in {}", .0.display())]
    NoDatabaseIn(PathBuf),
    /// The server refused a file that `apply` sent.
    #[error("{0}\nerror: nothing was applied")]
    NotApplied(ConfigError),
    #[error("the plan has no `{0}` to clear, so nothing was changed")]
    NothingToClear(String),
    /// The user did not confirm.
    #[error("nothing was changed")]
    Declined,
    /// The result of `explain`, which has been printed already.
    #[error("the request would be refused")]
    WouldRefuse,
}

impl CliError {
    /// Whether the API refused the call with this status.
    pub fn is_refusal(&self, expected: StatusCode) -> bool {
        matches!(self, Self::Api(ApiError::Refused { status, .. }) if *status == expected)
    }
}

/// A mistake in how the command was called that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
pub enum UsageError {
    #[error(transparent)]
    Token(#[from] TokenError),
    #[error(
        "--url must be an http or https URL without a user or a query, \
         such as http://127.0.0.1:8081"
    )]
    InvalidUrl(#[source] Option<url::ParseError>),
    #[error("--ca-file {}: {source}", file.display())]
    UnreadableCaFile { file: PathBuf, source: TextError },
    #[error("--ca-file {}: Expected certificates in PEM form.", file.display())]
    InvalidCaFile {
        file: PathBuf,
        source: Option<reqwest::Error>,
    },
    #[error(
        "the gateway's URL must be http or https and have no user, such as https://api.example.com"
    )]
    InvalidGatewayUrl,
    #[error("--header must be written as `name: value`")]
    InvalidHeader,
    #[error("--method needs a path in the URL, since the request reaches your upstream")]
    MethodWithoutPath,
    #[error("name a workspace with --workspace SLUG or KEYWARD_WORKSPACE")]
    NoWorkspace,
    #[error("`{0}` is not a name or an id")]
    InvalidPathSegment(String),
    #[error("`{0}` is both set and cleared")]
    SetAndCleared(String),
    #[error("{0}")]
    MisplacedFlag(&'static str),
    #[error("name something to change; --help lists the flags")]
    NothingToChange,
    #[error("this would {action}, and there is no terminal to ask on. Add --yes.")]
    CannotConfirm { action: String },
    #[error(
        "this is a key's secret, so it was not sent. Name a key by its id, name or prefix, which \
         `keys list` shows. Only `keys revoke-leaked` takes a secret, on standard input."
    )]
    SecretInPlaceOfId,
    #[error("standard input must hold one key. {0}")]
    UnreadableLeakedKey(#[source] TextError),
    #[error("standard input must hold one key. {reason}")]
    InvalidLeakedKey { reason: String },
}
