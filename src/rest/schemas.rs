//! Collects the named schemas of the OpenAPI document.

use utoipa::ToSchema;
use utoipa::openapi::{Components, Ref, RefOr, Schema};

#[derive(Default)]
pub struct Schemas(Components);

impl Schemas {
    /// Adds a type and those that it refers to. Returns a `$ref` to it.
    pub fn register<T: ToSchema>(&mut self) -> RefOr<Schema> {
        let mut schemas = Vec::new();
        T::schemas(&mut schemas);
        schemas.push((T::name().into(), T::schema()));
        self.0.schemas.extend(schemas);
        Ref::from_schema_name(T::name()).into()
    }

    pub fn into_components(self) -> Components {
        self.0
    }
}
