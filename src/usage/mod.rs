//! Records the requests that Envoy reports in its access log, and reports on them.
//!
//! ```text
//! gateway's counts -.                                               .-> database -> reports
//!                   +-> recorder -> writer -> spool -> storer -> ingest
//! Envoy's entries --'                                               '-> export -> collector
//! ```
//!
//! The gateway gives each tracked request a `UsageContext`, which Envoy sends back in its access
//! log with the outcome. That makes an entry. The gateway also counts those requests itself, and
//! reports show the counted ones that never got an entry as `unreported`.
//!
//! | File | What it owns |
//! | --- | --- |
//! | `recorder`, `request_counter` | what has come since the last frame, and the source of dedup ids |
//! | `writer`, `frames`, `spool` | writing that to disk, in segments |
//! | `storer`, `batching` | reading segments back, and cutting them into batches |
//! | `ingest`, `dedup` | storing a batch in one transaction, once |
//! | `rollup` | what a batch adds to days, bills and activity |
//! | `dead_letters` | what the database refuses |
//! | `fold`, `deferral`, `conversion` | moving deltas, deferred counts and 0.1.0's days into the totals |
//! | `reports`, `retention`, `erase`, `export` | reading, expiring, scrubbing and sending on |
//! | `previous_secrets` | the last use of a rotated-out secret, which takes a way of its own |
//!
//! # Why storing a batch twice changes nothing
//!
//! Each request and each count has a dedup id. Ingest records those ids in the transaction that
//! adds to the rollups, and skips any that it has recorded before. Just before it commits, it locks
//! the ids and starts over if another replica has stored one. So a segment whose fate is unknown is
//! simply stored again, within the 14 days for which ids are kept. A live stream sends many entries
//! under one id, so ingest also keeps the minutes that each open stream has been billed.
//!
//! # What can be lost
//!
//! No request waits for any of this, so under pressure entries are dropped. These are not billed,
//! and show as `unreported`:
//!
//! - entries that Envoy never delivers;
//! - entries that neither the spool nor the database can take;
//! - entries that the database refuses, until their dead letter is retried.
//!
//! A killed process loses what has come since its last frame, about 25 ms, with its counts.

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
mod previous_secrets;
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
pub use self::previous_secrets::PreviousSecretUses;
pub use self::recorder::Recorder;
#[cfg(any(test, feature = "fuzz"))]
pub use self::{
    frames::{decode_frames, encode_frame},
    rollup::roll_up_alone,
};

#[cfg(test)]
mod tests;
