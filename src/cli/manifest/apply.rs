//! `keyward apply`: sends a file to the server, and prints what differed.

use std::path::PathBuf;

use clap::Args;
use serde_json::Value;

use crate::cli::api_error::ApiError;
use crate::cli::client::decode;
use crate::cli::error::CliError;
use crate::cli::escape::printable;
use crate::cli::remote::ConnectionArgs;
use crate::cli::source_file::{Mistake, SourceFile};
use crate::cli::{output, yaml};
use crate::model::manifest::{ApplyReport, ChangeAction, ManifestChange};

#[derive(Args)]
pub struct ApplyCommand {
    /// A YAML or JSON file with `plans`, `orgs` and `workspaces`, or - for standard input
    #[arg(long, short, value_name = "FILE")]
    file: PathBuf,
    /// Check the file and print the difference, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Delete what the file's sections lack. A workspace that has keys is never deleted
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl ApplyCommand {
    pub fn run(self) -> Result<(), CliError> {
        let file = SourceFile::read(&self.file)?;
        let mut manifest = file.value().clone();
        quote_amounts(&mut manifest);
        let query = [
            ("dry_run", if self.dry_run { "true" } else { "false" }),
            ("prune", if self.prune { "true" } else { "false" }),
        ];
        let client = self.connection.client()?;
        let reply = match client.put_with_query(&["manifest"], &query, &manifest) {
            Err(CliError::Api(ApiError::Refused { body, .. })) if !body.field_issues.is_empty() => {
                let issues = body.field_issues.into_iter();
                let mistakes = issues.map(|issue| Mistake::new(issue.path, issue.reason));
                return Err(CliError::NotApplied(file.error(mistakes)));
            }
            reply => reply?,
        };
        let report: ApplyReport = decode(&reply)?;
        for warning in &report.warnings {
            output::print_stderr(&format!("warning: {warning}"));
        }
        let output = self.connection.output();
        output.print_reply(&reply, || Ok(render(&report)))
    }
}

/// The API takes an amount of money as text. The file's reader makes a number only of what it can
/// write back digit for digit, so nothing is rounded here.
fn quote_amounts(manifest: &mut Value) {
    let quote = |amount: Option<&mut Value>| {
        if let Some(amount) = amount
            && amount.is_number()
        {
            *amount = amount.to_string().into();
        }
    };
    let plans = manifest.get_mut("plans").and_then(Value::as_object_mut);
    for (_, plan) in plans.into_iter().flatten() {
        quote(plan.get_mut("base_price"));
        let prices = plan.get_mut("prices").and_then(Value::as_object_mut);
        for (_, price) in prices.into_iter().flatten() {
            quote(price.get_mut("price"));
        }
    }
}

fn render(report: &ApplyReport) -> String {
    let mut lines = Vec::new();
    for ManifestChange {
        action,
        path,
        fields,
    } in &report.changes
    {
        let sign = match action {
            ChangeAction::Create => '+',
            ChangeAction::Update => '~',
            ChangeAction::Delete => '-',
        };
        lines.push(format!("{sign} {}", printable(path)));
        if *action == ChangeAction::Update {
            for (name, change) in fields {
                describe_difference(name, &change["from"], &change["to"], &mut lines);
            }
        }
    }
    lines.push(summary(report));
    if report.kept > 0 {
        let kept = report.kept;
        lines.push(format!(
            "Not in the file, and kept without --prune: {kept}."
        ));
    }
    lines.join("\n")
}

fn summary(report: &ApplyReport) -> String {
    if report.changes.is_empty() {
        return "Nothing to change.".into();
    }
    let count = |action| {
        let changes = report.changes.iter();
        changes.filter(|change| change.action == action).count()
    };
    let created = count(ChangeAction::Create);
    let updated = count(ChangeAction::Update);
    let deleted = count(ChangeAction::Delete);
    if report.dry_run {
        format!("Would create {created}, update {updated} and delete {deleted}.")
    } else {
        format!("Created {created}, updated {updated} and deleted {deleted}.")
    }
}

/// Adds a line for each of the innermost fields that differ.
fn describe_difference(name: &str, from: &Value, to: &Value, lines: &mut Vec<String>) {
    if let (Value::Object(before), Value::Object(after)) = (from, to) {
        let added = after.keys().filter(|inner| !before.contains_key(*inner));
        for inner in before.keys().chain(added) {
            describe_difference(&format!("{name}.{inner}"), &from[inner], &to[inner], lines);
        }
    } else if from != to {
        let from = yaml::render_inline(from);
        let to = yaml::render_inline(to);
        lines.push(format!("    {}: {from} -> {to}", printable(name)));
    }
}
