//! How the model's types go into and come out of the four column types that both databases share.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::Row as _;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{Decode, Postgres, Sqlite, Type};

use super::{Result, StoreError};
use crate::model::credits::{BalanceId, Holder, LedgerEntryType};
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::key::KeyType;
use crate::model::meter::MeterName;
use crate::model::names::{
    Checked, Description, KeyId, KeyName, KeyPrefix, Name, PlanName, RoleName, SiteId, Slug,
    SubscriberId, WorkspaceId,
};
use crate::model::profile::{ProfileId, ProfileKind};
use crate::model::secret::KeyDigest;
use crate::model::tenant::{SubscriberStatus, WorkspaceStatus};
use crate::model::time::Timestamp;
use crate::model::webhook::DeliveryStatus;

/// A value for a placeholder. A null has a type too, because PostgreSQL requires one.
#[derive(Debug, Clone)]
pub enum Arg {
    Int(Option<i64>),
    Bool(Option<bool>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
}

/// A type that can be bound to a placeholder.
pub trait Bind {
    const NULL: Arg;

    fn to_arg(&self) -> Arg;
}

/// One row of a result. Columns are read by name.
pub enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Row {
    /// A null is an error, unless `T` is an `Option`.
    pub fn get<T: FromColumn>(&self, name: &'static str) -> Result<T> {
        T::read(self, name)?.ok_or(StoreError::Unreadable(name))
    }

    pub fn json<T: DeserializeOwned>(&self, name: &'static str) -> Result<T> {
        let text: String = self.get(name)?;
        serde_json::from_str(&text).map_err(|error| {
            // The error's own text may quote the document.
            tracing::debug!(
                column = name,
                category = ?error.classify(),
                offset = error.column(),
                "stored JSON could not be decoded"
            );
            StoreError::Unreadable(name)
        })
    }

    /// Reads a column as sqlx decodes it. `None` is a null.
    pub fn raw<T>(&self, name: &str) -> Result<Option<T>>
    where
        T: for<'r> Decode<'r, Sqlite>
            + Type<Sqlite>
            + for<'r> Decode<'r, Postgres>
            + Type<Postgres>,
    {
        Ok(match self {
            Self::Sqlite(row) => row.try_get(name)?,
            Self::Postgres(row) => row.try_get(name)?,
        })
    }
}

/// A type that can be read from a column.
pub trait FromColumn: Sized {
    /// `None` is a null.
    fn read(row: &Row, name: &'static str) -> Result<Option<Self>>;
}

pub fn to_json(document: &impl Serialize) -> String {
    // Only a map with keys that are not text can fail, and the model has none.
    serde_json::to_string(document).unwrap_or_else(|error| {
        tracing::debug!(%error, "a document could not be encoded as JSON");
        String::new()
    })
}

impl<T: Bind + ?Sized> Bind for &T {
    const NULL: Arg = T::NULL;

    fn to_arg(&self) -> Arg {
        T::to_arg(self)
    }
}

impl<T: Bind> Bind for Option<T> {
    const NULL: Arg = T::NULL;

    fn to_arg(&self) -> Arg {
        self.as_ref().map_or(T::NULL, T::to_arg)
    }
}

impl<T: FromColumn> FromColumn for Option<T> {
    fn read(row: &Row, name: &'static str) -> Result<Option<Self>> {
        T::read(row, name).map(Some)
    }
}

impl Bind for str {
    const NULL: Arg = Arg::Text(None);

    fn to_arg(&self) -> Arg {
        Arg::Text(Some(self.into()))
    }
}

/// Implements [`Bind`] and [`FromColumn`] for types that are stored as one kind of [`Arg`]. `read`
/// gives `None` for a stored value that the type cannot hold.
macro_rules! stored_as {
    ($variant:ident($raw:ty) for $($ty:ty),+; write: $write:expr, read: $read:expr,) => {$(
        impl Bind for $ty {
            const NULL: Arg = Arg::$variant(None);

            fn to_arg(&self) -> Arg {
                let write: fn(&Self) -> $raw = $write;
                Arg::$variant(Some(write(self)))
            }
        }

        impl FromColumn for $ty {
            fn read(row: &Row, name: &'static str) -> Result<Option<Self>> {
                let read: fn($raw) -> Option<Self> = $read;
                match row.raw(name)? {
                    Some(raw) => read(raw).map(Some).ok_or(StoreError::Unreadable(name)),
                    None => Ok(None),
                }
            }
        }
    )+};
}

stored_as! {
    Bool(bool) for bool;
    write: |flag| *flag,
    read: Some,
}

stored_as! {
    Int(i64) for i64;
    write: |number| *number,
    read: Some,
}

stored_as! {
    Int(i64) for u64;
    write: |number| i64::try_from(*number).unwrap_or(i64::MAX),
    read: |number| number.try_into().ok(),
}

stored_as! {
    Int(i64) for Timestamp, WorkspaceId, BalanceId;
    write: |wrapped| wrapped.0,
    read: |number| Some(Self(number)),
}

stored_as! {
    Text(String) for String;
    write: Clone::clone,
    read: Some,
}

stored_as! {
    Text(String) for KeyType, SubscriberStatus, Bucket, BillingOutcome, ProfileKind,
        DeliveryStatus, LedgerEntryType, WorkspaceStatus;
    write: |word| word.as_str().into(),
    read: |word| word.parse().ok(),
}

stored_as! {
    Text(String) for Description, ProfileId, KeyId, KeyName, KeyPrefix, MeterName, Name, PlanName,
        RoleName, SiteId, Slug, SubscriberId;
    write: |name| String::from(&**name),
    read: |text| Some(Self::new_unchecked(&text)),
}

stored_as! {
    Text(String) for Holder;
    write: ToString::to_string,
    read: |text| text.parse().ok(),
}

stored_as! {
    Bytes(Vec<u8>) for Vec<u8>;
    write: Clone::clone,
    read: Some,
}

stored_as! {
    Bytes(Vec<u8>) for KeyDigest;
    write: |digest| digest.0.to_vec(),
    read: |bytes| bytes.try_into().ok().map(Self),
}

stored_as! {
    Bytes(Vec<u8>) for u128;
    write: |number| number.to_be_bytes().to_vec(),
    read: |bytes| bytes.try_into().ok().map(Self::from_be_bytes),
}
