//! Records the requests that Envoy reports in its access log, and reports on them.
//!
//! ```text
//! gateway -- counts --> tally ---.
//! Envoy ---- entries -> recorder -+-> batches -> ingest -> database
//!                                        '-> spool -^ (while the database is away)
//! ```

mod erase;
mod fold;
mod ingest;
mod recorder;
pub mod reports;
mod request_counter;
mod retention;
mod seen;
mod spool;

pub use self::ingest::Ingest;
pub use self::recorder::Recorder;
#[cfg(any(test, feature = "fuzz"))]
pub use self::{fold::fold_alone, spool::decode as decode_spool_file};

#[cfg(test)]
mod tests;
