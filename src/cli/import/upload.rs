//! Sends rows in batches, and maps the server's errors back to the file's lines.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use reqwest::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::error::ImportError;
use super::remarks::{Level, Remark};
use super::rows::{ImportRow, RowError};
use crate::cli::api_error::{ApiError, InvalidField};
use crate::cli::client::{ApiClient, QueryParams};
use crate::cli::error::CliError;
use crate::cli::output;

const MAX_BATCH_ROWS: usize = 1_000;
/// The server's limit of 4 MiB, less room for the JSON around the rows.
const MAX_BATCH_BYTES: usize = (4 << 20) - 1_024;
/// The server also limits a body to 500,000 JSON values. Counting each value as at least this many
/// bytes keeps a batch under that limit too.
const BYTES_PER_VALUE: usize = 9;

/// The rows for each workspace, in the file's order.
pub type RowsByWorkspace = BTreeMap<String, Vec<ImportRow>>;

#[derive(Clone, Copy, Default)]
pub struct ImportCounts {
    pub imported: u64,
    pub skipped: u64,
    pub revoked: u64,
    pub expired: u64,
}

impl AddAssign for ImportCounts {
    fn add_assign(&mut self, other: Self) {
        self.imported += other.imported;
        self.skipped += other.skipped;
        self.revoked += other.revoked;
        self.expired += other.expired;
    }
}

#[derive(Default)]
pub struct UploadOutcome {
    /// Of the batches that the server accepted.
    pub total: ImportCounts,
    pub by_workspace: BTreeMap<String, ImportCounts>,
    pub remarks: Vec<Remark>,
    /// The rows that it refused.
    pub errors: Vec<RowError>,
}

impl UploadOutcome {
    fn add_reply(&mut self, workspace: &str, batch: &[ImportRow], reply: ImportReply) {
        let counts = ImportCounts {
            imported: reply.imported,
            skipped: reply.skipped,
            revoked: reply.revoked,
            expired: reply.expired.len() as u64,
        };
        self.total += counts;
        *self.by_workspace.entry(workspace.into()).or_default() += counts;
        for expired in reply.expired {
            let remark = batch.get(expired.index).map(|row| expired.remark_on(row));
            self.remarks.extend(remark);
        }
        for DifferingInReply { index, fields } in reply.differing {
            let text = format!(
                "The workspace has this key already, and it keeps its own `{}`. \
                 An import does not update a key, so use `keys edit`.",
                fields.join("`, `")
            );
            self.warn(batch.get(index), &text);
        }
        for index in reply.restored {
            let text = "This key was deleted or taken out of the config, and an import makes it \
                work again. If it is to stay off, remove it from the file or revoke it.";
            self.warn(batch.get(index), text);
        }
    }

    fn warn(&mut self, row: Option<&ImportRow>, text: &str) {
        self.remarks
            .extend(row.map(|row| row.remark(Level::Warning, text)));
    }
}

#[derive(Serialize)]
struct ImportRequest<'a> {
    keys: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
struct ImportReply {
    imported: u64,
    skipped: u64,
    #[serde(default)]
    revoked: u64,
    #[serde(default)]
    expired: Vec<ExpiredInReply>,
    #[serde(default)]
    differing: Vec<DifferingInReply>,
    #[serde(default)]
    restored: Vec<usize>,
}

#[derive(Deserialize)]
struct DifferingInReply {
    index: usize,
    fields: Vec<String>,
}

#[derive(Deserialize)]
struct ExpiredInReply {
    index: usize,
    active_key_id: Option<String>,
}

impl ExpiredInReply {
    fn remark_on(&self, row: &ImportRow) -> Remark {
        let Some(id) = &self.active_key_id else {
            return row.remark(Level::Note, "This key has expired, so it is skipped.");
        };
        let text = format!(
            "This key has expired, but the workspace has it already and it still works there. \
             `keys revoke {id}` ends it."
        );
        row.remark(Level::Warning, text)
    }
}

pub struct Uploader<'a> {
    api: &'a ApiClient,
    rows: &'a RowsByWorkspace,
}

impl<'a> Uploader<'a> {
    pub fn new(api: &'a ApiClient, rows: &'a RowsByWorkspace) -> Self {
        Self { api, rows }
    }

    /// What storing would do, and every row that the server would refuse.
    pub fn dry_run(&self) -> Result<UploadOutcome, CliError> {
        let mut outcome = UploadOutcome::default();
        let bar = self.progress_bar("Checking")?;
        for (workspace, rows) in self.rows {
            for batch in batches(rows) {
                let query = [("dry_run", "true")];
                if let Err(error) = self.send_batch(workspace, batch, &query, &mut outcome) {
                    outcome.errors.push(workspace_error(error, &batch[0])?);
                    break;
                }
                bar.inc(batch.len() as u64);
            }
        }
        Ok(outcome)
    }

