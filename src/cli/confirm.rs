//! Asks before something that cannot be undone.

use std::io::{self, IsTerminal, Write};

use clap::Args;

use super::Failure;
use super::exit::UsageError;
use super::output::printable;

#[derive(Args)]
pub struct ConfirmArgs {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl ConfirmArgs {
    /// `action` completes the sentence "This will ...".
    pub fn ask(&self, action: &str) -> Result<(), Failure> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(UsageError(format!(
                "this would {action}, and there is no terminal to ask on. Add --yes."
            ))
            .into());
        }
        write!(
            io::stderr(),
            "This will {}. Go on? [y/N] ",
            printable(action)
        )?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err("nothing was changed".into()),
        }
    }
}
