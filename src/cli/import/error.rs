//! Why `keys import` stops.

use std::path::PathBuf;

use crate::config::text::TextError;

/// The errors of single rows have been printed by then.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("{}: {source}", file.display())]
    Unreadable { file: PathBuf, source: TextError },
    #[error("{} holds no keys", .0.display())]
    NoKeys(PathBuf),
    #[error(
        "the file has {count} problem{}, so nothing was imported",
        if *count == 1 { "" } else { "s" }
    )]
    InvalidRows { count: usize },
    #[error("the flag for `{field}` is not valid: {reason}")]
    InvalidFlag { field: String, reason: String },
    #[error("the server refused these rows when it came to store them")]
    RefusedOnStore,
    #[error(transparent)]
    UndecodableReply(serde_json::Error),
    #[error(transparent)]
    ProgressBar(indicatif::style::TemplateError),
}
