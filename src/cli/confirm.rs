//! Asks before something that cannot be undone.

use std::io::{self, IsTerminal, Write};

use clap::Args;

use super::error::{CliError, UsageError};
use super::escape::{printable, without_secrets};

#[derive(Args)]
pub struct ConfirmArgs {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl ConfirmArgs {
    /// `action` completes the sentence "This will ...".
    pub fn ask(&self, action: &str) -> Result<(), CliError> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            let action = action.to_owned();
            return Err(UsageError::CannotConfirm { action }.into());
        }
        let question = format!(
            "This will {}. Go on? [y/N] ",
            printable(&without_secrets(action))
        );
        let answer = prompt(&question).map_err(CliError::Prompt)?;
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(CliError::Declined),
        }
    }
}

fn prompt(question: &str) -> io::Result<String> {
    io::stderr().write_all(question.as_bytes())?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(answer)
}
