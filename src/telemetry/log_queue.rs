//! Hands log lines to a thread that writes them. While the queue is full, lines are dropped.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::Duration;

const MAX_QUEUED: usize = 4_096;
const FLUSH_DEADLINE: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<SyncSender<Item>> = OnceLock::new();

enum Item {
    Line(Vec<u8>),
    /// Dropping it says that all before it is written.
    Mark {
        _written: mpsc::Sender<()>,
    },
}

#[derive(Clone, Copy)]
pub struct LogQueue(&'static SyncSender<Item>);

impl LogQueue {
    pub fn start() -> io::Result<Self> {
        let (sender, receiver) = mpsc::sync_channel(MAX_QUEUED);
        let write_all = move || {
            for item in receiver {
                if let Item::Line(line) = item {
                    // There is nowhere to report that the log cannot be written.
                    let _ = io::stderr().write_all(&line);
                }
            }
        };
        thread::Builder::new()
            .name("keyward-log".into())
            .spawn(write_all)?;
        Ok(Self(QUEUE.get_or_init(|| sender)))
    }
}

impl Write for LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = self.0.try_send(Item::Line(line.into()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Waits briefly for the queued lines to be written.
pub fn flush_logs() {
    let (_written, is_written) = mpsc::channel();
    if let Some(queue) = QUEUE.get()
        && queue.try_send(Item::Mark { _written }).is_ok()
    {
        let _ = is_written.recv_timeout(FLUSH_DEADLINE);
    }
}
