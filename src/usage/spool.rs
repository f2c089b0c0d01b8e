//! Batches on disk, one to a file, while the database is away. A file is a big-endian CRC-32 and
//! then the batch in protobuf.

use std::fs::{self, DirBuilder, DirEntry, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prost::Message;

use crate::model::entry::{DedupId, UsageBatch};
use crate::model::time::Timestamp;
use crate::telemetry::Throttle;

const EXTENSION: &str = ".batch";

/// Its methods block.
pub struct Spool {
    folder: PathBuf,
    max_bytes: u64,
    /// The size of all the files, as of the last listing and this process's changes since.
    bytes: AtomicU64,
}

/// Returns `None` if the file is cut short or changed.
pub fn decode(file: &[u8]) -> Option<UsageBatch> {
    let Some((checksum, body @ [_, ..])) = file.split_first_chunk() else {
        tracing::debug!(bytes = file.len(), "a spool file is too short");
        return None;
    };
    if crc32fast::hash(body) != u32::from_be_bytes(*checksum) {
        tracing::debug!(bytes = file.len(), "a spool file has a wrong checksum");
        return None;
    }
    UsageBatch::decode(body)
        .inspect_err(|error| tracing::debug!(%error, "a spool file could not be decoded"))
        .ok()
}

impl Spool {
    pub fn new(folder: PathBuf, max_bytes: u64) -> Self {
        let spool = Self {
            folder,
            max_bytes,
            bytes: AtomicU64::new(0),
        };
        // What an earlier process left counts towards the limit.
        spool.list();
        spool
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Returns the names of the files, oldest first, and measures their size anew.
    pub fn list(&self) -> Vec<String> {
        let mut names = Vec::new();
        let mut bytes = 0;
        match fs::read_dir(&self.folder) {
            Ok(entries) => {
                for (name, size) in entries.filter_map(batch_name_and_size) {
                    names.push(name);
                    bytes += size;
                }
            }
            Err(error) => report_io_error(&error, "the spool could not be listed"),
        }
        self.bytes.store(bytes, Relaxed);
        names.sort_unstable();
        names
    }

    pub fn push(&self, batch: &UsageBatch) -> io::Result<()> {
        let body = batch.encode_to_vec();
        let checksum = crc32fast::hash(&body).to_be_bytes();
        let size = (checksum.len() + body.len()) as u64;
        if self.bytes() + size > self.max_bytes {
            return Err(io::Error::new(
                ErrorKind::StorageFull,
                "the spool is at `usage.max_spool_mib`",
            ));
        }
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder)?;
        let DedupId { origin, serial } = batch.dedup_id;
        let now = Timestamp::now().0;
        let name = format!("{now:015}-{origin:016x}-{serial:015}{EXTENSION}");
        // Renamed into place, so that a crash leaves no half of a batch, and at most this one stray
        // file.
        let draft = self.folder.join(format!("draft-{origin:016x}"));
        let mut file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&draft)?;
        file.write_all(&checksum)?;
        file.write_all(&body)?;
        file.sync_data()?;
        fs::rename(draft, self.folder.join(name))?;
        self.bytes.fetch_add(size, Relaxed);
        Ok(())
    }

    pub fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.folder.join(name))
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.folder.join(name);
        let size = path.metadata()?.len();
        self.bytes.store(self.bytes().saturating_sub(size), Relaxed);
        fs::remove_file(path)
    }
}

/// Usage stays unstored for as long as such an error lasts, so it is a warning. Something missing
/// is none: the first push makes the folder, and another process on it may take a file.
pub fn report_io_error(error: &io::Error, message: &str) {
    static LINES: Throttle = Throttle::per_second(1);
    if error.kind() != ErrorKind::NotFound && LINES.allows() {
        tracing::warn!(%error, "{message}");
    }
}

/// Returns `None` for a file that is not a batch, or that cannot be examined.
fn batch_name_and_size(entry: io::Result<DirEntry>) -> Option<(String, u64)> {
    let log =
        |error: &io::Error| report_io_error(error, "a file in the spool could not be examined");
    let entry = entry.inspect_err(log).ok()?;
    let name = entry.file_name().into_string().ok()?;
    if !name.ends_with(EXTENSION) {
        return None;
    }
    let size = entry.metadata().inspect_err(log).ok()?.len();
    Some((name, size))
}
