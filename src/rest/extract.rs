//! The inputs that a handler can take: nothing, a JSON body, a query string, or both.

use axum::extract::Request;
use axum::http::Uri;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use utoipa::openapi::path::{OperationBuilder, ParameterBuilder, ParameterIn};
use utoipa::openapi::request_body::{RequestBody, RequestBodyBuilder};
use utoipa::openapi::schema::SchemaType;
use utoipa::openapi::{Content, RefOr, Required, Schema, Type};

use super::body::{parse_json, read_body};
use super::schemas::Schemas;
use crate::manage::Result;
use crate::model::form::{Field, Input};

/// A handler's input.
pub trait Extract: Sized + Send + 'static {
    /// Fails only if the body cannot be received. Bad JSON and bad fields become issues of the
    /// [`Input`], which the operation reports with its own once it has checked the actor's access.
    fn extract(request: Request) -> impl Future<Output = Result<Self>> + Send;

    /// Adds the input to an operation of the OpenAPI document.
    fn describe(operation: OperationBuilder, schemas: &mut Schemas) -> OperationBuilder;
}

impl Extract for () {
    async fn extract(_: Request) -> Result<Self> {
        Ok(())
    }

    fn describe(operation: OperationBuilder, _: &mut Schemas) -> OperationBuilder {
        operation
    }
}

pub struct JsonBody<T>(pub Input<T>);

impl<T: Field + ToSchema + Default + Send + 'static> Extract for JsonBody<T> {
    async fn extract(request: Request) -> Result<Self> {
        let body = read_body(request).await?;
        Ok(Self(parse_body(&body)))
    }

    fn describe(operation: OperationBuilder, schemas: &mut Schemas) -> OperationBuilder {
        operation.request_body(Some(describe_body::<T>(Required::True, schemas)))
    }
}

/// An empty body stands for `{}`.
pub struct OptionalJsonBody<T>(pub Input<T>);

impl<T: Field + ToSchema + Default + Send + 'static> Extract for OptionalJsonBody<T> {
    async fn extract(request: Request) -> Result<Self> {
        let body = read_body(request).await?;
        let json: &[u8] = if body.is_empty() { b"{}" } else { &body };
        Ok(Self(parse_body(json)))
    }

    fn describe(operation: OperationBuilder, schemas: &mut Schemas) -> OperationBuilder {
        operation.request_body(Some(describe_body::<T>(Required::False, schemas)))
    }
}

/// The query string, read as a form.
pub struct QueryString<T>(pub Input<T>);

impl<T: Field + Default + Send + 'static> Extract for QueryString<T> {
    async fn extract(request: Request) -> Result<Self> {
        Ok(Self(parse_query(request.uri())))
    }

    fn describe(mut operation: OperationBuilder, _: &mut Schemas) -> OperationBuilder {
        for (name, schema) in properties::<T>() {
            let parameter = ParameterBuilder::new()
                .name(name)
                .parameter_in(ParameterIn::Query)
                .schema(Some(schema));
            operation = operation.parameter(parameter);
        }
        operation
    }
}

pub struct QueryAndBody<Q, B>(pub Input<Q>, pub Input<B>);

impl<Q, B> Extract for QueryAndBody<Q, B>
where
    Q: Field + Default + Send + 'static,
    B: Field + ToSchema + Default + Send + 'static,
{
    async fn extract(request: Request) -> Result<Self> {
        let query = parse_query(request.uri());
        let JsonBody(body) = JsonBody::extract(request).await?;
        Ok(Self(query, body))
    }

    fn describe(operation: OperationBuilder, schemas: &mut Schemas) -> OperationBuilder {
        let operation = QueryString::<Q>::describe(operation, schemas);
        JsonBody::<B>::describe(operation, schemas)
    }
}

fn parse_body<T: Field + Default>(body: &[u8]) -> Input<T> {
    match parse_json(body) {
        Ok(value) => Input::read(&value),
        Err(error) => Input::unreadable(error.to_string()),
    }
}

fn describe_body<T: ToSchema>(required: Required, schemas: &mut Schemas) -> RequestBody {
    let content = Content::new(Some(schemas.register::<T>()));
    RequestBodyBuilder::new()
        .required(Some(required))
        .content("application/json", content)
        .build()
}

/// A query's values are all text, and forms read JSON. So a value is parsed as JSON unless its
/// field is a string. One that does not parse stays text, for the form to accept or report.
fn parse_query<T: Field + Default>(uri: &Uri) -> Input<T> {
    let properties = properties::<T>();
    let query = uri.query().unwrap_or_default();
    let mut fields = Map::new();
    for (name, text) in url::form_urlencoded::parse(query.as_bytes()) {
        let value = if fields.contains_key(&*name) {
            // A repeated parameter becomes a list, which no field takes.
            Value::Array(Vec::new())
        } else if is_string_field(&properties, &name) {
            Value::from(text)
        } else {
            serde_json::from_str(&text).unwrap_or_else(|_| Value::from(text))
        };
        fields.insert(name.into_owned(), value);
    }
    Input::read(&fields.into())
}

fn properties<T: Field>() -> Vec<(String, RefOr<Schema>)> {
    match T::schema() {
        Schema::Object(object) => object.properties.into_iter().collect(),
        _ => Vec::new(),
    }
}

fn is_string_field(properties: &[(String, RefOr<Schema>)], name: &str) -> bool {
    match properties.iter().find(|(field, _)| field == name) {
        Some((_, RefOr::T(Schema::Object(object)))) => {
            object.schema_type == SchemaType::Type(Type::String)
        }
        _ => false,
    }
}
