//! Decides what a client gets in place of a whole response: its status, its headers and its body.

use super::{Head, Shaper, ShapingContext, Withheld};

/// They describe the body as the upstream sent it.
const STALE_HEADERS: [&str; 11] = [
    "etag",
    "last-modified",
    "expires",
    "content-length",
    "content-md5",
    "content-digest",
    "repr-digest",
    "digest",
    "accept-ranges",
    "surrogate-control",
    "cdn-cache-control",
];
const BODY_HEADERS: [&str; 3] = ["content-type", "content-encoding", "content-range"];
/// All that is kept of a success or a redirect whose data is hidden. Any other header may repeat that data.
const PROTOCOL_HEADERS: [&str; 15] = [
    "allow",
    "cache-control",
    "connection",
    "content-security-policy",
    "content-type",
    "date",
    "idempotent-replayed",
    "location",
    "referrer-policy",
    "retry-after",
    "server",
    "strict-transport-security",
    "transfer-encoding",
    "vary",
    "x-content-type-options",
];
/// Says why a response has the upstream's status and no body.
pub const OMITTED_HEADER: &str = "x-keyward-body-omitted";

impl Withheld {
    /// Whether a refusal takes the response's place. Otherwise the upstream's status stands, without its body.
    ///
    /// A refusal would make a client repeat a write that has happened, or miss an upstream's 429 or redirect. So only a
    /// read is refused: a successful one, or any whose one record is hidden. So is a gRPC call, whose 200 says nothing.
    pub fn refuses(self, shaping: &ShapingContext, head: &Head) -> bool {
        shaping.is_grpc || !shaping.is_write && (head.is_success() || self == Self::Hidden)
    }
}

impl Shaper<'_> {
    pub fn shape_body(
        &self,
        shaping: &ShapingContext,
        head: &Head,
        body: &[u8],
    ) -> Result<String, Withheld> {
        if body.is_empty() {
            return Ok(String::new());
        }
        head.check_json().map_err(Withheld::Unshapeable)?;
        match shaping.data_type.as_deref() {
            Some(r#type) if !head.is_error() => self.shape(r#type, &shaping.records, body),
            r#type => self.redact(r#type, body),
        }
    }

    /// Whether a response that is no error may show nothing but its status, whatever its body.
    pub fn hides_read(&self, shaping: &ShapingContext) -> bool {
        !shaping.is_write
            && shaping
                .data_type
                .as_ref()
                .is_some_and(|r#type| self.profile.shows_nothing(r#type))
    }
}

/// The upstream's headers that the client does not get. `hides_read` is [`Shaper::hides_read`].
pub fn removed_headers(head: &Head, omitted: Option<Withheld>, hides_read: bool) -> Vec<String> {
    let hides_data = !head.is_error() && (hides_read || omitted == Some(Withheld::Hidden));
    let is_protocol = |name: &str| {
        PROTOCOL_HEADERS.contains(&name)
            || [":", "access-control-", "x-envoy-"]
                .iter()
                .any(|start| name.starts_with(start))
    };
    let is_removed = |name: &&str| {
        STALE_HEADERS.contains(name)
            || *name == OMITTED_HEADER
            || omitted.is_some() && BODY_HEADERS.contains(name)
            || hides_data && !is_protocol(name)
    };
    head.names().filter(is_removed).map(Into::into).collect()
}
