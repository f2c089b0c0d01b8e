//! The OpenAPI document, arranged for reading: its operations, by resource.

use serde_json::Value;

use super::shape::{Field, Shape};
use crate::rest::json::{entries, items, text};

pub const SCHEMA_PAGE_PREFIX: &str = "schema-";
/// The order of operations on one path.
const METHODS: [&str; 5] = ["get", "post", "put", "patch", "delete"];

pub struct ApiReference {
    pub schemas: &'static Value,
    pub resources: Vec<ApiResource>,
}

/// One of the document's tags.
pub struct ApiResource {
    pub name: &'static str,
    pub description: &'static str,
    pub operations: Vec<Operation>,
}

pub struct Operation {
    pub id: &'static str,
    pub summary: &'static str,
    pub method: &'static str,
    pub path: &'static str,
    pub spec: &'static Value,
    pub path_parameters: Vec<Field>,
    pub query_parameters: Vec<Field>,
    pub body: Option<Shape>,
    /// The status of an ordinary success.
    pub status: &'static str,
    /// `None` if the response has no body.
    pub response: Option<Shape>,
}

impl ApiReference {
    pub fn new(document: &'static Value) -> Self {
        let schemas = &document["components"]["schemas"];
        let mut resources = Vec::new();
        for tag in items(&document["tags"]) {
            let mut operations = Vec::new();
            for (path, methods) in entries(&document["paths"]) {
                for (method, spec) in entries(methods) {
                    if spec["tags"][0] == tag["name"] {
                        operations.push(Operation::new(path, method, spec, schemas));
                    }
                }
            }
            let collection = format!("/{}", text(&tag["name"]).to_lowercase());
            operations.sort_by_key(|operation| operation.position(&collection));
            resources.push(ApiResource {
                name: text(&tag["name"]),
                description: text(&tag["description"]),
                operations,
            });
        }
        Self { schemas, resources }
    }

    pub fn operations(&self) -> impl Iterator<Item = (&ApiResource, &Operation)> {
        self.resources.iter().flat_map(|resource| {
            let operations = resource.operations.iter();
            operations.map(move |operation| (resource, operation))
        })
    }
}

impl Operation {
    fn new(
        path: &'static str,
        method: &'static str,
        spec: &'static Value,
        schemas: &'static Value,
    ) -> Self {
        let parameters = |place: &str| -> Vec<Field> {
            items(&spec["parameters"])
                .iter()
                .filter(|parameter| parameter["in"] == place)
                .map(|parameter| Field::of_parameter(parameter, schemas))
                .collect()
        };
        let shape_of = |message: &'static Value| {
            let schema = message["content"]["application/json"].get("schema")?;
            Some(Shape::new(schema, schemas))
        };
        // Beside a 201, a 200 is the answer to a repeat.
        let statuses = entries(&spec["responses"]).map(|(status, _)| status.as_str());
        let status = statuses.filter(|status| status.starts_with('2')).max();
        let status = status.unwrap_or_default();
        Self {
            id: text(&spec["operationId"]),
            summary: text(&spec["summary"]),
            method,
            path,
            spec,
            path_parameters: parameters("path"),
            query_parameters: parameters("query"),
            body: shape_of(&spec["requestBody"]),
            status,
            response: shape_of(&spec["responses"][status]),
        }
    }

    /// The resource's own paths come first, and of those a workspace's. A collection precedes its
    /// items, and those their actions.
    fn position(&self, collection: &str) -> (bool, bool, String, Option<usize>) {
        (
            !self.path.contains(collection),
            !self.path.starts_with("/v1/workspaces"),
            // A space sorts before any name, so `keys/{id}` comes before `keys/import`.
            self.path.replace('{', " "),
            METHODS.iter().position(|method| *method == self.method),
        )
    }
}
