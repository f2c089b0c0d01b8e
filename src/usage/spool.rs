//! Batches on disk, one to a file, while the database is away. A file is a CRC-32 and then the batch.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prost::Message;

use crate::model::entry::UsageBatch;
use crate::model::time::Timestamp;

/// Starts the id of a dead letter that is a file which does not read as a batch.
pub const DAMAGED: &str = "damaged-";

/// Its methods block.
pub struct Spool {
    folder: PathBuf,
    max_bytes: u64,
    bytes: AtomicU64,
}

/// `None` if the file is cut short or changed.
pub fn decode(file: &[u8]) -> Option<UsageBatch> {
    let (checksum, body) = file.split_first_chunk()?;
    UsageBatch::decode(body)
        .ok()
        .filter(|_| !body.is_empty() && crc32fast::hash(body) == u32::from_be_bytes(*checksum))
}

impl Spool {
    pub fn new(folder: PathBuf, max_bytes: u64) -> Self {
        let spool = Self {
            folder,
            max_bytes,
            bytes: AtomicU64::new(0),
        };
        spool.list();
        spool
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The names of the files, oldest first.
    pub fn list(&self) -> Vec<String> {
        let files = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let sized = files.filter_map(|file| {
            Some((
                file.file_name().into_string().ok()?,
                file.metadata().ok()?.len(),
            ))
        });
        let (mut names, sizes): (Vec<_>, Vec<u64>) =
            sized.filter(|(name, _)| name.ends_with(".batch")).unzip();
        self.bytes.store(sizes.iter().sum(), Relaxed);
        names.sort_unstable();
        names
    }

    pub fn push(&self, batch: &UsageBatch) -> io::Result<()> {
        let body = batch.encode_to_vec();
        let size = body.len() as u64 + 4;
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
        let name = format!(
            "{:015}-{:016x}-{:015}.batch",
            Timestamp::now().0,
            batch.dedup_id.origin,
            batch.dedup_id.serial
        );
        // Renamed into place, so that a crash leaves no half of a batch, and at most this one stray file.
        let draft = self
            .folder
            .join(format!("draft-{:016x}", batch.dedup_id.origin));
        let mut file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&draft)?;
        file.write_all(&crc32fast::hash(&body).to_be_bytes())?;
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
