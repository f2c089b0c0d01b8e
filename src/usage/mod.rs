//! Records the requests that Envoy reports in its access log, and reports on them.
//!
//! ```text
//! gateway -> request_counter -.
//!                             +-> recorder --- batches ---> ingest -> database -> reports
//! Envoy's access log ---------'       |                       ^
//!                                     '-------> spool --------'  (while the database is away)
//! ```
//!
//! The gateway gives each tracked request a `UsageContext`, which Envoy sends back in its access
//! log with the outcome. That makes an entry. The gateway also counts those requests itself, and
//! reports show the counted ones that never got an entry as `unreported`.
//!
//! | File | What it owns |
//! | --- | --- |
//! | `request_counter` | the gateway's own counts, and the source of dedup ids |
//! | `recorder` | the queue of entries, and flushing it |
//! | `batching` | cutting a flush into batches |
//! | `spool` | batches on disk |
//! | `ingest` | storing a batch in one transaction, and dead letters |
//! | `dedup` | which dedup ids have been stored |
//! | `rollup` | what a batch adds to days, bills and activity |
//! | `reports`, `retention`, `erase` | reading, expiring and scrubbing what is stored |
//!
//! # Why storing a batch twice changes nothing
//!
//! Each request has a dedup id, and each batch has one for its counts. Ingest records those ids in
//! the transaction that updates the rollups, and skips any that it has recorded before. These
//! transactions run one at a time across all replicas. So a batch whose fate is unknown is simply
//! stored again, within the 14 days for which ids are kept. A live stream sends many entries under
//! one id, so ingest also keeps the minutes that each open stream has been billed.
//!
//! # What can be lost
//!
//! No request waits for any of this, so under pressure entries are dropped. These are not billed,
//! and show as `unreported`:
//!
//! - entries that Envoy never delivers;
//! - entries that find the queue full, or that neither the database nor the spool can take;
//! - entries that the database refuses, until their dead letter is retried.
//!
//! A killed process loses what it has not flushed, about 2.5 s. That includes its counts, so a
//! request that it both decided and received the entry for leaves no trace.

mod batching;
mod conversion;
mod dead_letters;
mod dedup;
mod deferral;
mod erase;
mod export;
mod fold;
mod frames;
mod ingest;
mod recorder;
pub mod reports;
mod request_counter;
mod retention;
mod rollup;
mod spool;
mod storer;
mod writer;

pub use self::conversion::Conversion;
pub use self::export::{ExportSetupError, Exporter};
pub use self::ingest::UsageStore;
pub use self::recorder::Recorder;
#[cfg(any(test, feature = "fuzz"))]
pub use self::{
    frames::{decode_frames, encode_frame},
    rollup::roll_up_alone,
};

#[cfg(test)]
mod tests;
