//! How the model's types go into and come out of the four column types that both databases share.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::Row as _;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{Decode, Postgres, Sqlite, Type};

use super::{Result, StoreError};
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::key::KeyType;
use crate::model::names::{
    Checked, Description, KeyId, KeyName, KeyPrefix, Name, PlanName, RoleName, SiteId, Slug,
    SubscriberId, WorkspaceId,
};
use crate::model::profile::{ProfileId, ProfileKind};
use crate::model::secret::KeyDigest;
use crate::model::tenant::SubscriberStatus;
use crate::model::time::Timestamp;

/// A null has a type too, because PostgreSQL insists.
#[derive(Debug, Clone)]
pub enum Arg {
    Int(Option<i64>),
    Bool(Option<bool>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
}

pub trait Bind {
    const NULL: Arg;
    fn arg(&self) -> Arg;
}

/// An array of [`Arg`]s: one row to insert.
macro_rules! row {
    ($($value:expr),* $(,)?) => { [$($crate::store::values::Bind::arg(&$value)),*] };
}
pub(super) use row;

pub enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Row {
    pub fn get<T: FromColumn>(&self, name: &'static str) -> Result<T> {
        T::read(self, name)?.ok_or(StoreError::Unreadable(name))
    }

    pub fn json<T: DeserializeOwned>(&self, name: &'static str) -> Result<T> {
        serde_json::from_str(&self.get::<String>(name)?).map_err(|_| StoreError::Unreadable(name))
    }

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

pub trait FromColumn: Sized {
    /// `None` is a null.
    fn read(row: &Row, name: &'static str) -> Result<Option<Self>>;
}

pub fn json(document: &impl Serialize) -> String {
    // Only a map with keys that are not text can fail, and the model has none.
    serde_json::to_string(document).unwrap_or_default()
}

impl<T: Bind + ?Sized> Bind for &T {
    const NULL: Arg = T::NULL;

    fn arg(&self) -> Arg {
        T::arg(self)
    }
}

impl<T: Bind> Bind for Option<T> {
    const NULL: Arg = T::NULL;

    fn arg(&self) -> Arg {
        self.as_ref().map_or(T::NULL, T::arg)
    }
}

impl<T: FromColumn> FromColumn for Option<T> {
    fn read(row: &Row, name: &'static str) -> Result<Option<Self>> {
        T::read(row, name).map(Some)
    }
}

impl Bind for str {
    const NULL: Arg = Arg::Text(None);

    fn arg(&self) -> Arg {
        Arg::Text(Some(self.into()))
    }
}

/// Stores each type as `$raw`. `$read` gives `None` for a value that the type cannot hold.
macro_rules! stored_as {
    ($variant:ident($raw:ty): $($ty:ty),+ => $write:expr, $read:expr) => {$(
        impl Bind for $ty {
            const NULL: Arg = Arg::$variant(None);

            fn arg(&self) -> Arg {
                let write: fn(&Self) -> $raw = $write;
                Arg::$variant(Some(write(self)))
            }
        }

        impl FromColumn for $ty {
            fn read(row: &Row, name: &'static str) -> Result<Option<Self>> {
                let read: fn($raw) -> Option<Self> = $read;
                row.raw(name)?.map(|raw| read(raw).ok_or(StoreError::Unreadable(name))).transpose()
            }
        }
    )+};
}

stored_as!(Bool(bool): bool => |flag| *flag, Some);
stored_as!(Int(i64): i64 => |number| *number, Some);
stored_as!(Int(i64): u64 => |number| i64::try_from(*number).unwrap_or(i64::MAX), |number| number.try_into().ok());
stored_as!(Int(i64): Timestamp, WorkspaceId => |wrapped| wrapped.0, |number| Some(Self(number)));
stored_as!(Text(String): String => Clone::clone, Some);
stored_as!(Text(String): KeyType, SubscriberStatus, Bucket, BillingOutcome, ProfileKind => |word| word.as_str().into(), |word| word.parse().ok());
stored_as!(
    Text(String): Description, ProfileId, KeyId, KeyName, KeyPrefix, Name, PlanName, RoleName, SiteId, Slug, SubscriberId
    => |name| String::from(&**name), |text| Some(Self::trusted(&text))
);
stored_as!(Bytes(Vec<u8>): Vec<u8> => Clone::clone, Some);
stored_as!(Bytes(Vec<u8>): KeyDigest => |digest| digest.0.to_vec(), |bytes| bytes.try_into().ok().map(Self));
stored_as!(Bytes(Vec<u8>): u128 => |number| number.to_be_bytes().to_vec(), |bytes| bytes.try_into().ok().map(Self::from_be_bytes));
