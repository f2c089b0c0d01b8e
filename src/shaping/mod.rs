//! Applies a data profile to a JSON body or to server-sent events. It is pure: the caller brings the bytes, the
//! profile and the time. When in doubt, nothing comes out.

mod budget;
mod context;
mod events;
mod head;
mod json;
mod records;
mod response;
mod sse;

pub use self::budget::{Budget, Reservation};
pub use self::context::{ShapingContext, Viewer};
pub use self::events::{EventShaper, Overflow};
pub use self::head::Head;
pub use self::records::{Pseudonyms, Shaper, Withheld};
pub use self::response::{OMITTED_HEADER, removed_headers};

/// Of a body, an event, or all the events that one stream holds back.
pub const MAX_BYTES: usize = 16 << 20;

#[cfg(test)]
mod tests;
