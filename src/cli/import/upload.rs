//! Sends rows in batches, and traces the server's complaints back to the file's lines.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::rows::{Fault, Row};
use crate::cli::client::{BadField, CallError, Client, Query};
use crate::cli::{Failure, output};

const MAX_BATCH_ROWS: usize = 1_000;
/// The server's limit of 4 MiB, less room for the JSON around the rows.
const MAX_BATCH_BYTES: usize = (4 << 20) - 1_024;
/// The server also limits a body to 500,000 values, which this many bytes for each cannot pass.
const BYTES_PER_VALUE: usize = 9;

#[derive(Default, Deserialize)]
pub struct Tally {
    pub imported: u64,
    pub skipped: u64,
    #[serde(default)]
    pub revoked: u64,
}

#[derive(Serialize)]
struct Batch<'a> {
    keys: Vec<&'a RawValue>,
}

pub struct Upload<'a> {
    api: &'a Client,
    path: [&'a str; 4],
    rows: &'a [Row],
}

impl<'a> Upload<'a> {
    pub fn new(api: &'a Client, workspace: &'a str, rows: &'a [Row]) -> Self {
        Self {
            api,
            path: ["workspaces", workspace, "keys", "import"],
            rows,
        }
    }

    /// What storing would do, and every row that the server would refuse.
    pub fn check(&self) -> Result<(Tally, Vec<Fault>), Failure> {
        let (mut tally, mut faults) = (Tally::default(), Vec::new());
        let bar = self.progress("Checking")?;
        for batch in batches(self.rows) {
            faults.extend(self.send(batch, &[("dry_run", "true")], &mut tally)?);
            bar.inc(batch.len() as u64);
        }
        Ok((tally, faults))
    }

    /// Stops at the first batch that fails, and says how far it came.
    pub fn store(&self) -> Result<(Tally, Vec<Fault>), Failure> {
        let mut tally = Tally::default();
        let bar = self.progress("Importing")?;
        for batch in batches(self.rows) {
            let sent = self.send(batch, &[], &mut tally);
            if !sent.as_ref().is_ok_and(Vec::is_empty) {
                bar.finish_and_clear();
                let (line, imported) = (batch[0].line, tally.imported);
                output::note(&format!(
                    "Stopped at line {line}. Keys imported so far: {imported}. Run the same command again to go on."
                ));
                return Ok((tally, sent?));
            }
            bar.inc(batch.len() as u64);
        }
        Ok((tally, Vec::new()))
    }

    fn send(
        &self,
        batch: &[Row],
        query: &Query<'_>,
        tally: &mut Tally,
    ) -> Result<Vec<Fault>, Failure> {
        match self.post_patiently(
            query,
            &Batch {
                keys: batch.iter().map(|row| &*row.json).collect(),
            },
        ) {
            Ok(answer) => {
                let Tally {
                    imported,
                    skipped,
                    revoked,
                } = serde_json::from_value(answer)?;
                tally.imported += imported;
                tally.skipped += skipped;
                tally.revoked += revoked;
                Ok(Vec::new())
            }
            Err(failure) => match failure.downcast_ref() {
                Some(CallError::Refused(_, refusal)) if !refusal.field_issues.is_empty() => {
                    let faults = refusal.field_issues.iter().map(|issue| trace(issue, batch));
                    faults.collect::<Option<_>>().ok_or(failure)
                }
                _ => Err(failure),
            },
        }
    }

    /// The server paces a tenant's imports, and says how long to wait.
    fn post_patiently(&self, query: &Query<'_>, batch: &Batch<'_>) -> Result<Value, Failure> {
        loop {
            let answer = self.api.post(&self.path, query, batch);
            let Some(CallError::Refused(_, refusal)) = answer
                .as_ref()
                .err()
                .and_then(|failure| failure.downcast_ref())
            else {
                return answer;
            };
            let Some(wait) = refusal.wait else {
                return answer;
            };
            output::note(&format!("Waiting {} s. {refusal}", wait.as_secs()));
            std::thread::sleep(wait);
        }
    }

    /// It draws only on a terminal.
    fn progress(&self, doing: &'static str) -> Result<ProgressBar, Failure> {
        let style = ProgressStyle::with_template(
            "{msg:9} {wide_bar} {human_pos}/{human_len} keys, {eta} left",
        )?;
        let bar = ProgressBar::new(self.rows.len() as u64)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        bar.set_message(doing);
        Ok(bar)
    }
}

/// No batch is empty.
fn batches(mut rows: &[Row]) -> impl Iterator<Item = &[Row]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = rows.iter().take(MAX_BATCH_ROWS).take_while(|row| {
            let values = row.json.get().matches([',', '[', '{']).count() + 1;
            bytes += (row.json.get().len() + 1).max(values * BYTES_PER_VALUE);
            bytes <= MAX_BATCH_BYTES
        });
        rows.split_off(..fitting.count().max(1))
    })
}

/// Reads a path such as `keys[3].limits.hour`.
fn trace(issue: &BadField, batch: &[Row]) -> Option<Fault> {
    let (index, field) = issue.path.strip_prefix("keys[")?.split_once(']')?;
    let line = batch.get(index.parse::<usize>().ok()?)?.line;
    Some(Fault {
        line,
        field: field.trim_start_matches('.').into(),
        reason: issue.reason.clone(),
    })
}
