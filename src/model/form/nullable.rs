//! Fields that accept `null`, and how a PATCH applies what it was given.

use serde_json::Value;
use utoipa::openapi::schema::AnyOfBuilder;
use utoipa::openapi::{ObjectBuilder, Schema, Type};

use super::{Field, Issues};

/// What was given for a field that accepts `null`. In a PATCH, `null` clears the field, while
/// leaving it out keeps it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Nullable<T> {
    Null,
    Value(T),
}

impl<T> Nullable<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Nullable<U> {
        match self {
            Self::Null => Nullable::Null,
            Self::Value(value) => Nullable::Value(convert(value)),
        }
    }

    pub fn into_option(self) -> Option<T> {
        match self {
            Self::Null => None,
            Self::Value(value) => Some(value),
        }
    }
}

/// Reads a form's nullable field where `null` and leaving it out mean the same.
pub trait NonNull<T> {
    fn non_null(self) -> Option<T>;
    fn as_non_null(&self) -> Option<&T>;
}

impl<T> NonNull<T> for Option<Nullable<T>> {
    fn non_null(self) -> Option<T> {
        self?.into_option()
    }

    fn as_non_null(&self) -> Option<&T> {
        match self.as_ref()? {
            Nullable::Null => None,
            Nullable::Value(value) => Some(value),
        }
    }
}

/// Replaces a field if the request named it.
pub fn set_if_given<T>(field: &mut T, given: Option<T>) {
    if let Some(value) = given {
        *field = value;
    }
}

/// As [`set_if_given`], and clears the field if the request set it to `null`.
pub fn set_or_clear<T>(field: &mut Option<T>, given: Option<Nullable<T>>) {
    set_if_given(field, given.map(Nullable::into_option));
}

impl<T: Field> Field for Nullable<T> {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        if value.is_null() {
            return Some(Self::Null);
        }
        T::read(value, issues).map(Self::Value)
    }

    fn schema() -> Schema {
        AnyOfBuilder::new()
            .item(T::schema())
            .item(ObjectBuilder::new().schema_type(Type::Null))
            .build()
            .into()
    }
}
