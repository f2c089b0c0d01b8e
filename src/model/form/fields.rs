//! [`Field`] for scalars and containers.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde_json::Value;
use utoipa::openapi::schema::{AdditionalProperties, AnyOfBuilder};
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, Schema, Type};

use super::{Field, Issues};

pub fn text_schema() -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String)
}

/// An object that refuses fields it does not name.
pub fn object_schema() -> ObjectBuilder {
    ObjectBuilder::new().additional_properties(Some(AdditionalProperties::FreeForm(false)))
}

/// Sets the description from a doc comment, unless that is empty.
pub fn with_description(mut schema: Schema, doc: &str) -> Schema {
    let description = match &mut schema {
        Schema::Object(object) => &mut object.description,
        Schema::Array(array) => &mut array.description,
        Schema::AnyOf(any) => &mut any.description,
        _ => return schema,
    };
    if !doc.is_empty() {
        *description = Some(doc.trim().to_owned());
    }
    schema
}

/// Records a `wrong_type` if the value is `None`.
fn require_type<T>(value: Option<T>, issues: &mut Issues, reason: &str) -> Option<T> {
    if value.is_none() {
        issues.add("wrong_type", reason);
    }
    value
}

impl Field for String {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let reason = match value {
            Value::Number(_) | Value::Bool(_) => "Expected a string. Put the value in quotes.",
            _ => "Expected a string.",
        };
        require_type(value.as_str().map(str::to_owned), issues, reason)
    }

    fn schema() -> Schema {
        text_schema().into()
    }
}

impl Field for bool {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        require_type(value.as_bool(), issues, "Expected true or false.")
    }

    fn schema() -> Schema {
        ObjectBuilder::new().schema_type(Type::Boolean).into()
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Debug, Clone, Copy)]
pub struct Int<const MIN: u64, const MAX: u64>(pub u64);

impl<const MIN: u64, const MAX: u64> Field for Int<MIN, MAX> {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let reason = || format!("Expected a whole number from {MIN} to {MAX}.");
        // JSON does not tell 5 from 5.0, and every bound in use is exact as a float.
        let Some(number) = value.as_f64() else {
            issues.add("wrong_type", reason());
            return None;
        };
        if number.fract() != 0.0 || !(MIN as f64..=MAX as f64).contains(&number) {
            issues.add("invalid", reason());
            return None;
        }
        Some(Self(number as u64))
    }

    fn schema() -> Schema {
        ObjectBuilder::new()
            .schema_type(Type::Integer)
            .minimum(Some(MIN))
            .maximum(Some(MAX))
            .into()
    }
}

impl<T: Field> Field for Vec<T> {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let items = require_type(value.as_array(), issues, "Expected a list.")?;
        let read = |(index, item)| issues.at_index(index, |issues| T::read(item, issues));
        // Collected in two steps, so that a bad item does not hide the issues of those after it.
        let items: Vec<Option<T>> = items.iter().enumerate().map(read).collect();
        items.into_iter().collect()
    }

    fn schema() -> Schema {
        ArrayBuilder::new()
            .items(utoipa::openapi::RefOr::T(T::schema()))
            .build()
            .into()
    }
}

impl<K: FromStr<Err = String> + Ord, V: Field> Field for BTreeMap<K, V> {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let object = require_type(
            value.as_object(),
            issues,
            "Expected an object of names and values.",
        )?;
        let read = |(name, value): (&String, &Value)| {
            let shown: String = name.chars().take(64).collect();
            issues.within(&shown, |issues| {
                let name = issues.check(name.parse::<K>());
                let value = V::read(value, issues);
                name.zip(value)
            })
        };
        // Collected in two steps, as a list is.
        let entries: Vec<Option<(K, V)>> = object.iter().map(read).collect();
        entries.into_iter().collect()
    }

    fn schema() -> Schema {
        ObjectBuilder::new()
            .additional_properties(Some(V::schema()))
            .into()
    }
}

/// A list or a map of at most `MAX` entries.
pub struct Capped<C, const MAX: usize>(pub C);

impl<C: Field, const MAX: usize> Field for Capped<C, MAX> {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let len = match value {
            Value::Array(items) => items.len(),
            Value::Object(fields) => fields.len(),
            _ => 0,
        };
        if len > MAX {
            issues.add("invalid", format!("At most {MAX} entries are allowed."));
            return None;
        }
        C::read(value, issues).map(Self)
    }

    fn schema() -> Schema {
        let mut schema = C::schema();
        match &mut schema {
            Schema::Array(array) => array.max_items = Some(MAX),
            Schema::Object(object) => object.max_properties = Some(MAX),
            _ => {}
        }
        schema
    }
}

/// A list that is not empty, whose brackets may be left out around a single entry.
pub struct OneOrMany<T>(pub Vec<T>);

impl<T: Field> Field for OneOrMany<T> {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        match value {
            Value::Array(items) if items.is_empty() => {
                issues.check(Err("Give at least one, or leave the field out."))
            }
            Value::Array(_) => Vec::read(value, issues).map(Self),
            _ => T::read(value, issues).map(|one| Self(vec![one])),
        }
    }

    fn schema() -> Schema {
        AnyOfBuilder::new()
            .item(T::schema())
            .item(Vec::<T>::schema())
            .build()
            .into()
    }
}
