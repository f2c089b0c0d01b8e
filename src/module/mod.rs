//! Keyward as an HTTP filter in Envoy's own process. The crate in `envoy/module/` joins this to
//! Envoy's C interface, and is its only user: nothing here is a stable API.
//!
//! Like `grpc/`, it converts at the edge and decides nothing. A request's events are handled on one
//! of Envoy's workers, and that never waits. Everything else runs on Keyward's own threads, as it
//! does under `keyward serve`.
//!
//! | File | Owns |
//! | --- | --- |
//! | `stream` | what Envoy tells a filter, what that can ask, and what it answers |
//! | `guard`, `filter` | one request, from its headers to its end, and what follows a panic in that |
//! | `request` | the copy of a request that is decided |
//! | `edits` | a decision as edits and replies |
//! | `report` | usage, holds and slots, while a request lasts and at its end |
//! | `watcher` | waking the requests that last: for deadlines, reports and revocations |
//! | `config`, `instance` | the filter's config, and the one Keyward of the process |

mod config;
mod edits;
mod filter;
mod guard;
mod instance;
mod report;
mod request;
mod stream;
#[cfg(test)]
mod tests;
mod watcher;

pub use self::config::FilterConfig;
pub use self::guard::{GuardedFilter, contain};
pub use self::instance::stop;
pub use self::stream::{Event, HeaderMap, Progress, Reply, Step, Stream};
