//! What a handler can answer with, and the headers that every response gets.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa::openapi::schema::SchemaType;
use utoipa::openapi::{ArrayBuilder, Content, ObjectBuilder, RefOr, ResponseBuilder, Schema, Type};

use super::schemas::Schemas;
use crate::manage::{GrantOutcome, Manager};
use crate::model::credits::GrantedCredits;
use crate::model::page::Page;
use crate::model::problem::{self, CHALLENGE, Problem, REQUEST_ID_HEADER, RequestId};

use crate::telemetry::log_refusal;

/// A handler's successful result.
pub trait Reply: 'static {
    const STATUS: StatusCode = StatusCode::OK;
    /// The status of an answer that repeats an earlier one, if there can be such.
    const REPEAT_STATUS: Option<StatusCode> = None;

    fn is_repeat(&self) -> bool {
        false
    }

    fn into_body(self) -> Response;

    /// The response's entry in the OpenAPI document.
    fn describe(schemas: &mut Schemas) -> ResponseBuilder;
}

fn describe_json(description: &str, schema: impl Into<RefOr<Schema>>) -> ResponseBuilder {
    ResponseBuilder::new()
        .description(description)
        .content("application/json", Content::new(Some(schema)))
}

impl<T: Serialize + ToSchema + 'static> Reply for Json<T> {
    fn into_body(self) -> Response {
        self.into_response()
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        describe_json("Done.", schemas.register::<T>())
    }
}

pub struct Created<T>(pub T);

impl<T: Serialize + ToSchema + 'static> Reply for Created<T> {
    const STATUS: StatusCode = StatusCode::CREATED;

    fn into_body(self) -> Response {
        Json(self.0).into_response()
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        describe_json("Created.", schemas.register::<T>())
    }
}

impl Reply for GrantOutcome {
    const STATUS: StatusCode = StatusCode::CREATED;
    const REPEAT_STATUS: Option<StatusCode> = Some(StatusCode::OK);

    fn is_repeat(&self) -> bool {
        !self.is_new
    }

    fn into_body(self) -> Response {
        Json(self.granted).into_response()
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        describe_json("Created.", schemas.register::<GrantedCredits>())
    }
}

impl<T: Serialize + ToSchema + 'static> Reply for Page<T> {
    fn into_body(self) -> Response {
        Json(self).into_response()
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        let items = ArrayBuilder::new().items(schemas.register::<T>());
        let cursor = ObjectBuilder::new()
            .schema_type(SchemaType::from_iter([Type::String, Type::Null]))
            .description(Some("Null on the last page."));
        let page = ObjectBuilder::new()
            .property("items", items)
            .property("next_cursor", cursor)
            .required("items")
            .required("next_cursor");
        describe_json("One page.", page)
    }
}

impl Reply for () {
    const STATUS: StatusCode = StatusCode::NO_CONTENT;

    fn into_body(self) -> Response {
        self.into_response()
    }

    fn describe(_: &mut Schemas) -> ResponseBuilder {
        ResponseBuilder::new().description("Deleted.")
    }
}

pub fn success_response<O: Reply>(reply: O) -> Response {
    let status = match O::REPEAT_STATUS {
        Some(status) if reply.is_repeat() => status,
        _ => O::STATUS,
    };
    let response = (status, reply.into_body()).into_response();
    with_standard_headers(response, RequestId::generate())
}

/// Also logs the refusal, under the request id that the response carries.
pub fn problem_response(problem: &Problem) -> Response {
    let id = RequestId::generate();
    let enforced = true;
    log_refusal(
        id,
        problem,
        enforced,
        format_args!("a call of the REST API"),
    );
    let status =
        StatusCode::from_u16(problem.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let content_type = [(CONTENT_TYPE, problem::CONTENT_TYPE)];
    let how_to_retry = match status {
        StatusCode::UNAUTHORIZED => Some([(WWW_AUTHENTICATE, CHALLENGE.into())]),
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            Some([(RETRY_AFTER, problem.retry_after.unwrap_or(1).to_string())])
        }
        _ => None,
    };
    let response = (status, content_type, how_to_retry, problem.to_json(id)).into_response();
    with_standard_headers(response, id)
}

pub fn add_quota_headers(response: &mut Response, headers: Vec<(&'static str, String)>) {
    for (name, value) in headers {
        if let Ok(value) = HeaderValue::try_from(value) {
            response.headers_mut().insert(name, value);
        }
    }
}

fn with_standard_headers(mut response: Response, id: RequestId) -> Response {
    let headers = response.headers_mut();
    if let Ok(id) = HeaderValue::try_from(id.to_string()) {
        headers.insert(REQUEST_ID_HEADER, id);
    }
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Moves the request id to the header that the config names.
pub async fn rename_request_id(
    State(manager): State<Arc<Manager>>,
    mut response: Response,
) -> Response {
    if let Ok(name) = HeaderName::try_from(&*manager.gateway.policy.load().request_id_header)
        && let Some(id) = response.headers_mut().remove(REQUEST_ID_HEADER)
    {
        response.headers_mut().insert(name, id);
    }
    response
}
