//! Reads a meter's quantity from a response as it passes, in memory that does not grow with it.
//!
//! It does no I/O: the caller brings the bytes. From the outside in:
//!
//! | File | Owns |
//! | --- | --- |
//! | `response` | one response: its headers, body and trailers |
//! | `coding` | undoing compression |
//! | `body`, `sse` | finding the JSON documents in a body |
//! | `json` | the tokens of a document, each with its path |
//! | `figures`, `vendors` | the quantity in those |
//! | `request` | asking OpenAI for a stream's usage |

mod body;
mod coding;
mod figures;
mod json;
mod request;
mod response;
mod sse;
mod vendors;

pub use self::coding::CodingError;
pub use self::request::RequestEditor;
pub use self::response::ResponseMeter;

#[cfg(test)]
mod tests;
