//! Sends rows in batches, and traces the server's complaints back to the file's lines.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::rows::{ImportRow, RowError};
use crate::cli::client::{ApiClient, BadField, CallError, QueryParams};
use crate::cli::{Failure, output};

const MAX_BATCH_ROWS: usize = 1_000;
/// The server's limit of 4 MiB, less room for the JSON around the rows.
const MAX_BATCH_BYTES: usize = (4 << 20) - 1_024;
/// The server also limits a body to 500,000 values, which this many bytes for each cannot pass.
const BYTES_PER_VALUE: usize = 9;

#[derive(Default, Deserialize)]
pub struct ImportCounts {
    pub imported: u64,
    pub skipped: u64,
    #[serde(default)]
    pub revoked: u64,
}

#[derive(Serialize)]
struct ImportRequest<'a> {
    keys: Vec<&'a RawValue>,
}

pub struct Uploader<'a> {
    api: &'a ApiClient,
    path: [&'a str; 4],
    rows: &'a [ImportRow],
}

impl<'a> Uploader<'a> {
    pub fn new(api: &'a ApiClient, workspace: &'a str, rows: &'a [ImportRow]) -> Self {
        Self {
            api,
            path: ["workspaces", workspace, "keys", "import"],
            rows,
        }
    }

    /// What storing would do, and every row that the server would refuse.
    pub fn check(&self) -> Result<(ImportCounts, Vec<RowError>), Failure> {
        let (mut counts, mut errors) = (ImportCounts::default(), Vec::new());
        let bar = self.progress("Checking")?;
        for batch in batches(self.rows) {
            errors.extend(self.send(batch, &[("dry_run", "true")], &mut counts)?);
            bar.inc(batch.len() as u64);
        }
        Ok((counts, errors))
    }

    /// Stops at the first batch that fails, and says how far it came.
    pub fn store(&self) -> Result<(ImportCounts, Vec<RowError>), Failure> {
        let mut counts = ImportCounts::default();
        let bar = self.progress("Importing")?;
        for batch in batches(self.rows) {
            let sent = self.send(batch, &[], &mut counts);
            if !sent.as_ref().is_ok_and(Vec::is_empty) {
                bar.finish_and_clear();
                let (line, imported) = (batch[0].line, counts.imported);
                output::note(&format!(
                    "Stopped at line {line}. Keys imported so far: {imported}. Run the same command again to go on."
                ));
                return Ok((counts, sent?));
            }
            bar.inc(batch.len() as u64);
        }
        Ok((counts, Vec::new()))
    }

    fn send(
        &self,
        batch: &[ImportRow],
        query: &QueryParams<'_>,
        counts: &mut ImportCounts,
    ) -> Result<Vec<RowError>, Failure> {
        match self.post_patiently(
            query,
            &ImportRequest {
                keys: batch.iter().map(|row| &*row.json).collect(),
            },
        ) {
            Ok(answer) => {
                let ImportCounts {
                    imported,
                    skipped,
                    revoked,
                } = serde_json::from_value(answer)?;
                counts.imported += imported;
                counts.skipped += skipped;
                counts.revoked += revoked;
                Ok(Vec::new())
            }
            Err(failure) => match failure.downcast_ref() {
                Some(CallError::Refused(_, refusal)) if !refusal.field_issues.is_empty() => {
                    let errors = refusal.field_issues.iter().map(|issue| trace(issue, batch));
                    errors.collect::<Option<_>>().ok_or(failure)
                }
                _ => Err(failure),
            },
        }
    }

    /// The server paces a tenant's imports, and says how long to wait.
    fn post_patiently(
        &self,
        query: &QueryParams<'_>,
        batch: &ImportRequest<'_>,
    ) -> Result<Value, Failure> {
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
fn batches(mut rows: &[ImportRow]) -> impl Iterator<Item = &[ImportRow]> {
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
fn trace(issue: &BadField, batch: &[ImportRow]) -> Option<RowError> {
    let (index, field) = issue.path.strip_prefix("keys[")?.split_once(']')?;
    let line = batch.get(index.parse::<usize>().ok()?)?.line;
    Some(RowError {
        line,
        field: field.trim_start_matches('.').into(),
        reason: issue.reason.clone(),
    })
}
