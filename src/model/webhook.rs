//! The events that webhooks tell of, and their deliveries.

use serde::Serialize;
use serde_json::Value;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::form::{choice, form};
use super::page::PageQuery;
use super::time::Timestamp;

pub const KEY_EXPIRING: &str = "key.expiring";
pub const QUOTA_THRESHOLD: &str = "quota.threshold";
pub const CREDITS_LOW: &str = "credits.low";
pub const CREDITS_EXHAUSTED: &str = "credits.exhausted";

/// Those above, and every action of the audit log.
pub const EVENT_TYPES: &[&str] = &[
    "credits.ended",
    CREDITS_EXHAUSTED,
    "credits.granted",
    CREDITS_LOW,
    "credits.removed",
    "key.created",
    "key.deleted",
    KEY_EXPIRING,
    "key.imported",
    "key.previous_secret_ended",
    "key.restored",
    "key.revoked",
    "key.rotated",
    "key.updated",
    "import.checked",
    "import.refused",
    "org.created",
    "org.deleted",
    "org.updated",
    "plan.created",
    "plan.deleted",
    "plan.updated",
    "profile.created",
    "profile.default_set",
    "profile.deleted",
    "profile.updated",
    QUOTA_THRESHOLD,
    "role.created",
    "role.deleted",
    "role.updated",
    "site.created",
    "site.deleted",
    "site.updated",
    "subscriber.created",
    "subscriber.deleted",
    "subscriber.updated",
    "usage.erased",
    "usage.retried",
    "webhook.retried",
    "workspace.created",
    "workspace.deleted",
    "workspace.updated",
];

/// Events with one id are delivered as one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct EventId(pub u128);

impl EventId {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// For an event that several replicas may notice. They must describe it alike in every release.
    pub fn of(description: &str) -> Self {
        let digest = Sha256::digest(description);
        Self(u128::from_be_bytes(std::array::from_fn(|index| {
            digest[index]
        })))
    }
}

/// It serializes as the body of its deliveries.
#[derive(Debug, Serialize)]
pub struct Event {
    #[serde(skip)]
    pub id: EventId,
    pub r#type: String,
    pub timestamp: Timestamp,
    pub data: Value,
}

choice! {
    /// `failed` was given up after three days.
    DeliveryStatus { Pending = "pending", Delivered = "delivered", Failed = "failed", }
}

/// One event on its way to one receiver.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Delivery {
    /// The `webhook-id` of each attempt.
    pub id: String,
    /// The receiver's, without its query.
    pub url: String,
    pub r#type: String,
    pub status: DeliveryStatus,
    pub attempts: u64,
    pub created_at: Timestamp,
    pub last_attempt_at: Option<Timestamp>,
    /// Why the last attempt failed.
    pub last_error: Option<String>,
    /// Null unless it is pending.
    pub next_attempt_at: Option<Timestamp>,
    /// What the receiver is sent.
    #[schema(value_type = Object)]
    pub body: Value,
}

form! {
    pub struct DeliveryQuery {
        status: DeliveryStatus,
        ..page: PageQuery,
    }
}
