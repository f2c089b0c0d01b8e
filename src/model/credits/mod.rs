//! Prepaid credits: who holds a balance, what admins ask for, and what they are shown.

mod balance;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::{ObjectBuilder, Schema, Type};

pub use self::balance::{Balance, Changes, CreditGrant, Level, Movement};
use super::form::{Field, Issues, Nullable, choice, form, text_type};
use super::meter::{MAX_QUANTITY, MeterName};
use super::names::{Checked, Description, KeyId, SubscriberId, WorkspaceId, check_single_line};
use super::page::PageQuery;
use super::time::Timestamp;

/// Whose a balance is, within a workspace.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Holder {
    Workspace,
    Subscriber(SubscriberId),
    /// By the id that the key is counted under, so that the balance survives a rotation.
    Key(KeyId),
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Workspace => f.write_str("workspace"),
            Self::Subscriber(id) => write!(f, "subscriber:{id}"),
            Self::Key(id) => write!(f, "key:{id}"),
        }
    }
}

impl FromStr for Holder {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once(':') {
            None if text == "workspace" => Ok(Self::Workspace),
            Some(("subscriber", id)) => Ok(Self::Subscriber(SubscriberId::new_unchecked(id))),
            Some(("key", id)) => Ok(Self::Key(KeyId::new_unchecked(id))),
            _ => Err("no holder of credits"),
        }
    }
}

impl From<Holder> for String {
    fn from(holder: Holder) -> Self {
        holder.to_string()
    }
}

impl TryFrom<String> for Holder {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// The kinds of holder that have a balance in a workspace. Requests look up no other kind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HolderKinds {
    pub workspace: bool,
    pub subscribers: bool,
    pub keys: bool,
}

/// Random, and never used twice, so a new balance has a new counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BalanceId(pub i64);

impl BalanceId {
    pub fn generate() -> Self {
        Self(rand::random())
    }
}

/// A balance, and whose it is.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct BalanceRecord {
    pub id: BalanceId,
    pub workspace_id: WorkspaceId,
    pub holder: Holder,
    pub meter: MeterName,
    pub balance: Balance,
}

choice! {
    /// `month` is at the workspace's billing day. Both are at midnight in UTC.
    Refill { Day = "day", Month = "month", }
}

/// A quantity that may be negative.
#[derive(Debug, Clone, Copy)]
pub struct Amount(pub i64);

impl Field for Amount {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let reason = format!("Expected a whole number from -{MAX_QUANTITY} to {MAX_QUANTITY}.");
        let Some(number) = value.as_f64() else {
            issues.add("wrong_type", reason);
            return None;
        };
        let is_valid = number.fract() == 0.0 && number.abs() <= MAX_QUANTITY as f64;
        issues.check(is_valid.then_some(Self(number as i64)).ok_or(reason))
    }

    fn schema() -> Schema {
        ObjectBuilder::new()
            .schema_type(Type::Integer)
            .minimum(Some(-(MAX_QUANTITY as i64)))
            .maximum(Some(MAX_QUANTITY))
            .into()
    }
}

text_type! {
    /// Up to 255 characters.
    IdempotencyKey, None, |text| check_single_line(text, 1, 255)
}

form! {
    /// Names a balance. Without `key_id` or `subscriber` it is the workspace's own.
    pub struct BalanceName {
        /// `requests` unless given.
        meter: MeterName,
        key_id: KeyId,
        subscriber: SubscriberId,
    }
}

form! {
    pub struct NewCredits {
        /// A negative one corrects the balance.
        amount: Amount [required],
        /// A repeat with the same fields grants nothing more, and gets the first answer.
        idempotency_key: IdempotencyKey [required],
        /// When what is left of this grant is lost. Never, unless given.
        expires_at: Nullable<Timestamp>,
        /// When this grant returns to its amount. Never, unless given.
        refill: Nullable<Refill>,
        note: Nullable<Description>,
        ..balance: BalanceName,
    }
}

form! {
    pub struct CreditsQuery {
        /// Only this meter's.
        meter: MeterName,
        /// Only this key's.
        key_id: KeyId,
        /// Only this subscriber's.
        subscriber: SubscriberId,
        ..page: PageQuery,
    }
}

/// The answer to a grant.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct GrantedCredits {
    pub id: String,
    /// `workspace`, `subscriber:<id>` or `key:<id>`.
    #[schema(value_type = String)]
    pub holder: Holder,
    pub meter: MeterName,
    pub amount: i64,
    pub expires_at: Option<Timestamp>,
    pub refill: Option<Refill>,
    pub note: Option<Description>,
    pub created_at: Timestamp,
    /// As this grant left it.
    pub balance: i64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct CreditBalance {
    /// `workspace`, `subscriber:<id>` or `key:<id>`.
    #[schema(value_type = String)]
    pub holder: Holder,
    pub meter: MeterName,
    /// Negative if requests have used more than they held. The next grant pays that first.
    pub balance: i64,
    /// The part of `balance` that requests in flight hold. Null while Redis is away.
    pub held: Option<u64>,
    /// The admin token gave it. Only that may change it, and a statement counts its use as prepaid.
    pub locked: bool,
    /// In the order in which they are spent.
    pub grants: Vec<CreditGrant>,
}

choice! {
    /// `use` is one day's. `removal` closes a balance.
    LedgerEntryType {
        Grant = "grant",
        Correction = "correction",
        Refill = "refill",
        Expiry = "expiry",
        Use = "use",
        Removal = "removal",
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub struct LedgerEntry {
    pub id: String,
    /// `workspace`, `subscriber:<id>` or `key:<id>`.
    #[schema(value_type = String)]
    pub holder: Holder,
    pub meter: MeterName,
    pub r#type: LedgerEntryType,
    /// What it adds to the balance.
    pub amount: i64,
    /// For a day's use, the start of that day.
    pub at: Timestamp,
    pub grant_id: Option<String>,
    pub note: Option<Description>,
}
