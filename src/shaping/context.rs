//! What the gateway tells the shaping service about a request, through Envoy's metadata. It names
//! the caller and not the profile, so that an edit reaches an open stream. It is protobuf: add
//! fields, and never renumber one.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;

use crate::model::problem::RequestId;

/// Makes the text unreadable to a replica of the first release. That knows neither `is_head` nor
/// `nested`, and so would answer a HEAD with a body, or let nested records through.
const REJECTED_BY_0_1_PREFIX: char = '.';

#[derive(Debug, thiserror::Error)]
pub enum ContextError {
    #[error(transparent)]
    Base64(#[from] base64::DecodeError),
    #[error(transparent)]
    Protobuf(#[from] prost::DecodeError),
}

/// The end user for whom a response is shaped, from a verified `X-Viewer-Token`.
#[derive(Clone, PartialEq, Message)]
pub struct Viewer {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(string, optional, tag = "2")]
    pub team: Option<String>,
    #[prost(string, repeated, tag = "3")]
    pub groups: Vec<String>,
    #[prost(int64, tag = "4")]
    pub expires_at: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct ShapingContext {
    #[prost(bytes = "vec", tag = "1")]
    pub request_id: Vec<u8>,
    /// The key's digest, masked, since Envoy's metadata may end up in a log. Empty for a site
    /// credential.
    #[prost(bytes = "vec", tag = "2")]
    pub masked_digest: Vec<u8>,
    /// The site that the request is bound to.
    #[prost(string, optional, tag = "3")]
    pub site: Option<String>,
    /// Absent on a live route.
    #[prost(string, optional, tag = "4")]
    pub data_type: Option<String>,
    /// A JSON pointer.
    #[prost(string, tag = "5")]
    pub records: String,
    #[prost(message, optional, tag = "6")]
    pub viewer: Option<Viewer>,
    #[prost(string, optional, tag = "7")]
    pub client: Option<String>,
    /// The headers that the gateway adds to the response. A refusal replaces the response whole,
    /// and must repeat them.
    #[prost(btree_map = "string, string", tag = "8")]
    pub response_headers: BTreeMap<String, String>,
    /// What the route requires, as do the next two. A key that loses any of it loses its streams.
    #[prost(string, repeated, tag = "9")]
    pub use_cases: Vec<String>,
    #[prost(string, repeated, tag = "10")]
    pub permissions: Vec<String>,
    #[prost(string, optional, tag = "11")]
    pub service: Option<String>,
    /// The id of the workspace that the request names, where that is not the key's own.
    #[prost(sfixed64, optional, tag = "12")]
    pub other_workspace: Option<i64>,
    /// The upstream may have acted on it, so its status must reach the client.
    #[prost(bool, tag = "13")]
    pub is_write: bool,
    /// The client sent HEAD, and the upstream was sent GET in its place.
    #[prost(bool, tag = "14")]
    pub is_head: bool,
    /// The route's `nested`.
    #[prost(btree_map = "string, string", tag = "15")]
    pub nested: BTreeMap<String, String>,
    #[prost(bool, tag = "16")]
    pub is_grpc: bool,
}

impl ShapingContext {
    pub fn id(&self) -> RequestId {
        let bytes = self.request_id.first_chunk().copied().unwrap_or_default();
        RequestId(u128::from_be_bytes(bytes))
    }

    pub fn to_text(&self) -> String {
        let text = URL_SAFE_NO_PAD.encode(self.encode_to_vec());
        if self.is_head || !self.nested.is_empty() {
            format!("{REJECTED_BY_0_1_PREFIX}{text}")
        } else {
            text
        }
    }

    pub fn from_text(text: &str) -> Result<Self, ContextError> {
        let bytes = URL_SAFE_NO_PAD.decode(text.trim_start_matches(REJECTED_BY_0_1_PREFIX))?;
        Ok(Self::decode(&bytes[..])?)
    }
}
