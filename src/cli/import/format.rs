//! Tells a file's format, and hands the file to its reader.

use super::gateways::{self, SecretChoice};
use super::rows::ParsedRows;
use super::settings::CommonSettings;
use super::{json, records, workbook};
use crate::config::text::{self, TextError};
use crate::model::time::Timestamp;

/// What the command line and the file system say about a file.
#[derive(Default)]
pub struct ReadOptions {
    /// In lower case, without its dot.
    pub extension: String,
    pub written_at: Option<Timestamp>,
    pub sheet: Option<String>,
    pub secrets: SecretChoice,
    pub settings: CommonSettings,
}

enum TextFormat {
    Csv,
    Json,
    Yaml,
}

impl TextFormat {
    /// A known extension decides before the text does, since a sheet's title may begin with a
    /// bracket. But JSON is often saved under YAML's, and YAML's parser refuses some of it.
    fn of(text: &str, extension: &str) -> Self {
        match extension {
            "json" | "jsonl" | "ndjson" => Self::Json,
            "csv" | "tsv" => Self::Csv,
            "yaml" | "yml" if gateways::is_json_export(text) => Self::Json,
            "yaml" | "yml" => Self::Yaml,
            _ if text.trim_start().starts_with(['[', '{']) => Self::Json,
            _ if gateways::is_yaml_export(text) => Self::Yaml,
            _ => Self::Csv,
        }
    }
}

/// Parses and validates a whole file, without the server.
pub fn read_rows(bytes: &[u8], options: &ReadOptions) -> Result<ParsedRows, TextError> {
    let mut rows = ParsedRows::new(options.settings.clone());
    if bytes.starts_with(text::ZIP_SIGNATURE) {
        workbook::read(bytes, options.sheet.as_deref(), &mut rows)?;
    } else {
        read_text(bytes, options, &mut rows)?;
    }
    // A flag that was meant to narrow the import must not be passed over.
    if rows.errors.is_empty() && options.sheet.is_some() && rows.sheet.is_none() {
        rows.field_error(1, "--sheet", "The file is not a workbook.");
    }
    if rows.errors.is_empty() && options.secrets.is_given() && !rows.is_kubernetes_manifest {
        rows.field_error(1, "--secret", "The file is not a Kubernetes manifest.");
    }
    Ok(rows)
}

fn read_text(bytes: &[u8], options: &ReadOptions, rows: &mut ParsedRows) -> Result<(), TextError> {
    let (text, is_windows_1252) = text::decode_export(bytes)?;
    rows.is_windows_1252 = is_windows_1252;
    if text.trim().is_empty() {
        return Ok(());
    }
    match TextFormat::of(&text, &options.extension) {
        TextFormat::Csv => records::read(&text, rows),
        TextFormat::Yaml => gateways::read_yaml(&text, options, rows),
        TextFormat::Json if gateways::is_json_export(&text) => {
            gateways::read_json(&text, options, rows);
        }
        TextFormat::Json => json::read(&text, rows),
    }
    Ok(())
}
