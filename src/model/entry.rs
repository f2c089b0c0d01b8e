//! One request as usage records it, and what it bills.
//!
//! These are protobuf messages, because replicas of two releases read each other's tickets and an old spool is replayed
//! by a new release. Add fields, and never renumber one.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;

use super::form::choice;
use super::time::MINUTE;

/// Names a request or a batch: a random number for the process, and a count within it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub struct DedupId {
    #[prost(sfixed64, tag = "1")]
    pub origin: i64,
    #[prost(int64, tag = "2")]
    pub serial: i64,
}

/// What the gateway knows of a request. It travels to the sink in ext_authz's metadata. Empty text means none.
#[derive(Clone, PartialEq, Message)]
pub struct UsageContext {
    #[prost(message, required, tag = "1")]
    pub dedup_id: DedupId,
    #[prost(int64, tag = "2")]
    pub at: i64,
    #[prost(bytes = "vec", tag = "3")]
    pub request_id: Vec<u8>,
    #[prost(sfixed64, tag = "4")]
    pub workspace_id: i64,
    #[prost(string, tag = "5")]
    pub workspace: String,
    #[prost(string, tag = "6")]
    pub org: String,
    /// A key's id, or `site:` and a site's.
    #[prost(string, tag = "7")]
    pub credential: String,
    #[prost(string, tag = "8")]
    pub subscriber: String,
    #[prost(string, tag = "9")]
    pub site: String,
    #[prost(string, tag = "10")]
    pub endpoint: String,
    #[prost(string, tag = "11")]
    pub method: String,
    #[prost(string, tag = "12")]
    pub ip: String,
    #[prost(uint64, tag = "13")]
    pub cost: u64,
    #[prost(bool, tag = "14")]
    pub write: bool,
    #[prost(bool, tag = "15")]
    pub live: bool,
    /// A publishable or a subscriber's key.
    #[prost(bool, tag = "16")]
    pub external_key: bool,
    /// The client put its key in the path or the user agent too, so neither may be stored.
    #[prost(bool, tag = "17")]
    pub exposes_key: bool,
    /// The HTTP status of Keyward's refusal, or 0. Envoy logs a refused gRPC call as 200.
    #[prost(uint32, tag = "18")]
    pub refused_with: u32,
    /// The client says that it is gRPC or gRPC-Web.
    #[prost(bool, tag = "19")]
    pub grpc: bool,
}

pub const SITE_CREDENTIAL: &str = "site:";
/// Before a site's id, it names the rollup of the requests that keys made for that site.
pub const KEYS_AT_SITE: &str = "keys-at:";

impl UsageContext {
    pub fn to_text(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.encode_to_vec())
    }

    pub fn from_text(text: &[u8]) -> Option<Self> {
        Self::decode(&URL_SAFE_NO_PAD.decode(text).ok()?[..])
            .ok()
            .filter(|context| !context.credential.is_empty())
    }
}

/// A ticket, and what Envoy saw.
#[derive(Clone, PartialEq, Message)]
pub struct UsageEntry {
    #[prost(message, required, tag = "1")]
    pub context: UsageContext,
    /// 0 if there was no response. For a gRPC call, the HTTP status that its outcome stands for.
    #[prost(uint32, tag = "2")]
    pub status: u32,
    /// For a live stream, until its first byte.
    #[prost(uint32, tag = "3")]
    pub response_ms: u32,
    #[prost(uint64, tag = "4")]
    pub request_bytes: u64,
    #[prost(uint64, tag = "5")]
    pub response_bytes: u64,
    #[prost(string, tag = "6")]
    pub path: String,
    #[prost(string, tag = "7")]
    pub user_agent: String,
    #[prost(uint64, optional, tag = "8")]
    pub rows_returned: Option<u64>,
    #[prost(bool, tag = "9")]
    pub replayed: bool,
    /// A report on a live stream that has not ended.
    #[prost(bool, tag = "10")]
    pub open: bool,
    #[prost(uint64, tag = "11")]
    pub elapsed_ms: u64,
}

choice! {
    Bucket {
        TenantRead = "tenant_read_requests",
        TenantWrite = "tenant_write_requests",
        SubscriberRead = "subscriber_read_requests",
        LiveConnect = "live_connect_credits",
        LiveMinutes = "live_connection_minutes",
    }
}
choice! {
    /// Only `accepted` has billable units.
    BillingOutcome {
        Accepted = "accepted",
        Denied = "denied",
        Malformed = "malformed",
        IdempotentReplay = "idempotent_replay",
        Rejected = "rejected",
    }
}

/// Bounds the work that a wrong clock can cause.
const MAX_STREAM_MINUTES: u64 = 366 * 24 * 60;

impl UsageEntry {
    pub fn succeeded(&self) -> bool {
        matches!(self.status, 101 | 200..400)
    }

    pub fn bucket(&self) -> Bucket {
        match self.context {
            UsageContext { live: true, .. } => Bucket::LiveConnect,
            UsageContext {
                external_key: true, ..
            } => Bucket::SubscriberRead,
            UsageContext { write: true, .. } => Bucket::TenantWrite,
            _ => Bucket::TenantRead,
        }
    }

    pub fn outcome(&self) -> BillingOutcome {
        match self.status {
            _ if self.replayed => BillingOutcome::IdempotentReplay,
            _ if self.succeeded() => BillingOutcome::Accepted,
            429 => BillingOutcome::Denied,
            400 => BillingOutcome::Malformed,
            _ => BillingOutcome::Rejected,
        }
    }

    pub fn billable_units(&self) -> u64 {
        match self.outcome() {
            BillingOutcome::Accepted if self.context.live => 1,
            BillingOutcome::Accepted => self.context.cost,
            _ => 0,
        }
    }

    /// The minutes that a live stream has started.
    pub fn minutes(&self) -> u64 {
        let billed = self.context.live && self.outcome() == BillingOutcome::Accepted;
        if billed {
            self.elapsed_ms
                .div_ceil(MINUTE as u64)
                .clamp(1, MAX_STREAM_MINUTES)
        } else {
            0
        }
    }
}

/// The gateway's own count of one credential's requests within one day, which Envoy's entries are held against.
#[derive(Clone, PartialEq, Message)]
pub struct RequestCount {
    #[prost(sfixed64, tag = "1")]
    pub workspace_id: i64,
    #[prost(string, tag = "2")]
    pub credential: String,
    #[prost(int64, tag = "3")]
    pub first_at: i64,
    #[prost(int64, tag = "4")]
    pub last_at: i64,
    /// Those that should be recorded.
    #[prost(uint64, tag = "5")]
    pub expected: u64,
}

/// What is stored in one transaction. Storing it again changes nothing.
#[derive(Clone, PartialEq, Message)]
pub struct UsageBatch {
    /// Guards the counts. Each entry has a stamp of its own.
    #[prost(message, required, tag = "1")]
    pub dedup_id: DedupId,
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<UsageEntry>,
    #[prost(message, repeated, tag = "3")]
    pub counts: Vec<RequestCount>,
}
