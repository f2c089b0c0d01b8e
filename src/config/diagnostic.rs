//! Errors and warnings about the config file, each with its line and column.

use std::fmt;
use std::path::{Path, PathBuf};

/// Both count from 1. The derived order is that of the file, since `line` comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SourcePosition {
    pub line: usize,
    pub column: usize,
}

/// One error or warning.
#[derive(Debug)]
pub struct Diagnostic {
    /// `None` if it is about the whole file.
    pub position: Option<SourcePosition>,
    pub text: String,
}

impl Diagnostic {
    pub fn at(position: SourcePosition, text: impl Into<String>) -> Self {
        Self {
            position: Some(position),
            text: text.into(),
        }
    }

    pub fn for_whole_file(text: impl Into<String>) -> Self {
        Self {
            position: None,
            text: text.into(),
        }
    }

    /// Renders it as `file:line:column: text`, which editors and CI logs link to.
    pub fn render(&self, file: &Path) -> String {
        match self.position {
            Some(SourcePosition { line, column }) => {
                format!("{}:{line}:{column}: {}", file.display(), self.text)
            }
            None => format!("{}: {}", file.display(), self.text),
        }
    }
}

/// Every reason why a config file was refused. It prints as one line for each.
#[derive(Debug, thiserror::Error)]
pub struct ConfigError {
    file: PathBuf,
    diagnostics: Vec<Diagnostic>,
}

impl ConfigError {
    pub fn new(file: &Path, diagnostics: Vec<Diagnostic>) -> Self {
        Self {
            file: file.into(),
            diagnostics,
        }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<String> = self
            .diagnostics
            .iter()
            .map(|diagnostic| diagnostic.render(&self.file))
            .collect();
        f.write_str(&lines.join("\n"))
    }
}
