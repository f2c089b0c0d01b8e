//! Edits the headers of a shaped response.

use super::{ResponseHead, Shaper, ShapingContext, Withheld};

/// They describe the body as the upstream sent it, and so are wrong for the shaped one.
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
/// All that is kept of a success or a redirect whose data is hidden. Any other header may repeat
/// that data.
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
const PROTOCOL_PREFIXES: [&str; 3] = [":", "access-control-", "x-envoy-"];
/// Says why a response has the upstream's status and no body.
const OMITTED_HEADER: &str = "x-keyward-body-omitted";
const EXPOSE_HEADERS: &str = "access-control-expose-headers";

#[derive(Default)]
pub struct HeaderEdits {
    pub set: Vec<(&'static str, &'static str)>,
    pub append: Vec<(&'static str, &'static str)>,
    pub remove: Vec<String>,
}

impl HeaderEdits {
    /// What every shaped response needs: no shared cache may keep it, and no header may describe
    /// the upstream's body.
    pub fn new(head: &ResponseHead) -> Self {
        let cache_control = if head.forbids_storing() {
            "private, no-store"
        } else {
            "private"
        };
        let mut edits = Self {
            set: vec![("cache-control", cache_control)],
            append: Vec::new(),
            remove: Vec::new(),
        };
        edits.remove_where(head, |name| {
            STALE_HEADERS.contains(&name) || name == OMITTED_HEADER
        });
        edits
    }

    /// For a response that keeps its status and loses its body.
    pub fn for_omitted_body(
        shaping: &ShapingContext,
        head: &ResponseHead,
        cause: Withheld,
    ) -> Self {
        let mut edits = Self::new(head);
        edits.remove_where(head, |name| BODY_HEADERS.contains(&name));
        if cause == Withheld::Hidden {
            edits.hide_data(head);
        }
        edits.set.push((OMITTED_HEADER, cause.label()));
        if shaping.response_headers.contains_key(EXPOSE_HEADERS) {
            edits.append.push((EXPOSE_HEADERS, OMITTED_HEADER));
        }
        edits
    }

    /// An error keeps its headers, since it holds no records.
    fn hide_data(&mut self, head: &ResponseHead) {
        if !head.is_error() {
            self.remove_where(head, |name| !is_protocol_header(name));
        }
    }

    fn remove_where(&mut self, head: &ResponseHead, is_removed: impl Fn(&str) -> bool) {
        for name in head.names() {
            // Envoy limits the length of this list, so no name goes in twice.
            if is_removed(name) && !self.remove.iter().any(|listed| listed == name) {
                self.remove.push(name.into());
            }
        }
    }
}

impl Shaper<'_> {
    /// For a response that is shaped whole, or has no body.
    pub fn header_edits(&self, shaping: &ShapingContext, head: &ResponseHead) -> HeaderEdits {
        let mut edits = HeaderEdits::new(head);
        if !shaping.is_write
            && let Some(data_type) = &shaping.data_type
            && self.profile.shows_nothing(data_type)
        {
            edits.hide_data(head);
        }
        edits
    }
}

fn is_protocol_header(name: &str) -> bool {
    PROTOCOL_HEADERS.contains(&name)
        || PROTOCOL_PREFIXES
            .iter()
            .any(|prefix| name.starts_with(prefix))
}
