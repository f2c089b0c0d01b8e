//! `keyward keys import`: reads a file, checks all of it here and then on the server, and only then
//! stores it.

mod cells;
mod columns;
mod dates;
mod error;
mod format;
mod gateways;
mod json;
mod records;
mod remarks;
mod report;
mod rows;
mod secrets;
mod settings;
mod sheet;
mod status;
mod upload;
mod workbook;

use std::path::{Path, PathBuf};

use clap::Args;

pub use self::error::ImportError;
use self::format::ReadOptions;
pub use self::format::read_rows;
use self::gateways::SecretChoice;
use self::remarks::Level;
use self::report::Report;
use self::rows::ParsedRows;
use self::settings::CommonSettings;
use self::upload::{RowsByWorkspace, Uploader};
use super::client::ApiClient;
use super::error::{CliError, UsageError};
use super::keys::KeySettingsArgs;
use super::output::{self, Output};
use crate::config::text;
use crate::model::time::{SECOND, Timestamp};

const MAX_FILE_BYTES: u64 = 512 << 20;

#[derive(Args)]
pub struct ImportArgs {
    /// A gateway's export, or rows with a `name`, `sha256` or `key`, and any other fields of a key
    file: PathBuf,
    /// Check everything, on the server too, and store nothing
    #[arg(long)]
    dry_run: bool,
    /// The sheet to read, in a workbook that has several
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    #[command(flatten)]
    secrets: SecretChoice,
    #[command(
        flatten,
        next_help_heading = "For each key, where the file says nothing"
    )]
    settings: KeySettingsArgs,
}

impl ImportArgs {
    /// `workspace` is for the rows that name none.
    pub fn run(
        self,
        api: &ApiClient,
        out: Output,
        workspace: Result<&str, UsageError>,
    ) -> Result<(), CliError> {
        let extension = self.file.extension().unwrap_or_default();
        let options = ReadOptions {
            extension: extension.to_string_lossy().to_lowercase(),
            written_at: written_at(&self.file),
            sheet: self.sheet,
            secrets: self.secrets,
            settings: CommonSettings::new(self.settings.into_body())?,
        };
        let mut parsed = read_file(&self.file, &options)?;
        let mut report = Report::new(&self.file, parsed.sheet.as_deref());
        if parsed.valid.is_empty() && parsed.errors.is_empty() {
            report.print_remarks(parsed.remarks);
            return Err(ImportError::NoKeys(self.file).into());
        }
        let names_workspaces = parsed.valid.iter().any(|row| row.workspace.is_some());
        let rows = group_by_workspace(&mut parsed, workspace.as_deref().ok(), names_workspaces);
        report.fail_on(parsed.errors)?;
        if !names_workspaces {
            workspace?;
        }

        let uploader = Uploader::new(api, &rows);
        let mut outcome = uploader.dry_run()?;
        report.fail_on(std::mem::take(&mut outcome.errors))?;
        parsed.remarks.append(&mut outcome.remarks);
        report.print_remarks(parsed.remarks);
        if !self.dry_run {
            outcome = uploader.store()?;
            if !outcome.errors.is_empty() {
                report.print_errors(&outcome.errors);
                return Err(ImportError::RefusedOnStore.into());
            }
        }
        if !names_workspaces {
            outcome.by_workspace.clear();
        }
        report.print_result(out, &outcome.total, &outcome.by_workspace, self.dry_run)
    }
}

/// Takes the valid rows. Among rows that name a workspace, one that does not may be an oversight,
/// which would hand its key to another customer.
fn group_by_workspace(
    parsed: &mut ParsedRows,
    fallback: Option<&str>,
    names_workspaces: bool,
) -> RowsByWorkspace {
    let mut groups = RowsByWorkspace::new();
    for row in std::mem::take(&mut parsed.valid) {
        let Some(workspace) = row.workspace.as_deref().or(fallback) else {
            if names_workspaces {
                let reason = "This is empty. Fill it in, or give --workspace for such rows.";
                parsed.errors.push(row.error("workspace", reason));
            }
            continue;
        };
        if names_workspaces && row.workspace.is_none() {
            let text = format!("This row names no workspace, so it goes to `{workspace}`.");
            parsed.remarks.push(row.remark(Level::Warning, text));
        }
        groups.entry(workspace.to_owned()).or_default().push(row);
    }
    groups
}

fn read_file(file: &Path, options: &ReadOptions) -> Result<ParsedRows, ImportError> {
    let rows = text::read(file, MAX_FILE_BYTES)
        .and_then(|bytes| read_rows(&bytes, options))
        .map_err(|source| ImportError::Unreadable {
            file: file.into(),
            source,
        })?;
    if rows.is_windows_1252 {
        output::print_stderr(&format!(
            "warning: {} is not UTF-8, so it is read as Windows-1252. \
             If it is in another code page, save it as UTF-8.",
            file.display()
        ));
    }
    Ok(rows)
}

/// To the second, and no later than now. Some builds and archives date every file in 1970 or 1980,
/// which says nothing.
fn written_at(file: &Path) -> Option<Timestamp> {
    const YEAR_2015: Timestamp = Timestamp(1_420_070_400_000);
    let age = file.metadata().ok()?.modified().ok()?.elapsed().ok()?;
    let time = Timestamp::now().plus(-i64::try_from(age.as_millis()).ok()?);
    Some(time.floor(SECOND)).filter(|time| *time > YEAR_2015)
}
