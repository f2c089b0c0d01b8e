//! Collects the named schemas of the OpenAPI document.

use utoipa::ToSchema;
use utoipa::openapi::{Components, Ref, RefOr, Schema};

#[derive(Default)]
pub struct Schemas(Vec<(String, RefOr<Schema>)>);

impl Schemas {
    /// Adds a type and those that it refers to. Returns a `$ref` to it.
    pub fn register<T: ToSchema>(&mut self) -> RefOr<Schema> {
        T::schemas(&mut self.0);
        self.0.push((T::name().into(), T::schema()));
        Ref::from_schema_name(T::name()).into()
    }

    pub fn into_components(self) -> Components {
        let mut components = Components::new();
        components.schemas.extend(self.0);
        components
    }
}
