//! Applies a data profile to a JSON body or to server-sent events: it leaves out the records that
//! the caller may not see, and redacts fields of the rest. When in doubt, nothing comes out.
//!
//! It does no I/O: the caller brings the bytes, the profile and the time.

mod body;
mod budget;
mod context;
mod events;
mod head;
mod headers;
mod json;
mod record;
mod shaper;
mod sse;
mod withheld;

pub use self::body::BodyMode;
pub use self::budget::{MemoryBudget, Reservation};
pub use self::context::{ContextError, ShapingContext, Viewer};
pub use self::events::{EventShaper, Overflow};
pub use self::head::ResponseHead;
pub use self::headers::HeaderEdits;
pub use self::shaper::{Pseudonyms, Shaper};
pub use self::withheld::{Unshapeable, Withheld};

/// The largest body or event, and the most that one stream may hold back.
pub const MAX_BYTES: usize = 16 << 20;

/// The value of a header or a member that appears exactly once. One that is repeated has none,
/// since parsers pick different copies.
fn only_copy<T>(mut copies: impl Iterator<Item = T>) -> Option<T> {
    match (copies.next(), copies.next()) {
        (Some(only), None) => Some(only),
        _ => None,
    }
}

#[cfg(test)]
mod tests;
