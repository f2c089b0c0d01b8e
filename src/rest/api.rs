//! The builder that `routes/` is written in. Each route goes into the router and into the OpenAPI
//! document in one step, so the two cannot drift apart.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::routing::{MethodFilter, on};
use utoipa::openapi::path::OperationBuilder;
use utoipa::openapi::{HttpMethod, OpenApi};

use super::dispatch::{PathParams, dispatch};
use super::extract::Extract;
use super::openapi::OpenApiWriter;
use super::reply::Reply;
use crate::manage::{Call, Manager, Result};

#[derive(Default)]
pub struct Api {
    router: Router<Arc<Manager>>,
    /// `None` if only the router is wanted.
    document: Option<OpenApiWriter>,
    tag: &'static str,
}

impl Api {
    pub fn build_router(add_routes: fn(&mut Self)) -> Router<Arc<Manager>> {
        let mut api = Self::default();
        add_routes(&mut api);
        api.router
    }

    pub fn build_document(add_routes: fn(&mut Self)) -> OpenApi {
        let mut api = Self {
            document: Some(OpenApiWriter::default()),
            ..Self::default()
        };
        add_routes(&mut api);
        api.document.unwrap_or_default().finish()
    }

    /// Sets the OpenAPI tag of the routes that follow.
    pub fn tag(&mut self, tag: &'static str) {
        self.tag = tag;
    }

    pub fn get(&mut self, path: &'static str) -> RouteBuilder<'_> {
        self.route(MethodFilter::GET, HttpMethod::Get, path)
    }

    pub fn post(&mut self, path: &'static str) -> RouteBuilder<'_> {
        self.route(MethodFilter::POST, HttpMethod::Post, path)
    }

    pub fn put(&mut self, path: &'static str) -> RouteBuilder<'_> {
        self.route(MethodFilter::PUT, HttpMethod::Put, path)
    }

    pub fn patch(&mut self, path: &'static str) -> RouteBuilder<'_> {
        self.route(MethodFilter::PATCH, HttpMethod::Patch, path)
    }

    pub fn delete(&mut self, path: &'static str) -> RouteBuilder<'_> {
        self.route(MethodFilter::DELETE, HttpMethod::Delete, path)
    }

    fn route(
        &mut self,
        filter: MethodFilter,
        method: HttpMethod,
        path: &'static str,
    ) -> RouteBuilder<'_> {
        RouteBuilder {
            operation: OperationBuilder::new().tag(self.tag),
            api: self,
            filter,
            method,
            path,
        }
    }
}

#[must_use = "a route is added only by `to`"]
pub struct RouteBuilder<'a> {
    api: &'a mut Api,
    filter: MethodFilter,
    method: HttpMethod,
    path: &'static str,
    operation: OperationBuilder,
}

impl RouteBuilder<'_> {
    /// Generated clients name their methods after `id`, so changing one is a change to the API.
    pub fn operation(mut self, id: &str, summary: &str) -> Self {
        self.operation = self.operation.operation_id(Some(id)).summary(Some(summary));
        self
    }

    /// Adds the route. `handler` gets the authenticated call, the values of the path's parameters
    /// in order, and its input.
    pub fn to<const N: usize, I, O, F>(
        self,
        handler: impl Fn(Call, [String; N], I) -> F + Copy + Send + Sync + 'static,
    ) where
        I: Extract,
        O: Reply,
        F: Future<Output = Result<O>> + Send + 'static,
    {
        let Api {
            router, document, ..
        } = self.api;
        if let Some(document) = document {
            document.add::<I, O>(self.method, self.path, self.operation);
        }
        let serve = move |State(manager), params: PathParams, request: Request| {
            dispatch(manager, params, request, handler)
        };
        *router = std::mem::take(router).route(self.path, on(self.filter, serve));
    }
}
