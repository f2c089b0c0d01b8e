//! Turns one handler into a route and its part of the OpenAPI document. Every handler runs behind authentication.

use std::sync::Arc;

use axum::Router;
use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{RawPathParams, Request, State};
use axum::routing::{MethodFilter, on};
use utoipa::ToSchema;
use utoipa::openapi::path::{OperationBuilder, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{
    Components, Content, HttpMethod, Info, OpenApi, Paths, Ref, RefOr, Required, ResponseBuilder,
    Schema, SecurityRequirement,
};

use super::extract::{Extract, authenticate};
use super::reply::{Reply, respond, with_quota_headers};
use crate::manage::{Call, Manager, Result};
use crate::model::form::text_schema;
use crate::model::problem::{CONTENT_TYPE, Problem, ProblemBody};
use crate::quota::QuotaResult;

/// The named schemas of the document.
#[derive(Default)]
pub struct Schemas(Vec<(String, RefOr<Schema>)>);

impl Schemas {
    /// Adds a type, with those that it refers to.
    pub fn refer<T: ToSchema>(&mut self) -> RefOr<Schema> {
        T::schemas(&mut self.0);
        self.0.push((T::name().into(), T::schema()));
        Ref::from_schema_name(T::name()).into()
    }
}

#[derive(Default)]
pub struct Api {
    router: Router<Arc<Manager>>,
    paths: Paths,
    schemas: Schemas,
    tag: &'static str,
}

impl Api {
    /// Names the group of the operations that follow.
    pub fn tag(self, tag: &'static str) -> Self {
        Self { tag, ..self }
    }

    /// `signature` is a method and a path. The handler gets the path's parameters in order. The operation's id is
    /// `summary` in camel case without its articles, so rewording one is a change to the API.
    pub fn on<const N: usize, I, O, F>(
        mut self,
        signature: &'static str,
        summary: &'static str,
        handler: fn(Call, [String; N], I) -> F,
    ) -> Self
    where
        I: Extract,
        O: Reply,
        F: Future<Output = Result<O>> + Send + 'static,
    {
        let (method, path) = signature.split_once(' ').unwrap_or_default();
        let path = path.replacen(
            "W",
            "/v1/workspaces/{slug}",
            usize::from(path.starts_with('W')),
        );
        let (filter, method) = match method {
            "GET" => (MethodFilter::GET, HttpMethod::Get),
            "POST" => (MethodFilter::POST, HttpMethod::Post),
            "PUT" => (MethodFilter::PUT, HttpMethod::Put),
            "PATCH" => (MethodFilter::PATCH, HttpMethod::Patch),
            "DELETE" => (MethodFilter::DELETE, HttpMethod::Delete),
            _ => unreachable!("{signature} does not start with a method"),
        };
        let operation = self.describe::<I, O>(&path, summary);
        self.paths
            .add_path_operation(&path, vec![method], operation);

        type Parameters = std::result::Result<RawPathParams, RawPathParamsRejection>;
        let run = move |State(manager): State<Arc<Manager>>,
                        parameters: Parameters,
                        request: Request| async move {
            let mut result = None;
            let outcome = async {
                let (head, body) = request.into_parts();
                let call = authenticate(&manager, &head).await?;
                result = call.spend_admin_limit().await?;
                if let Some(problem) = result.as_ref().and_then(QuotaResult::problem) {
                    return Err(problem);
                }
                let parameters = parameters
                    .ok()
                    .and_then(|found| in_order(&found))
                    .ok_or_else(Problem::not_found)?;
                let input = I::extract(Request::from_parts(head, body)).await?;
                handler(call.with_current_time(), parameters, input).await
            };
            let response = respond(outcome.await);
            with_quota_headers(response, result.as_ref())
        };
        Self {
            router: self.router.route(&path, on(filter, run)),
            ..self
        }
    }

    fn describe<I: Extract, O: Reply>(&mut self, path: &str, summary: &str) -> OperationBuilder {
        let mut operation = OperationBuilder::new()
            .tag(self.tag)
            .summary(Some(summary))
            .operation_id(Some(operation_id(summary)));
        for name in path
            .split('/')
            .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
        {
            let parameter = ParameterBuilder::new()
                .name(name)
                .parameter_in(ParameterIn::Path)
                .required(Required::True);
            operation = operation.parameter(parameter.schema(Some(text_schema())));
        }
        operation = I::describe(operation, &mut self.schemas)
            .response(O::STATUS.as_str(), O::describe(&mut self.schemas));
        for (statuses, description) in [
            ("4XX", "A refusal. `code` says why."),
            ("5XX", "A failure. Try again if it is `retryable`."),
        ] {
            let body = Content::new(Some(self.schemas.refer::<ProblemBody<'_>>()));
            operation = operation.response(
                statuses,
                ResponseBuilder::new()
                    .description(description)
                    .content(CONTENT_TYPE, body),
            );
        }
        operation
    }

    pub fn finish(self) -> (Router<Arc<Manager>>, OpenApi) {
        let mut components = Components::new();
        components.schemas.extend(self.schemas.0);
        components.add_security_scheme(
            "bearer",
            SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
        );
        components.add_security_scheme(
            "key",
            SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new("x-api-key"))),
        );
        let mut info = Info::new("Keyward", "1");
        info.description = Some(
            "Call with the admin token, a person's JWT or a secret key, as a bearer token.".into(),
        );
        let mut document = OpenApi::new(info, self.paths);
        document.components = Some(components);
        document.security = Some(
            ["bearer", "key"]
                .map(|scheme| SecurityRequirement::new(scheme, [""; 0]))
                .into(),
        );
        (self.router, document)
    }
}

/// No name holds a NUL, and PostgreSQL would fail over one.
fn in_order<const N: usize>(parameters: &RawPathParams) -> Option<[String; N]> {
    parameters
        .iter()
        .map(|(_, value)| value.replace('\0', "\u{fffd}"))
        .collect::<Vec<_>>()
        .try_into()
        .ok()
}

fn operation_id(summary: &str) -> String {
    let summary = summary.replace("'s", "").to_ascii_lowercase();
    let words = summary
        .split([' ', '-'])
        .filter(|word| !["a", "an", "the"].contains(word));
    let capitalised = |(index, word): (usize, &str)| match word.split_at_checked(1) {
        Some((first, rest)) if index > 0 => first.to_ascii_uppercase() + rest,
        _ => word.to_owned(),
    };
    words.enumerate().map(capitalised).collect()
}
