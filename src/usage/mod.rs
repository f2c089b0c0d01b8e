//! Records the requests that Envoy reports in its access log, and reports on them.
//!
//! ```text
//! gateway -- counts --> tally ---.
//! Envoy ---- entries -> recorder -+-> batches -> ingest -> database
//!                                        '-> spool -^ (while the database is away)
//! ```

mod dedup;
mod erase;
mod ingest;
mod recorder;
pub mod reports;
mod request_counter;
mod retention;
mod rollup;
mod spool;

pub use self::ingest::Ingest;
pub use self::recorder::Recorder;
#[cfg(any(test, feature = "fuzz"))]
pub use self::{rollup::fold_alone, spool::decode as decode_spool_file};

#[cfg(test)]
mod tests;
