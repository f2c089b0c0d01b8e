//! Decides how a response's body is handled, and what the client gets if it cannot have it.

use super::{ResponseHead, Shaper, ShapingContext, Unshapeable, Withheld};

pub enum BodyMode {
    /// Held until it is whole, and then shaped as JSON.
    Buffered,
    /// Shaped event by event.
    Events,
    /// Sent on unread, for as long as the profile restricts nothing.
    PassThrough,
}

impl Shaper<'_> {
    pub fn body_mode(
        &self,
        shaping: &ShapingContext,
        head: &ResponseHead,
    ) -> Result<BodyMode, Unshapeable> {
        let is_restricted = self.profile.restricts_anything();
        let is_live_route = shaping.data_type.is_none();
        if !is_live_route || (is_restricted && head.is_error()) {
            return Ok(BodyMode::Buffered);
        }
        match head.check_events() {
            Ok(()) if head.is_success() => Ok(BodyMode::Events),
            _ if !is_restricted => Ok(BodyMode::PassThrough),
            Ok(()) => Err(Unshapeable::NotSuccess),
            Err(cause) => Err(cause),
        }
    }

    /// Shapes a buffered body. An error's body holds no records, so it is only redacted.
    pub fn shape_body(
        &self,
        shaping: &ShapingContext,
        head: &ResponseHead,
        body: &[u8],
    ) -> Result<String, Withheld> {
        if body.is_empty() {
            return Ok(String::new());
        }
        head.check_json()?;
        match shaping.data_type.as_deref() {
            Some(data_type) if !head.is_error() => self.shape(data_type, &shaping.records, body),
            data_type => self.redact(data_type, body),
        }
    }
}

impl Withheld {
    /// Whether a refusal takes the response's place. Otherwise the upstream's status stands,
    /// without its body.
    ///
    /// A refusal would make a client repeat a write that has happened, or miss an upstream's 429 or
    /// redirect. So only a read is refused: a successful one, or any whose one record is hidden.
    pub fn refuses(self, shaping: &ShapingContext, head: &ResponseHead) -> bool {
        // A gRPC call's 200 says nothing, so without its body it would look like a success.
        if shaping.is_grpc {
            return true;
        }
        !shaping.is_write && (head.is_success() || self == Self::Hidden)
    }
}
