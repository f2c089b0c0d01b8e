//! Why a call to the REST API fails.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use reqwest::StatusCode;
use serde::Deserialize;

use super::escape::printable;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{body}")]
    Refused {
        status: StatusCode,
        body: ErrorResponse,
        /// The `Retry-After` of a 429.
        retry_after: Option<Duration>,
    },
    #[error(
        "no answer from {url}: {}\n\
         Is Keyward running there? --url or KEYWARD_URL names another server.",
        root_cause(.source)
    )]
    Unreachable { url: String, source: reqwest::Error },
    #[error(
        "{url} answered {status}, and not as Keyward's REST API does. \
         Check --url. Redirects are not followed."
    )]
    NotKeyward {
        url: String,
        status: StatusCode,
        source: Option<serde_json::Error>,
    },
    /// The call succeeded, but its JSON lacks something that the command needs.
    #[error("the server's answer is not what Keyward's REST API sends: {0}")]
    UnexpectedJson(#[source] serde_json::Error),
}

impl ApiError {
    /// Whether the fault lies with the server or the way to it, so that the same call may work
    /// later.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Refused { status, .. } | Self::NotKeyward { status, .. } => {
                status.is_server_error()
            }
            Self::Unreachable { .. } => true,
            Self::UnexpectedJson(_) => false,
        }
    }
}

/// The body with which the API refuses a call.
#[derive(Debug, Deserialize)]
pub struct ErrorResponse {
    pub code: String,
    pub reason: String,
    #[serde(default)]
    pub field_issues: Vec<InvalidField>,
}

#[derive(Debug, Deserialize)]
pub struct InvalidField {
    pub path: String,
    pub reason: String,
    /// The value that was sent, where it names something that does not exist.
    #[serde(skip)]
    pub given: Option<String>,
}

impl fmt::Display for ErrorResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", printable(&self.code))?;
        // The reason for a single bad field only repeats it.
        if self.field_issues.len() != 1 {
            write!(f, " {}", printable(&self.reason))?;
        }
        for issue in &self.field_issues {
            let path = printable(&issue.path);
            write!(f, "\n  {path}: {}", printable(&issue.reason))?;
            if let Some(given) = &issue.given {
                write!(f, " You gave `{}`.", printable(given))?;
            }
        }
        Ok(())
    }
}

/// The outer errors of `reqwest` say only that a request failed.
pub fn root_cause(error: &reqwest::Error) -> &dyn Error {
    let mut cause: &dyn Error = error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause
}
