//! What a request brings: a credential, and a query or a body.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::http::header::CONTENT_LENGTH;
use axum::http::request::Parts;
use bytes::Bytes;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use utoipa::openapi::path::{OperationBuilder, ParameterBuilder, ParameterIn};
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa::openapi::schema::SchemaType;
use utoipa::openapi::{Content, RefOr, Required, Schema, Type};

use super::api::Schemas;
use crate::manage::{Call, Manager, Result};
use crate::model::form::{Field, Input};
use crate::model::problem::Code;
use crate::model::time::Timestamp;
use crate::policy::request;

const MAX_BODY_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 64;
const MAX_VALUES: usize = 500_000;
const BODY_DEADLINE: Duration = Duration::from_secs(15);

/// The other end of the connection.
#[derive(Debug, Clone, Copy)]
pub struct Peer(pub IpAddr);

/// As much of a request as says who sent it.
pub fn credentials_and_peer(head: &Parts) -> request::Request<'_> {
    let headers = head
        .headers
        .iter()
        .map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()))
        .collect();
    request::Request {
        headers,
        peer: head.extensions.get::<Peer>().map(|peer| peer.0),
        ..Default::default()
    }
}

pub async fn authenticate(manager: &Arc<Manager>, head: &Parts) -> Result<Call> {
    let request = credentials_and_peer(head);
    let policy = manager.gateway.policy.load_full();
    let sources = &policy.key_sources;
    let credential = sources
        .in_header(&request)
        .or_else(|| sources.in_authorization_or_bearer(&request));
    let credential = credential.ok_or_else(|| {
        Code::KeyMissing.because("Send the admin token, a JWT or a secret key as a bearer token.")
    })?;
    manager
        .authenticate(
            credential.text(),
            policy.trusted_proxies.client(&request),
            Timestamp::now(),
        )
        .await
}

/// A handler's input. A bad field is not refused here: it is reported with the rest, once the caller is let in.
pub trait Extract: Sized + Send + 'static {
    fn extract(request: Request) -> impl Future<Output = Result<Self>> + Send;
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

/// A JSON body. Unless it is `REQUIRED`, an empty one stands for `{}`.
pub struct JsonBody<T, const REQUIRED: bool = true>(pub Input<T>);

impl<T: Field + ToSchema + Default + Send + 'static, const REQUIRED: bool> Extract
    for JsonBody<T, REQUIRED>
{
    async fn extract(request: Request) -> Result<Self> {
        let bytes = read_body(request).await?;
        let text = if bytes.is_empty() && !REQUIRED {
            b"{}"
        } else {
            bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes)
        };
        let parse = |()| {
            serde_json::from_slice(text).map_err(|error| format!("The body is not JSON: {error}."))
        };
        Ok(Self(
            check_size(text)
                .and_then(parse)
                .map_or_else(Input::unreadable, |value| Input::read(&value)),
        ))
    }

    fn describe(operation: OperationBuilder, schemas: &mut Schemas) -> OperationBuilder {
        let body = RequestBodyBuilder::new().required(Some(if REQUIRED {
            Required::True
        } else {
            Required::False
        }));
        operation.request_body(Some(
            body.content("application/json", Content::new(Some(schemas.refer::<T>())))
                .build(),
        ))
    }
}

pub async fn read_body(request: Request) -> Result<Bytes> {
    let too_large = || {
        Code::PayloadTooLarge.because(format!(
            "The body is larger than the limit of {} MiB.",
            MAX_BODY_BYTES >> 20
        ))
    };
    let announced = request
        .headers()
        .get(CONTENT_LENGTH)
        .and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    if announced.is_some_and(|length| length > MAX_BODY_BYTES) {
        return Err(too_large());
    }
    match tokio::time::timeout(
        BODY_DEADLINE,
        axum::body::to_bytes(request.into_body(), MAX_BODY_BYTES),
    )
    .await
    {
        Ok(read) => read.map_err(|_| too_large()),
        Err(_) => Err(Code::RequestTimeout.because(format!(
            "The body did not arrive within {} s.",
            BODY_DEADLINE.as_secs()
        ))),
    }
}

/// Judged before parsing, since a parsed value takes many times the room of its text.
fn check_size(json: &[u8]) -> std::result::Result<(), String> {
    let (mut bytes, mut in_string, mut depth, mut values) = (json.iter(), false, 0_usize, 1);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => _ = bytes.next(),
            _ if in_string => {}
            b'[' | b'{' => (depth, values) = (depth + 1, values + 1),
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' => values += 1,
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(format!("The body is nested more than {MAX_DEPTH} deep."));
        }
    }
    if values > MAX_VALUES {
        Err(format!("The body has more than {MAX_VALUES} values."))
    } else {
        Ok(())
    }
}

/// The query string, read as a form.
pub struct QueryString<T>(pub Input<T>);

fn properties<T: Field>() -> Vec<(String, RefOr<Schema>)> {
    match T::schema() {
        Schema::Object(object) => object.properties.into_iter().collect(),
        _ => Vec::new(),
    }
}

impl<T: Field + Default + Send + 'static> Extract for QueryString<T> {
    async fn extract(request: Request) -> Result<Self> {
        let properties = properties::<T>();
        let is_text = |name: &str| {
            properties.iter().any(|(known, schema)| {
                known == name && matches!(schema, RefOr::T(Schema::Object(object)) if object.schema_type == SchemaType::Type(Type::String))
            })
        };
        let mut fields = Map::new();
        for (name, text) in
            url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes())
        {
            let value = serde_json::from_str(&text)
                .ok()
                .filter(|_| !is_text(&name))
                .unwrap_or_else(|| Value::from(text));
            // A repeated parameter becomes a list, which no field takes.
            fields
                .entry(name)
                .and_modify(|first| *first = Value::Array(Vec::new()))
                .or_insert(value);
        }
        Ok(Self(Input::read(&fields.into())))
    }

    fn describe(operation: OperationBuilder, _: &mut Schemas) -> OperationBuilder {
        properties::<T>()
            .into_iter()
            .fold(operation, |operation, (name, schema)| {
                operation.parameter(
                    ParameterBuilder::new()
                        .name(name)
                        .parameter_in(ParameterIn::Query)
                        .schema(Some(schema)),
                )
            })
    }
}

pub struct QueryAndBody<Q, B>(pub (Input<Q>, Input<B>));

impl<Q: Send + 'static, B: Send + 'static> Extract for QueryAndBody<Q, B>
where
    QueryString<Q>: Extract,
    JsonBody<B>: Extract,
{
    async fn extract(request: Request) -> Result<Self> {
        let mut target = Request::default();
        target.uri_mut().clone_from(request.uri());
        Ok(Self((
            QueryString::extract(target).await?.0,
            JsonBody::<B>::extract(request).await?.0,
        )))
    }

    fn describe(operation: OperationBuilder, schemas: &mut Schemas) -> OperationBuilder {
        JsonBody::<B>::describe(QueryString::<Q>::describe(operation, schemas), schemas)
    }
}