    /// Stops at the first batch that fails, and prints how far it came. Earlier batches stay
    /// stored, and the server skips their keys when the import is run again.
    pub fn store(&self) -> Result<UploadOutcome, CliError> {
        let mut outcome = UploadOutcome::default();
        let bar = self.progress_bar("Importing")?;
        for (workspace, rows) in self.rows {
            for batch in batches(rows) {
                let sent = self.send_batch(workspace, batch, &[], &mut outcome);
                if sent.is_err() || !outcome.errors.is_empty() {
                    bar.finish_and_clear();
                    output::print_stderr(&format!(
                        "Stopped at line {}. Keys imported so far: {}. \
                         Run the same command again to go on.",
                        batch[0].line, outcome.total.imported
                    ));
                    return sent.map(|()| outcome);
                }
                bar.inc(batch.len() as u64);
            }
        }
        Ok(outcome)
    }

    /// Adds the batch's counts, or its refused rows, to `outcome`. Any other failure is returned.
    fn send_batch(
        &self,
        workspace: &str,
        batch: &[ImportRow],
        query: &QueryParams<'_>,
        outcome: &mut UploadOutcome,
    ) -> Result<(), CliError> {
        let keys = batch.iter().map(|row| &*row.json).collect();
        match self.post_with_retry(workspace, query, &ImportRequest { keys }) {
            Ok(reply) => {
                let reply = serde_json::from_value(reply).map_err(ImportError::UndecodableReply)?;
                outcome.add_reply(workspace, batch, reply);
            }
            Err(error) => {
                let Some(errors) = row_errors(&error, batch) else {
                    return Err(error);
                };
                outcome.errors.extend(errors);
            }
        }
        Ok(())
    }

    /// The server paces a tenant's imports, and says how long to wait.
    fn post_with_retry(
        &self,
        workspace: &str,
        query: &QueryParams<'_>,
        body: &ImportRequest<'_>,
    ) -> Result<Value, CliError> {
        let path = ["workspaces", workspace, "keys", "import"];
        loop {
            match self.api.post(&path, query, body) {
                Err(CliError::Api(ApiError::Refused {
                    body: refusal,
                    retry_after: Some(wait),
                    ..
                })) => {
                    output::print_stderr(&format!("Waiting {} s. {refusal}", wait.as_secs()));
                    std::thread::sleep(wait);
                }
                result => return result,
            }
        }
    }

    /// It draws only on a terminal.
    fn progress_bar(&self, message: &'static str) -> Result<ProgressBar, ImportError> {
        let template = "{msg:9} {wide_bar} {human_pos}/{human_len} keys, {eta} left";
        let style = ProgressStyle::with_template(template).map_err(ImportError::ProgressBar)?;
        let count: usize = self.rows.values().map(Vec::len).sum();
        let bar = ProgressBar::new(count as u64)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        bar.set_message(message);
        Ok(bar)
    }
}

/// No batch is empty: a row that is too large by itself is sent alone, for the server to refuse.
fn batches(mut rows: &[ImportRow]) -> impl Iterator<Item = &[ImportRow]> {
    std::iter::from_fn(move || {
        let length = count_fitting(rows).max(1);
        rows.split_off(..length)
    })
}

/// How many of the first rows fit in one request.
fn count_fitting(rows: &[ImportRow]) -> usize {
    let mut bytes = 0;
    let mut count = 0;
    for row in rows.iter().take(MAX_BATCH_ROWS) {
        let json = row.json.get();
        let max_values = json.matches([',', '[', '{']).count() + 1;
        bytes += (json.len() + ",".len()).max(max_values * BYTES_PER_VALUE);
        if bytes > MAX_BATCH_BYTES {
            break;
        }
        count += 1;
    }
    count
}

/// If the file named the workspace that refuses a whole batch, that is a problem of the row. Any
/// other error is returned as it came.
fn workspace_error(error: CliError, row: &ImportRow) -> Result<RowError, CliError> {
    match &error {
        CliError::Api(ApiError::Refused { status, body, .. })
            if row.workspace.is_some()
                && status.is_client_error()
                && *status != StatusCode::UNAUTHORIZED =>
        {
            Ok(row.error("workspace", body.to_string()))
        }
        _ => Err(error),
    }
}

/// `None` unless the error is a refusal that is only about rows of this batch.
fn row_errors(error: &CliError, batch: &[ImportRow]) -> Option<Vec<RowError>> {
    let CliError::Api(ApiError::Refused { body, .. }) = error else {
        return None;
    };
    if body.field_issues.is_empty() {
        return None;
    }
    let issues = body.field_issues.iter();
    issues.map(|issue| row_error(issue, batch)).collect()
}

/// Finds the row of a path such as `keys[3].limits.hour`.
fn row_error(issue: &InvalidField, batch: &[ImportRow]) -> Option<RowError> {
    let (index, field) = issue.path.strip_prefix("keys[")?.split_once(']')?;
    let row = batch.get(index.parse::<usize>().ok()?)?;
    let field = field.trim_start_matches('.');
    let mut reason = issue.reason.clone();
    // Only a gateway's export gives rows a name, and its limits were set with no plan in mind.
    if row.name.is_some() && field.starts_with("limits.") {
        reason += " Put the workspace on a larger plan, or lower the limit.";
    }
    Some(row.error(field, reason))
}
