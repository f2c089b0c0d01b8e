//! Reads the JSON file that a flag names, such as a data profile.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::config::text::{self, TextError};

const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error("{}: {source}", file.display())]
    Unreadable { file: PathBuf, source: TextError },
    #[error("{}: This is not JSON: {source}.", file.display())]
    NotJson {
        file: PathBuf,
        source: serde_json::Error,
    },
}

pub fn read_document(file: &Path) -> Result<Value, DocumentError> {
    let text =
        text::read_to_string(file, MAX_FILE_BYTES).map_err(|source| DocumentError::Unreadable {
            file: file.into(),
            source,
        })?;
    serde_json::from_str(&text).map_err(|source| DocumentError::NotJson {
        file: file.into(),
        source,
    })
}
