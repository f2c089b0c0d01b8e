//! One request as usage records it, and what it bills.
//!
//! These are protobuf messages, because replicas of two releases read each other's usage contexts
//! and an old spool is replayed by a new release. Add fields, and never renumber one.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;

use super::form::choice;
use super::meter::{MeterContext, Metered};
use super::time::MINUTE;

/// Names a request or a batch, so that it is stored only once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub struct DedupId {
    /// A random number for the process that made the id.
    #[prost(sfixed64, tag = "1")]
    pub origin: i64,
    /// Counts up from 0 within that process.
    #[prost(int64, tag = "2")]
    pub serial: i64,
}

/// What the gateway knows of a request. It goes to Envoy in ext_authz's metadata, and comes back in
/// the access log. Empty text means none.
#[derive(Clone, PartialEq, Message)]
pub struct UsageContext {
    #[prost(message, required, tag = "1")]
    pub dedup_id: DedupId,
    /// When the request was decided, in milliseconds since 1970.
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
    /// A live stream, which is billed by the minute.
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
    /// Envoy reports on this live stream every 10 s, and not once a minute.
    #[prost(bool, tag = "20")]
    pub reported_often: bool,
    /// The code of Keyward's refusal. An entry also has that of one that came after the check.
    #[prost(string, tag = "21")]
    pub refusal: String,
    #[prost(message, optional, boxed, tag = "22")]
    pub meter: Option<Box<MeterContext>>,
    /// Credits that the admin token gave pay for its billable units.
    #[prost(bool, tag = "23")]
    pub prepaid: bool,
}

/// Before a site's id, it names that site as a credential.
pub const SITE_CREDENTIAL: &str = "site:";
/// Before a site's id, it names the rollup of the requests that keys made for that site.
pub const KEYS_AT_SITE: &str = "keys-at:";

impl UsageContext {
    /// `None` for a site's id.
    pub fn key_id(&self) -> Option<&str> {
        if self.credential.starts_with(SITE_CREDENTIAL) {
            return None;
        }
        Some(&self.credential)
    }

    pub fn to_text(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.encode_to_vec())
    }

    /// Returns `None` for text that is not a usage context.
    pub fn from_text(text: &[u8]) -> Option<Self> {
        let Ok(bytes) = URL_SAFE_NO_PAD.decode(text) else {
            tracing::debug!("skipped a usage context that is not base64");
            return None;
        };
        let context = Self::decode(&bytes[..])
            .inspect_err(|error| tracing::debug!(%error, "skipped an undecodable usage context"))
            .ok()?;
        if context.credential.is_empty() {
            tracing::debug!("skipped a usage context without a credential");
            return None;
        }
        Some(context)
    }
}

/// A request's usage context, and what Envoy saw of it.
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
    /// The upstream answered with an idempotent replay, which is not billed.
    #[prost(bool, tag = "9")]
    pub replayed: bool,
    /// A report on a live stream that has not ended.
    #[prost(bool, tag = "10")]
    pub open: bool,
    #[prost(uint64, tag = "11")]
    pub elapsed_ms: u64,
    /// Set once a request with a meter has ended.
    #[prost(message, optional, tag = "12")]
    pub metered: Option<Metered>,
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
    pub fn erase_personal_data(&mut self) {
        self.context.ip.clear();
        self.path.clear();
        self.user_agent.clear();
    }

    pub fn succeeded(&self) -> bool {
        matches!(self.status, 101 | 200..400)
    }

    pub fn bucket(&self) -> Bucket {
        if self.context.live {
            Bucket::LiveConnect
        } else if self.context.external_key {
            Bucket::SubscriberRead
        } else if self.context.write {
            Bucket::TenantWrite
        } else {
            Bucket::TenantRead
        }
    }

    pub fn outcome(&self) -> BillingOutcome {
        if self.replayed {
            return BillingOutcome::IdempotentReplay;
        }
        if self.succeeded() {
            return BillingOutcome::Accepted;
        }
        match self.status {
            429 => BillingOutcome::Denied,
            400 => BillingOutcome::Malformed,
            _ => BillingOutcome::Rejected,
        }
    }

    /// For a live stream, this is its connection alone. See [`Self::minutes`] for the rest.
    pub fn billable_units(&self) -> u64 {
        match self.outcome() {
            BillingOutcome::Accepted if self.context.live => 1,
            BillingOutcome::Accepted => self.context.cost,
            _ => 0,
        }
    }

    pub fn meter_name(&self) -> Option<&str> {
        self.context.meter.as_ref().map(|meter| meter.name.as_str())
    }

    /// The minutes that a live stream has started.
    pub fn minutes(&self) -> u64 {
        if !self.context.live || self.outcome() != BillingOutcome::Accepted {
            return 0;
        }
        self.elapsed_ms
            .div_ceil(MINUTE as u64)
            .clamp(1, MAX_STREAM_MINUTES)
    }
}

/// The gateway's own count of one credential's requests within one day, with which Envoy's entries
/// are compared.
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
    /// How many of the requests should get an entry.
    #[prost(uint64, tag = "5")]
    pub expected: u64,
    /// Without one, it goes by its batch's.
    #[prost(message, optional, tag = "6")]
    pub dedup_id: Option<DedupId>,
}

impl RequestCount {
    /// Adds another count of the same credential and day.
    pub fn merge(&mut self, other: &Self) {
        self.first_at = self.first_at.min(other.first_at);
        self.last_at = self.last_at.max(other.last_at);
        self.expected = self.expected.saturating_add(other.expected);
    }
}

/// What is stored in one transaction. Storing it again changes nothing.
#[derive(Clone, PartialEq, Message)]
pub struct UsageBatch {
    /// For the counts that have none of their own.
    #[prost(message, required, tag = "1")]
    pub dedup_id: DedupId,
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<UsageEntry>,
    #[prost(message, repeated, tag = "3")]
    pub counts: Vec<RequestCount>,
    /// Its counts reach their workspaces at once, and their credentials later.
    #[prost(bool, tag = "4")]
    pub defers_counts: bool,
}

impl UsageBatch {
    pub fn dedup_id_of(&self, count: &RequestCount) -> DedupId {
        count.dedup_id.unwrap_or(self.dedup_id)
    }
}
