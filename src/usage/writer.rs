//! Writes entries and counts to the spool as they come, so that they outlive the process.
//!
//! It appends a frame every few milliseconds, and closes a segment every few seconds. A segment is
//! wholly on disk, or wholly in memory if the spool is full or unusable.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prost::Message;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::frames::encode_frame;
use super::recorder::{FreshSegment, Queue, Recorder, UnspooledSegment};
use super::request_counter::{CountIds, CountKey};
use super::spool::OpenFile;
use crate::model::entry::UsageBatch;

/// Leaves most of the promised 100 ms for a busy host.
const FRAME_DELAY: Duration = Duration::from_millis(25);
/// With Envoy's own second of buffering and a second to store it, traffic shows within five.
const SEGMENT_LENGTH: Duration = Duration::from_millis(2_500);
/// A segment is decoded whole, which takes about three times this.
const MAX_SEGMENT_BYTES: usize = 16 << 20;
/// With this many segments waiting in memory, no more counts join them.
const MAX_UNSPOOLED_SEGMENTS: usize = 2;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

enum Storage {
    Disk(OpenFile),
    Memory(UnspooledSegment),
}

struct OpenSegment {
    storage: Storage,
    bytes: usize,
    closes_at: Instant,
}

/// What goes into one frame.
struct News {
    queue: Queue,
    /// One for each of the batch's counts.
    count_keys: Vec<CountKey>,
    counts: UsageBatch,
}

impl News {
    fn encode(&mut self, ids: &mut CountIds) -> Vec<u8> {
        for (count, key) in self.counts.counts.iter_mut().zip(&self.count_keys) {
            count.dedup_id = Some(ids.id_of(*key));
        }
        encode_frame(&[&self.counts.encode_to_vec(), &self.queue.encoded])
    }
}

struct Writer<'r> {
    recorder: &'r Recorder,
    open: Option<OpenSegment>,
    count_ids: CountIds,
    warned_at: Option<Instant>,
}

impl Recorder {
    /// Runs until `stop`, and then writes what is left. It blocks, so give it a thread of its own.
    pub async fn keep_spooling(&self, stop: CancellationToken) {
        let _closed = self.closed.clone().drop_guard();
        let mut writer = Writer {
            recorder: self,
            open: None,
            count_ids: CountIds::default(),
            warned_at: None,
        };
        while stop.run_until_cancelled(writer.wait()).await.is_some() {
            writer.write_frame();
            if writer.is_segment_due() {
                writer.close_segment();
            }
        }
        writer.write_frame();
        writer.close_segment();
    }
}

impl Writer<'_> {
    /// Until there is a frame's worth of news, or the segment is due.
    async fn wait(&self) {
        let news = async {
            self.recorder.wake_writer.notified().await;
            sleep(FRAME_DELAY).await;
        };
        match &self.open {
            Some(segment) => timeout_at(segment.closes_at, news)
                .await
                .unwrap_or_default(),
            None => news.await,
        }
    }

    fn is_segment_due(&self) -> bool {
        self.open.as_ref().is_some_and(|segment| {
            segment.bytes >= MAX_SEGMENT_BYTES || segment.closes_at <= Instant::now()
        })
    }

    fn write_frame(&mut self) {
        let recorder = self.recorder;
        recorder.has_news.store(false, Relaxed);
        // In the counter, counts take no more room as they grow.
        let is_backed_up = recorder.unspooled.lock().len() >= MAX_UNSPOOLED_SEGMENTS;
        let (count_keys, counts) = if is_backed_up {
            Default::default()
        } else {
            recorder.request_counter.take().into_iter().unzip()
        };
        let mut news = News {
            queue: std::mem::take(&mut *recorder.queue.lock()),
            count_keys,
            counts: UsageBatch {
                counts,
                ..UsageBatch::default()
            },
        };
        if news.queue.entries == 0 && news.count_keys.is_empty() {
            return;
        }
        if !self.append(&mut news) {
            self.close_segment();
            self.open_segment(&mut news);
        }
    }

    /// Returns `false` if no segment is open, or the open one takes no more.
    fn append(&mut self, news: &mut News) -> bool {
        let Some(segment) = &mut self.open else {
            return false;
        };
        let frame = news.encode(&mut self.count_ids);
        let entries = news.queue.entries;
        match &mut segment.storage {
            Storage::Disk(file) => {
                if self.recorder.spool.append(file, &frame).is_err() {
                    return false;
                }
                if let Some(fresh) = self.recorder.fresh.lock().get_mut(&file.name) {
                    fresh.entries += entries;
                }
            }
            Storage::Memory(unspooled) => {
                unspooled.frames.extend_from_slice(&frame);
                self.recorder.unspooled_entries.fetch_add(entries, Relaxed);
            }
        }
        segment.bytes += frame.len();
        true
    }

    fn open_segment(&mut self, news: &mut News) {
        self.count_ids.start_segment();
        let frame = news.encode(&mut self.count_ids);
        let entries = news.queue.entries;
        let bytes = frame.len();
        let opened_at = Instant::now();
        let storage = match self.recorder.spool.create(&frame) {
            Ok(file) => {
                let fresh = FreshSegment { entries, opened_at };
                self.recorder.fresh.lock().insert(file.name.clone(), fresh);
                Storage::Disk(file)
            }
            Err(error) => {
                self.report_unspooled(&error);
                self.recorder.unspooled_entries.fetch_add(entries, Relaxed);
                Storage::Memory(UnspooledSegment {
                    frames: frame,
                    reason: error.to_string(),
                })
            }
        };
        self.open = Some(OpenSegment {
            storage,
            bytes,
            closes_at: opened_at + SEGMENT_LENGTH,
        });
    }

    fn report_unspooled(&mut self, error: &io::Error) {
        let is_spool_wanted = self.recorder.usage_store.settings.max_spool_bytes > 0;
        let is_due = self
            .warned_at
            .is_none_or(|at| at.elapsed() >= WARNING_INTERVAL);
        if is_spool_wanted && is_due {
            tracing::warn!(%error, "usage cannot be spooled, so a crash would lose its last seconds");
            self.warned_at = Some(Instant::now());
        }
    }

    fn close_segment(&mut self) {
        let Some(segment) = self.open.take() else {
            return;
        };
        match segment.storage {
            Storage::Disk(file) => drop(file),
            Storage::Memory(unspooled) => self.recorder.unspooled.lock().push(unspooled),
        }
        self.recorder.wake_storer.notify_one();
    }
}
