//! Sends each stored request to an OpenTelemetry collector, at least once.
//!
//! A batch writes its requests to a queue on disk before it commits, so no crash can store one
//! without queueing it. A file leaves the queue once the collector has all of it.

mod collector;
mod record;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::sleep;

pub use self::collector::ExportSetupError;
use self::collector::{Collector, SendError};
use super::erase::apply_erasures;
use super::frames::{decode_frames, encode_entry, encode_frame};
use super::spool::{Spool, SpoolFile};
use crate::config::OtlpSettings;
use crate::model::entry::{UsageBatch, UsageEntry};
use crate::model::time::Timestamp;
use crate::store::{Store, StoreError};
use crate::telemetry::{METRICS, Throttle};

/// Under 1 MiB as a rule, and always under the 4 MiB that collectors take.
const RECORDS_PER_CALL: usize = 500;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(15);

/// Each frame of a file is one call to the collector.
#[derive(Clone)]
pub struct ExportQueue(Arc<Spool>);

impl ExportQueue {
    /// What it cannot take is dropped, so that the collector never holds up a bill.
    pub(super) async fn push(&self, entries: &[&UsageEntry]) {
        if entries.is_empty() {
            return;
        }
        let mut frames = Vec::new();
        for part in entries.chunks(RECORDS_PER_CALL) {
            let mut encoded = Vec::new();
            for entry in part {
                encode_entry(entry, &mut encoded);
            }
            frames.extend(encode_frame(&[&encoded]));
        }
        let spool = self.0.clone();
        let pushing = spawn_blocking(move || spool.sync(&spool.create(&frames)?.name));
        if let Ok(Err(error)) = pushing.await {
            report_dropped(entries.len() as u64, &error.to_string());
        }
    }
}

pub struct Exporter {
    queue: ExportQueue,
    collector: Collector,
    /// The file that it is at, and how many of its frames are done.
    progress: (String, usize),
}

impl Exporter {
    pub fn new(settings: &OtlpSettings, data_dir: &Path) -> Result<Self, ExportSetupError> {
        let setting = "usage.export.otlp.max_queue_mib";
        let spool = Spool::new(data_dir.join("export"), settings.max_queue_bytes, setting);
        Ok(Self {
            queue: ExportQueue(Arc::new(spool)),
            collector: Collector::new(settings)?,
            progress: Default::default(),
        })
    }

    pub fn queue(&self) -> ExportQueue {
        self.queue.clone()
    }

    /// Runs for as long as it is polled.
    pub(super) async fn keep_sending(&mut self, store: &Store) {
        let mut pause = POLL_INTERVAL;
        loop {
            let is_failing = pause > POLL_INTERVAL;
            pause = match self.send_all(store).await {
                Ok(()) => {
                    if is_failing {
                        tracing::info!("usage is being exported again");
                    }
                    POLL_INTERVAL
                }
                Err(cause) => {
                    if !is_failing {
                        tracing::warn!(cause, "usage cannot be exported, and waits in its queue");
                    }
                    MAX_RETRY_INTERVAL.min(pause * 2)
                }
            };
            METRICS.export_queued_bytes.set(self.queue.0.bytes() as i64);
            sleep(pause).await;
        }
    }

    /// Oldest first, up to the first failure, whose cause it returns.
    pub(super) async fn send_all(&mut self, store: &Store) -> Result<(), String> {
        for file in self.queue.0.list() {
            METRICS.export_queued_bytes.set(self.queue.0.bytes() as i64);
            self.send_file(store, &file).await?;
        }
        Ok(())
    }

    async fn send_file(&mut self, store: &Store, file: &SpoolFile) -> Result<(), String> {
        let Some(contents) = self.queue.0.read(&file.name) else {
            return Ok(());
        };
        if self.progress.0 != file.name {
            self.progress = (file.name.clone(), 0);
        }
        for frame in decode_frames(&contents).skip(self.progress.1) {
            match frame {
                Ok(batch) => self.send_batch(store, batch).await?,
                // How many it held cannot be known.
                Err(_) => report_dropped(1, "a file in the queue is damaged"),
            }
            self.progress.1 += 1;
        }
        self.queue.0.remove(file);
        Ok(())
    }

    async fn send_batch(&mut self, store: &Store, mut batch: UsageBatch) -> Result<(), String> {
        let erasing = async {
            let mut tx = store.read().await?;
            apply_erasures(&mut tx, &mut batch).await
        };
        erasing
            .await
            .map_err(|error: StoreError| error.to_string())?;
        let records = batch.entries.len() as u64;
        let export = record::to_export(&batch.entries, Timestamp::now());
        let answer = match self.collector.send(export).await {
            Ok(answer) => answer,
            Err(SendError::TryAgain(cause)) => return Err(cause),
            Err(SendError::Refused(cause)) => {
                report_dropped(records, &cause);
                return Ok(());
            }
        };
        let rejected = answer.rejected_log_records.clamp(0, records as i64) as u64;
        METRICS.export_sent.inc_by(records - rejected);
        if rejected > 0 {
            report_dropped(
                rejected,
                &format!("the collector rejected them: {:.200}", answer.error_message),
            );
        }
        Ok(())
    }
}

fn report_dropped(records: u64, reason: &str) {
    static DROPS: Throttle = Throttle::per_second(1);
    METRICS.export_dropped.inc_by(records);
    if DROPS.allows() {
        tracing::error!(records, reason, "requests were dropped from the export");
    }
}
