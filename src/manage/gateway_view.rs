//! What the config says of the gateway: where a key may be, and what each route asks for.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Call, Result};
use crate::policy::AuthMode;
use crate::policy::features::Features;
use crate::policy::route::{Access, OnQuotaError, Route, SiteMode};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct GatewayView {
    pub mode: AuthMode,
    /// The headers that may hold a key.
    pub headers: Vec<String>,
    /// What `Authorization` may look like.
    pub schemes: Vec<String>,
    pub query_param: Option<String>,
    pub cookie: Option<String>,
    pub request_id_header: String,
    /// In the order in which they are tried.
    pub routes: Vec<RouteView>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct RouteView {
    pub path: String,
    /// Empty for any, as is `methods`.
    pub hosts: Vec<String>,
    pub methods: Vec<String>,
    pub access: Access,
    pub permissions: Vec<String>,
    pub service: Option<String>,
    pub use_cases: Vec<String>,
    /// Null unless it is a site route.
    pub site: Option<SiteMode>,
    pub cost: u64,
    pub meter: Option<String>,
    pub on_quota_error: OnQuotaError,
    pub track_usage: bool,
    pub cacheable: bool,
    pub live: bool,
    pub data_type: Option<String>,
    /// A JSON pointer to the records of `data_type` in a response.
    pub records: String,
}

impl Call {
    /// For every actor: it tells no more than the fields of a key do.
    pub fn features(&self) -> Features {
        self.policy.features.clone()
    }

    pub fn gateway_view(&self) -> Result<GatewayView> {
        self.check_root()?;
        let policy = &self.policy;
        let sources = &policy.key_sources;
        Ok(GatewayView {
            mode: policy.mode,
            headers: sources.headers.clone(),
            schemes: texts(sources.schemes.iter().map(|scheme| scheme.name())),
            query_param: sources.query_param.clone(),
            cookie: sources.cookie.clone(),
            request_id_header: policy.request_id_header.to_string(),
            routes: policy.routes.routes().iter().map(RouteView::of).collect(),
        })
    }
}

impl RouteView {
    pub fn takes_key(&self) -> bool {
        self.access == Access::Key && self.site != Some(SiteMode::None)
    }

    fn of(route: &Route) -> Self {
        Self {
            path: route.template.text.clone(),
            hosts: texts(&route.hosts),
            methods: texts(&route.methods),
            access: route.access,
            permissions: texts(&route.permissions),
            service: route.service.as_ref().map(ToString::to_string),
            use_cases: texts(&route.use_cases),
            site: route.site,
            cost: route.cost,
            meter: route.meter_name().map(Into::into),
            on_quota_error: route.on_quota_error,
            track_usage: route.track_usage,
            cacheable: route.cacheable,
            live: route.live,
            data_type: route.data_type.as_ref().map(ToString::to_string),
            records: route.records.clone(),
        }
    }
}

fn texts(values: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    values.into_iter().map(|value| value.to_string()).collect()
}
