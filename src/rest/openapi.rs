//! Builds the OpenAPI document from the routes and the types of their handlers.

use utoipa::openapi::path::{OperationBuilder, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::tag::TagBuilder;
use utoipa::openapi::{
    Content, HttpMethod, Info, OpenApi, Paths, Required, ResponseBuilder, SecurityRequirement,
};

use super::descriptions::{TAGS, describe_operation, describe_parameter};
use super::extract::Extract;
use super::reply::Reply;
use super::schemas::Schemas;
use crate::model::form::text_schema;
use crate::model::problem::{CONTENT_TYPE, ProblemBody};

const DESCRIPTION: &str =
    "Call with the admin token, a person's JWT or a secret key, as a bearer token.";

#[derive(Default)]
pub struct OpenApiWriter {
    paths: Paths,
    schemas: Schemas,
}

impl OpenApiWriter {
    /// Completes `operation` with the path's parameters, the input `I` and the reply `O`.
    pub fn add<I: Extract, O: Reply>(
        &mut self,
        method: HttpMethod,
        path: &str,
        mut operation: OperationBuilder,
    ) {
        for name in parameter_names(path) {
            let parameter = ParameterBuilder::new()
                .name(name)
                .description(describe_parameter(path, name))
                .parameter_in(ParameterIn::Path)
                .required(Required::True)
                .schema(Some(text_schema()));
            operation = operation.parameter(parameter);
        }
        if let Some(status) = O::REPEAT_STATUS {
            let repeat =
                O::describe(&mut self.schemas).description("A repeat, with the first answer.");
            operation = operation.response(status.as_str(), repeat);
        }
        let mut operation = I::describe(operation, &mut self.schemas)
            .response(O::STATUS.as_str(), O::describe(&mut self.schemas))
            .response("4XX", self.problem("A refusal. `code` says why."))
            .response(
                "5XX",
                self.problem("A failure. Try again if it is `retryable`."),
            )
            .build();
        let id = operation.operation_id.as_deref().unwrap_or_default();
        operation.description = describe_operation(id).map(String::from);
        self.paths.add_path_operation(path, vec![method], operation);
    }

    fn problem(&mut self, description: &str) -> ResponseBuilder {
        let body = Content::new(Some(self.schemas.register::<ProblemBody<'_>>()));
        ResponseBuilder::new()
            .description(description)
            .content(CONTENT_TYPE, body)
    }

    pub fn finish(self) -> OpenApi {
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        let key = SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new("x-api-key")));
        let no_scopes: [&str; 0] = [];
        let mut components = self.schemas.into_components();
        let mut security = Vec::new();
        for (name, scheme) in [("bearer", bearer), ("key", key)] {
            components.add_security_scheme(name, scheme);
            security.push(SecurityRequirement::new(name, no_scopes));
        }

        let mut info = Info::new("Keyward", "1");
        info.description = Some(DESCRIPTION.into());
        let mut document = OpenApi::new(info, self.paths);
        document.components = Some(components);
        document.security = Some(security);
        let tags = TAGS.iter().map(|(name, description)| {
            let tag = TagBuilder::new().name(*name);
            tag.description(Some(*description)).build()
        });
        document.tags = Some(tags.collect());
        document
    }
}

fn parameter_names(path: &str) -> impl Iterator<Item = &str> {
    path.split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
}
