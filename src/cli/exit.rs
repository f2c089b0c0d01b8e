//! Prints a command's error, and holds the one table from an error to an exit code.

use std::process::ExitCode;

use super::doctor::DoctorError;
use super::error::CliError;
use super::escape::without_secrets;
use super::output;

const FAILURE: u8 = 1;
/// The same as the argument parser's.
const USAGE: u8 = 2;
const OUTAGE: u8 = 3;
const WOULD_REFUSE: u8 = 4;

pub fn report(error: &CliError) -> ExitCode {
    print_error(error);
    ExitCode::from(match error {
        CliError::Usage(_) => USAGE,
        CliError::Doctor(DoctorError::Unreachable { .. }) => OUTAGE,
        CliError::Api(error) if error.is_outage() => OUTAGE,
        CliError::WouldRefuse => WOULD_REFUSE,
        _ => FAILURE,
    })
}

/// Prints the argument parser's error, or the help or the version that was asked for.
pub fn report_arguments(error: &clap::Error) -> ExitCode {
    // The parser repeats an argument that it did not expect.
    let message = error.to_string();
    let harmless = without_secrets(&message);
    if harmless == message {
        error.exit();
    }
    harmless.lines().for_each(output::print_stderr);
    ExitCode::from(USAGE)
}

fn print_error(error: &CliError) {
    let message = match error {
        CliError::WouldRefuse => return,
        // Each line of a config error starts with its position, which is what editors look for.
        CliError::Config(_) | CliError::NotApplied(_) => error.to_string(),
        _ => format!("error: {error}"),
    };
    for line in message.lines() {
        output::print_stderr(&without_secrets(line));
    }
}
