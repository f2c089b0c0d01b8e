//! The one table from a failure to an exit code.

use std::process::ExitCode;

use super::client::CallError;
use super::output;
use crate::config::ConfigError;

/// Why a command failed, in words for its user.
pub type Failure = Box<dyn std::error::Error>;

/// A mistake in how the command was called that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// The verdict of `explain`, which has been printed already.
#[derive(Debug, thiserror::Error)]
#[error("the request would be refused")]
pub struct WouldRefuse;

pub fn report(outcome: Result<(), Failure>) -> ExitCode {
    let Err(failure) = outcome else {
        return ExitCode::SUCCESS;
    };
    if failure.is::<WouldRefuse>() {
        return ExitCode::from(4);
    }
    // Each line of a config error starts with its place, which is what editors look for.
    let label = if failure.is::<ConfigError>() {
        ""
    } else {
        "error: "
    };
    for line in format!("{label}{failure}").lines() {
        output::note(line);
    }
    ExitCode::from(match failure.downcast_ref::<CallError>() {
        Some(error) if error.is_outage() => 3,
        _ if failure.is::<UsageError>() => 2,
        _ => 1,
    })
}
