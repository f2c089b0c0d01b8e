//! Flattens a JSON Schema into what a reader needs: a type in words, its bounds and its fields.

use serde_json::Value;

use crate::rest::json::{entries, items, plain, text};

/// A schema that contains itself is followed this far.
const MAX_DEPTH: usize = 16;

#[derive(Default)]
pub struct Shape {
    /// The alternatives, such as `string` and `list of strings`.
    pub types: Vec<String>,
    pub is_nullable: bool,
    pub description: &'static str,
    /// The only values that it, or each of its items, may have.
    pub values: Vec<String>,
    /// Such as `at most 500`. A backticked part is code.
    pub bounds: Vec<String>,
    /// Its own, or those of each of its items.
    pub fields: Vec<Field>,
}

pub struct Field {
    pub name: &'static str,
    pub is_required: bool,
    pub shape: Shape,
}

impl Field {
    pub fn of_parameter(parameter: &'static Value, schemas: &'static Value) -> Self {
        let mut shape = Shape::new(&parameter["schema"], schemas);
        if let Some(description) = parameter["description"].as_str() {
            shape.description = description;
        }
        Self {
            name: text(&parameter["name"]),
            is_required: parameter["required"] == true,
            shape,
        }
    }
}

impl Shape {
    /// `schemas` are the named ones, to which a `$ref` leads.
    pub fn new(schema: &'static Value, schemas: &'static Value) -> Self {
        Self::at_depth(schema, schemas, 0)
    }

    fn at_depth(schema: &'static Value, schemas: &'static Value, depth: usize) -> Self {
        let mut shape = Self::default();
        shape.add(schema, schemas, depth);
        shape
    }

    pub fn type_in_words(&self) -> String {
        let mut words = self.types.join(" or ");
        if words.is_empty() {
            words.push_str("any");
        }
        if self.is_nullable {
            words.push_str(" or null");
        }
        words
    }

    /// Adds what the schema says, with all that it refers to or is composed of. The outermost
    /// description is the most specific, so the first one stays.
    fn add(&mut self, schema: &'static Value, schemas: &'static Value, depth: usize) {
        if depth > MAX_DEPTH {
            return;
        }
        if self.description.is_empty() {
            self.description = text(&schema["description"]);
        }
        if let Some(name) = text(&schema["$ref"]).strip_prefix("#/components/schemas/") {
            self.add(&schemas[name], schemas, depth + 1);
        }
        for keyword in ["allOf", "anyOf", "oneOf"] {
            for part in items(&schema[keyword]) {
                self.add(part, schemas, depth + 1);
            }
        }
        self.values.extend(items(&schema["enum"]).iter().map(plain));
        self.bounds.extend(bounds_of(schema));

        let required = items(&schema["required"]);
        for (name, property) in entries(&schema["properties"]) {
            self.fields.push(Field {
                name,
                is_required: required.iter().any(|other| other == name),
                shape: Self::at_depth(property, schemas, depth + 1),
            });
        }
        let types = match &schema["type"] {
            Value::Array(several) => several.as_slice(),
            one => std::slice::from_ref(one),
        };
        let inner = |keyword: &str| Self::at_depth(&schema[keyword], schemas, depth + 1);
        for name in types.iter().filter_map(Value::as_str) {
            match name {
                "null" => self.is_nullable = true,
                "array" => self.add_collection("list", inner("items")),
                "object" if schema["additionalProperties"].is_object() => {
                    self.add_collection("map", inner("additionalProperties"));
                }
                "string" if schema["format"] == "date-time" => self.add_type("timestamp".into()),
                _ => self.add_type(name.into()),
            }
        }
    }

    fn add_collection(&mut self, kind: &str, item: Self) {
        // The first word takes the plural, as in `map of lists of strings`.
        let plural = |name: &String| match name.split_once(' ') {
            Some((first, rest)) => format!("{first}s {rest}"),
            None => format!("{name}s"),
        };
        let plurals: Vec<String> = item.types.iter().map(plural).collect();
        if plurals.is_empty() {
            self.add_type(kind.into());
        } else {
            self.add_type(format!("{kind} of {}", plurals.join(" or ")));
        }
        if self.description.is_empty() {
            self.description = item.description;
        }
        self.values.extend(item.values);
        self.fields.extend(item.fields);
    }

    fn add_type(&mut self, name: String) {
        if !self.types.contains(&name) {
            self.types.push(name);
        }
    }
}

fn bounds_of(schema: &Value) -> Vec<String> {
    let mut bounds = Vec::new();
    match (schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
        (Some(least), Some(most)) => bounds.push(format!("from {least} to {most}")),
        (Some(least), None) if least != 0.0 => bounds.push(format!("at least {least}")),
        (None, Some(most)) => bounds.push(format!("at most {most}")),
        _ => {}
    }
    for (keyword, unit) in [
        ("maxLength", "characters"),
        ("maxItems", "items"),
        ("maxProperties", "entries"),
    ] {
        if let Some(most) = schema.get(keyword) {
            bounds.push(format!("up to {most} {unit}"));
        }
    }
    if let Some(pattern) = schema["pattern"].as_str() {
        bounds.push(format!("matches `{pattern}`"));
    }
    bounds
}
