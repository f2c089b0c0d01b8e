//! What one benchmark works with: rounds, sizes, scratch space, and somewhere to put its rows.

use std::cell::{Cell, RefCell};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;

use crate::Options;
use crate::report::Row;

pub struct Bench<'a> {
    pub options: &'a Options,
    scratch: TempDir,
    next_path: Cell<usize>,
    rows: RefCell<Vec<Row>>,
}

impl<'a> Bench<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        // PostgreSQL may run as another user, who must be able to pass through.
        let scratch = tempfile::Builder::new()
            .prefix("keyward-bench.")
            .tempdir()?;
        fs::set_permissions(&scratch, Permissions::from_mode(0o711))?;
        Ok(Self {
            options,
            scratch,
            next_path: Cell::new(0),
            rows: RefCell::default(),
        })
    }

    /// The length of one round.
    pub fn round(&self) -> Duration {
        self.options.round()
    }

    /// A large count, which `--quick` cuts down.
    pub fn size(&self, full: usize) -> usize {
        if self.options.quick { full / 50 } else { full }
    }

    /// Runs the two in turn, once each a round. They swap places, so that drift favours neither.
    /// Returns `(subject, baseline)` for each round.
    pub async fn interleave<T>(
        &self,
        mut subject: impl AsyncFnMut() -> Result<T>,
        mut baseline: impl AsyncFnMut() -> Result<T>,
    ) -> Result<Vec<(T, T)>> {
        let mut pairs = Vec::new();
        for round in 0..self.options.rounds() {
            if round % 2 == 0 {
                let baseline = baseline().await?;
                let subject = subject().await?;
                pairs.push((subject, baseline));
            } else {
                let subject = subject().await?;
                let baseline = baseline().await?;
                pairs.push((subject, baseline));
            }
        }
        Ok(pairs)
    }

    /// An unused path that ends in `name`. It is deleted with the benchmark.
    pub fn path(&self, name: &str) -> PathBuf {
        let number = self.next_path.get();
        self.next_path.set(number + 1);
        self.scratch.path().join(format!("{number:02}-{name}"))
    }

    pub fn add(&self, row: Row) {
        eprintln!("    {}: {} ({})", row.work, row.measured(), row.detail);
        self.rows.borrow_mut().push(row);
    }

    pub fn into_rows(self) -> Vec<Row> {
        self.rows.into_inner()
    }

    /// The last lines of every process's log.
    pub fn log_tails(&self) -> String {
        let files = fs::read_dir(&self.scratch)
            .into_iter()
            .flatten()
            .flatten()
            .map(|file| file.path());
        let mut logs: Vec<_> = files
            .filter(|path| path.extension().is_some_and(|end| end == "log"))
            .collect();
        logs.sort();
        logs.iter().filter_map(|path| log_tail(path)).collect()
    }
}

/// The last lines of a log under its name, unless it is empty.
fn log_tail(path: &Path) -> Option<String> {
    let log = fs::read_to_string(path).ok()?;
    if log.is_empty() {
        return None;
    }
    let lines: Vec<_> = log.lines().collect();
    let tail = lines[lines.len().saturating_sub(8)..].join("\n");
    Some(format!("--- {}\n{tail}\n", path.file_name()?.display()))
}

impl Options {
    pub fn rounds(&self) -> usize {
        if self.quick { 1 } else { 3 }
    }

    pub fn round(&self) -> Duration {
        Duration::from_secs(if self.quick { 1 } else { 3 })
    }
}
