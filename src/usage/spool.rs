//! A folder of files that wait to be stored or exported, with a bound on their size.
//!
//! A file is locked while it is being written, which keeps readers off it, also those of another
//! process on the same folder. A process that is killed leaves it unlocked.

use std::fs::{self, DirBuilder, DirEntry, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::model::time::Timestamp;
use crate::telemetry::Throttle;

const SEGMENT_EXTENSION: &str = ".segment";
pub const BATCH_EXTENSION: &str = ".batch";
const DRAFT_PREFIX: &str = "draft-";
/// A draft lives for a moment, so one of this age was left by a crash.
const STRAY_DRAFT_AGE: Duration = Duration::from_secs(60);

/// Its methods block.
pub struct Spool {
    folder: PathBuf,
    max_bytes: u64,
    /// The config key that sets `max_bytes`.
    setting: &'static str,
    /// The size of all the files, as of the last listing and this process's changes since.
    bytes: AtomicU64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct SpoolFile {
    pub name: String,
    pub bytes: u64,
}

/// Dropping it hands the file to readers.
pub struct OpenFile {
    pub name: String,
    file: File,
    bytes: u64,
}

impl Spool {
    pub fn new(folder: PathBuf, max_bytes: u64, setting: &'static str) -> Self {
        let spool = Self {
            folder,
            max_bytes,
            setting,
            bytes: AtomicU64::new(0),
        };
        // What an earlier process left counts towards the limit.
        spool.list();
        spool
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Returns the files, oldest first, and measures their size anew.
    pub fn list(&self) -> Vec<SpoolFile> {
        let mut files = Vec::new();
        match fs::read_dir(&self.folder) {
            Ok(entries) => {
                for entry in entries {
                    match entry.and_then(examine) {
                        Ok(file) => files.extend(file),
                        Err(error) => {
                            report_io_error(&error, "a file in the spool could not be examined");
                        }
                    }
                }
            }
            Err(error) => report_io_error(&error, "the spool could not be listed"),
        }
        self.bytes
            .store(files.iter().map(|file| file.bytes).sum(), Relaxed);
        files.sort_unstable();
        files
    }

    /// Starts a segment with its first frame.
    pub fn create(&self, frame: &[u8]) -> io::Result<OpenFile> {
        self.check_room(frame)?;
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder)?;
        let unique: u64 = rand::random();
        // Renamed into place, so that no reader finds it before it is locked.
        let draft = self.folder.join(format!("{DRAFT_PREFIX}{unique:016x}"));
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        let name = format!(
            "{:015}-{unique:016x}{SEGMENT_EXTENSION}",
            Timestamp::now().0
        );
        let mut open = OpenFile {
            name,
            file,
            bytes: 0,
        };
        let placed = open
            .file
            .lock()
            .and_then(|()| self.append(&mut open, frame))
            .and_then(|()| fs::rename(&draft, self.folder.join(&open.name)));
        if placed.is_err() {
            let _ = fs::remove_file(draft);
        }
        placed.map(|()| open)
    }

    /// The frame then outlives this process, though not a power cut. After an error, nothing more
    /// may be appended.
    pub fn append(&self, open: &mut OpenFile, frame: &[u8]) -> io::Result<()> {
        self.check_room(frame)?;
        if let Err(error) = open.file.write_all(frame) {
            // If this fails too, the reader sets the torn frame aside.
            let _ = open.file.set_len(open.bytes);
            return Err(error);
        }
        open.bytes += frame.len() as u64;
        self.bytes.fetch_add(frame.len() as u64, Relaxed);
        Ok(())
    }

    fn check_room(&self, frame: &[u8]) -> io::Result<()> {
        if self.bytes() + frame.len() as u64 > self.max_bytes {
            let reason = format!("the spool is at `{}`", self.setting);
            return Err(io::Error::new(ErrorKind::StorageFull, reason));
        }
        Ok(())
    }

    /// Makes a file outlive a power cut.
    pub fn sync(&self, name: &str) -> io::Result<()> {
        File::open(self.folder.join(name))?.sync_data()?;
        File::open(&self.folder)?.sync_all()
    }

    /// `None` for a file that is still being written, or that cannot be read, which is logged.
    pub fn read(&self, name: &str) -> Option<Vec<u8>> {
        self.read_if_closed(name).unwrap_or_else(|error| {
            report_io_error(&error, &format!("the spool file {name} could not be read"));
            None
        })
    }

    fn read_if_closed(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let mut file = File::open(self.folder.join(name))?;
        match file.try_lock_shared() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        let mut contents = Vec::new();
        file.read_to_end(&mut contents)?;
        Ok(Some(contents))
    }

    /// Returns whether it is gone. A failure is logged.
    pub fn remove(&self, file: &SpoolFile) -> bool {
        if let Err(error) = fs::remove_file(self.folder.join(&file.name)) {
            let message = format!("the spool file {} could not be removed", file.name);
            report_io_error(&error, &message);
            return error.kind() == ErrorKind::NotFound;
        }
        self.bytes
            .store(self.bytes().saturating_sub(file.bytes), Relaxed);
        true
    }
}

/// Usage stays unstored for as long as such an error lasts, so it is a warning. Something missing
/// is none: the first file makes the folder, and another process on it may take a file.
pub fn report_io_error(error: &io::Error, message: &str) {
    static LINES: Throttle = Throttle::per_second(1);
    if error.kind() != ErrorKind::NotFound && LINES.allows() {
        tracing::warn!(%error, "{message}");
    }
}

/// Returns `None` for a file that is not the spool's, and for a draft. It removes a stray one.
fn examine(entry: DirEntry) -> io::Result<Option<SpoolFile>> {
    let name = entry.file_name().to_string_lossy().into_owned();
    if name.ends_with(SEGMENT_EXTENSION) || name.ends_with(BATCH_EXTENSION) {
        let bytes = entry.metadata()?.len();
        return Ok(Some(SpoolFile { name, bytes }));
    }
    if name.starts_with(DRAFT_PREFIX) {
        let age = entry.metadata()?.modified()?.elapsed().unwrap_or_default();
        if age > STRAY_DRAFT_AGE {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(None)
}
