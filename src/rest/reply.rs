//! What a handler answers with.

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

use super::api::Schemas;
use crate::manage::{Manager, Result};
use crate::model::page::Page;
use crate::model::problem::{self, CHALLENGE, Problem, REQUEST_ID_HEADER, RequestId};
use crate::quota::QuotaResult;
use crate::telemetry::log_refusal;

pub trait Reply: 'static {
    const STATUS: StatusCode = StatusCode::OK;

    fn into_body(self) -> Response;
    fn describe(schemas: &mut Schemas) -> ResponseBuilder;
}

pub fn json_of(description: &str, schema: impl Into<RefOr<Schema>>) -> ResponseBuilder {
    ResponseBuilder::new()
        .description(description)
        .content("application/json", Content::new(Some(schema)))
}

impl<T: Serialize + ToSchema + 'static> Reply for Json<T> {
    fn into_body(self) -> Response {
        self.into_response()
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        json_of("Done.", schemas.refer::<T>())
    }
}

pub struct Created<T>(pub T);

impl<T: Serialize + ToSchema + 'static> Reply for Created<T> {
    const STATUS: StatusCode = StatusCode::CREATED;

    fn into_body(self) -> Response {
        Json(self.0).into_response()
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        json_of("Created.", schemas.refer::<T>())
    }
}

impl<T: Serialize + ToSchema + 'static> Reply for Page<T> {
    fn into_body(self) -> Response {
        Json(self).into_response()
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        let cursor =
            ObjectBuilder::new().schema_type(SchemaType::from_iter([Type::String, Type::Null]));
        let page = ObjectBuilder::new()
            .property("items", ArrayBuilder::new().items(schemas.refer::<T>()))
            .property(
                "next_cursor",
                cursor.description(Some("Null on the last page.")),
            );
        json_of("One page.", page.required("items").required("next_cursor"))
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

pub fn respond<O: Reply>(outcome: Result<O>) -> Response {
    match outcome {
        Ok(reply) => stamped(
            (O::STATUS, reply.into_body()).into_response(),
            RequestId::generate(),
        ),
        Err(problem) => refusal(&problem),
    }
}

pub fn refusal(problem: &Problem) -> Response {
    let id = RequestId::generate();
    log_refusal(id, problem, true, format_args!("a call of the REST API"));
    let status =
        StatusCode::from_u16(problem.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let advice = match status.as_u16() {
        401 => Some([(WWW_AUTHENTICATE, CHALLENGE.into())]),
        429 | 503 => Some([(RETRY_AFTER, problem.retry_after.unwrap_or(1).to_string())]),
        _ => None,
    };
    stamped(
        (
            status,
            [(CONTENT_TYPE, problem::CONTENT_TYPE)],
            advice,
            problem.to_json(id),
        )
            .into_response(),
        id,
    )
}

pub fn with_quota_headers(mut response: Response, result: Option<&QuotaResult>) -> Response {
    for (name, figure) in result.into_iter().flat_map(QuotaResult::headers) {
        if let Ok(figure) = HeaderValue::try_from(figure) {
            response.headers_mut().insert(name, figure);
        }
    }
    response
}

fn stamped(mut response: Response, id: RequestId) -> Response {
    let headers = response.headers_mut();
    if let Ok(id) = HeaderValue::try_from(id.to_string()) {
        headers.insert(REQUEST_ID_HEADER, id);
    }
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Gives the request's id the name that the config has for it.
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
