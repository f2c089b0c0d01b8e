//! Prints each check's verdict as it comes, or all of them as JSON at the end.

use serde_json::{Value, json};

use super::DoctorError;
use crate::cli::error::CliError;
use crate::cli::escape::{printable, printable_json};
use crate::cli::output::{self, Output};

pub enum Verdict {
    Passed(String),
    /// It does not apply, or could not be proved either way.
    Skipped(String),
    Failed {
        detail: String,
        fix: String,
    },
}

impl Verdict {
    pub fn failed(detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Failed {
            detail: detail.into(),
            fix: fix.into(),
        }
    }

    pub fn is_failed(&self) -> bool {
        matches!(self, Self::Failed { .. })
    }
}

pub struct Report {
    output: Output,
    checks: Vec<Value>,
    failures: usize,
}

impl Report {
    pub fn new(output: Output) -> Self {
        Self {
            output,
            checks: Vec::new(),
            failures: 0,
        }
    }

    pub fn add(&mut self, name: &str, verdict: Verdict) -> Result<(), CliError> {
        self.failures += usize::from(verdict.is_failed());
        let (outcome, label, detail, fix) = match verdict {
            Verdict::Passed(detail) => ("passed", "ok", detail, None),
            Verdict::Skipped(detail) => ("skipped", "skip", detail, None),
            Verdict::Failed { detail, fix } => ("failed", "FAIL", detail, Some(fix)),
        };
        if !self.output.json {
            output::print(&format!("{label:<5} {name:<11} {}", printable(&detail)))?;
            for line in fix.iter().flat_map(|fix| fix.lines()) {
                output::print(&format!("{:<17} {}", "", printable(line)))?;
            }
        }
        let check = json!({"name": name, "outcome": outcome, "detail": detail, "fix": fix});
        self.checks.push(check);
        Ok(())
    }

    pub fn finish(self) -> Result<(), CliError> {
        if self.output.json {
            let report = json!({"passed": self.failures == 0, "checks": self.checks});
            output::print(&printable_json(&report))?;
        }
        if self.failures > 0 {
            return Err(DoctorError::Failed(self.failures).into());
        }
        Ok(())
    }
}
