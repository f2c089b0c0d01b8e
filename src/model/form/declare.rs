//! The three macros that declare what an input may hold.
//!
//! The doc comments inside them are published, as descriptions in the OpenAPI document and the
//! config schema. A type's name is published too, where the REST API refers to the type.

/// Declares an object whose fields are each `Some` if they were given and good.
///
/// ```text
/// form! {
///     pub struct SiteEdit {
///         name: Name [required],
///         /// Null for none.
///         plan: Nullable<PlanName>,
///         ..page: PageQuery,
///     }
///     immutable ["id"]
/// }
/// ```
///
/// - `name` becomes `pub name: Option<Name>`. `[required]` makes its absence an issue.
/// - `plan` accepts `null`. So a PATCH can tell "leave it", which is `None`, from "clear it", which
///   is `Some(Nullable::Null)`.
/// - `..page` reads another form's fields from the same object.
/// - The fields after `immutable` are refused as unchangeable, and any others as unknown.
///
/// `form!(@schema Type)` implements utoipa's traits for a type that implements `Field` by hand.
macro_rules! form {
    (
        $(#[doc = $doc:literal])*
        $vis:vis struct $name:ident {
            $( $(#[doc = $field_doc:literal])* $field:ident: $ty:ty $([$required:ident])?, )*
            $( ..$inner:ident: $inner_ty:ty, )?
        }
        $( immutable [$($immutable:literal),*] )?
    ) => {
        $(#[doc = $doc])*
        #[derive(Default)]
        $vis struct $name {
            $( $(#[doc = $field_doc])* pub $field: Option<$ty>, )*
            $( pub $inner: $inner_ty, )?
        }

        // A form that includes this one with `..` calls these.
        impl $name {
            pub(crate) fn field_names() -> Vec<&'static str> {
                let names = [$(stringify!($field).trim_start_matches("r#")),*].into_iter();
                $( let names = names.chain(<$inner_ty>::field_names()); )?
                names.collect()
            }

            pub(crate) fn read_fields(
                object: &serde_json::Map<String, serde_json::Value>,
                issues: &mut $crate::model::form::Issues,
            ) -> Self {
                Self {
                    $( $field: {
                        let name = stringify!($field).trim_start_matches("r#");
                        issues.within(name, |issues| {
                            let value = object.get(name);
                            // `$required` is the word `required`, which is also the issue's code.
                            $( if value.is_none() {
                                issues.add(stringify!($required), "This field is required.");
                            } )?
                            <$ty as $crate::model::form::Field>::read(value?, issues)
                        })
                    }, )*
                    $( $inner: <$inner_ty>::read_fields(object, issues), )?
                }
            }

            pub(crate) fn describe_fields(
                mut object: utoipa::openapi::ObjectBuilder,
            ) -> utoipa::openapi::ObjectBuilder {
                $(
                    let name = stringify!($field).trim_start_matches("r#");
                    let schema = $crate::model::form::with_description(
                        <$ty as $crate::model::form::Field>::schema(),
                        concat!($($field_doc),*),
                    );
                    object = object.property(name, schema);
                    // Calls `ObjectBuilder::required`, so any other word does not compile.
                    $( object = object.$required(name); )?
                )*
                $( object = <$inner_ty>::describe_fields(object); )?
                object
            }
        }

        impl $crate::model::form::Field for $name {
            // Always `Some`, so that a list of forms keeps its indexes for the checks that follow.
            fn read(
                value: &serde_json::Value,
                issues: &mut $crate::model::form::Issues,
            ) -> Option<Self> {
                let Some(object) = value.as_object() else {
                    issues.add("wrong_type", "Expected an object of named fields.");
                    return Some(Self::default());
                };
                let known = Self::field_names();
                for name in object.keys().filter(|name| !known.contains(&name.as_str())) {
                    issues.unknown_field(name, &known, &[$($($immutable),*)?]);
                }
                Some(Self::read_fields(object, issues))
            }

            fn schema() -> utoipa::openapi::Schema {
                let object = Self::describe_fields($crate::model::form::object_schema());
                $crate::model::form::with_description(object.into(), concat!($($doc),*))
            }
        }

        $crate::model::form::form!(@schema $name);
    };
    (@schema $name:ty) => {
        impl utoipa::PartialSchema for $name {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                <Self as $crate::model::form::Field>::schema().into()
            }
        }

        impl utoipa::ToSchema for $name {}
    };
}

/// Declares a string that has passed a check.
///
/// ```text
/// text_type! {
///     /// Names a site.
///     SiteId, Some("^[A-Za-z0-9_-]{1,64}$"), |text| check_identifier(text, 64, "_-")
/// }
/// ```
///
/// The pattern, which may be `None`, is only published in the schema. The check decides: it returns
/// the text to keep, or the reason that the user is shown.
///
/// Deserializing does not run the check, so a stricter rule never makes stored data unreadable.
macro_rules! text_type {
    ($(#[doc = $doc:literal])* $name:ident, $pattern:expr, $check:expr) => {
        $(#[doc = $doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        #[serde(transparent)]
        pub struct $name(Box<str>);

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let check: fn(&str) -> Result<&str, String> = $check;
                check(text).map(|kept| Self(kept.into()))
            }
        }

        impl $crate::model::names::Checked for $name {
            fn new_unchecked(text: &str) -> Self {
                Self(text.into())
            }
        }

        impl std::ops::Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl std::borrow::Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.0)
            }
        }

        impl $crate::model::form::Field for $name {
            fn read(
                value: &serde_json::Value,
                issues: &mut $crate::model::form::Issues,
            ) -> Option<Self> {
                let text = <String as $crate::model::form::Field>::read(value, issues)?;
                issues.check(text.parse())
            }

            fn schema() -> utoipa::openapi::Schema {
                let schema = $crate::model::form::text_schema().pattern::<&str>($pattern);
                $crate::model::form::with_description(schema.into(), concat!($($doc),*))
            }
        }

        $crate::model::form::form!(@schema $name);
    };
}

/// Declares an enum that is written as one word out of a fixed few.
///
/// ```text
/// choice! {
///     /// How a report is written.
///     Format { Json = "json", Csv = "csv", }
/// }
/// ```
///
/// The words are what is stored and sent, so a variant can be renamed freely. The order of the
/// variants is visible, however: the first is the default, and `ALL`, `Ord`, the schema and the
/// error message all follow it.
macro_rules! choice {
    (
        $(#[doc = $doc:literal])*
        $name:ident {
            $(#[doc = $first_doc:literal])* $first:ident = $first_word:literal,
            $( $(#[doc = $variant_doc:literal])* $variant:ident = $word:literal, )*
        }
    ) => {
        $(#[doc = $doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub enum $name {
            $(#[doc = $first_doc])*
            #[default]
            #[serde(rename = $first_word)]
            $first,
            $( $(#[doc = $variant_doc])* #[serde(rename = $word)] $variant, )*
        }

        impl $name {
            pub const ALL: &'static [Self] = &[Self::$first, $(Self::$variant),*];
            const WORDS: &'static [&'static str] = &[$first_word, $($word),*];

            pub fn as_str(self) -> &'static str {
                match self {
                    Self::$first => $first_word,
                    $( Self::$variant => $word, )*
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().find(|choice| choice.as_str() == text);
                found
                    .copied()
                    .ok_or_else(|| format!("Expected one of: {}.", Self::WORDS.join(", ")))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }

        impl $crate::model::form::Field for $name {
            fn read(
                value: &serde_json::Value,
                issues: &mut $crate::model::form::Issues,
            ) -> Option<Self> {
                issues.check(value.as_str().unwrap_or_default().parse())
            }

            fn schema() -> utoipa::openapi::Schema {
                let words = Self::WORDS.iter().copied();
                let schema = $crate::model::form::text_schema().enum_values(Some(words));
                $crate::model::form::with_description(schema.into(), concat!($($doc),*))
            }
        }

        $crate::model::form::form!(@schema $name);
    };
}

pub(crate) use {choice, form, text_type};
