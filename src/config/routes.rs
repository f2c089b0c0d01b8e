//! The config's `routes`.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::limits::{self, LimitNames};
use super::meters;
use super::use_cases::{UseCases, check_use_cases};
use crate::model::form::{Capped, Int, Issues, OneOrMany, form, text_type};
use crate::model::limits::Limits;
use crate::model::meter::MeterName;
use crate::model::names::{UseCase, check_single_line};
use crate::model::permission::Permission;
use crate::model::profile::TypeOrField;
use crate::policy::credential::KeySources;
use crate::policy::limit::LimitCatalog;
use crate::policy::meter::MeterCatalog;
use crate::policy::profiles::KindSchema;
use crate::policy::route::{
    Access, HeaderName, HostPattern, Method, OnQuotaError, ParameterName, Route, ServiceName,
    SiteMode,
};
use crate::policy::template::Template;

form! {
    pub struct RouteSection {
        /// `{name}` is one segment, or the start of one as in `{id}:cancel`, and `{*rest}` is the
        /// remainder. `{org}`, `{workspace}` and `{site}` bind to the key, unless they are written
        /// as `{org:any}`.
        path: Template [required],
        /// Any, unless given.
        hosts: OneOrMany<HostPattern>,
        /// Any, unless given. `GET` covers `HEAD`.
        methods: OneOrMany<Method>,
        access: Access,
        /// The key needs all of them.
        permission: OneOrMany<Permission>,
        /// The key needs a permission under this service, and for a write one that is not only for
        /// reading.
        service: ServiceName,
        /// The key needs all of them.
        use_case: OneOrMany<UseCase>,
        /// Read-only keys may use write methods here.
        allow_read_only: bool,
        site: SiteSection,
        /// Headers that must be present. They are passed on.
        require_headers: Vec<HeaderName>,
        /// Headers of which at least one must be present, such as a provider's credential. They are
        /// passed on.
        require_any_header: OneOrMany<HeaderName>,
        /// A query parameter that must equal one of the key's `redirect_uris`.
        redirect_uri_param: ParameterName,
        /// How much quota one request uses. 1 unless given.
        cost: Int<0, 1_000_000_000>,
        /// A name out of the config's `meters`, which is read from each response.
        meter: MeterName,
        /// Names out of the config's `limits`. Routes that name one limit share its counters.
        limit: LimitNames,
        /// This route's own limit, for each key. A request counts 1 in it.
        limits: Limits,
        on_quota_error: OnQuotaError,
        /// Whether requests are recorded and billed. True unless given.
        track_usage: bool,
        /// The response is the same for every caller, so a shared cache may give it to anybody,
        /// also without a key.
        cacheable: bool,
        /// The response is a stream of server-sent events.
        live: bool,
        /// The type of the records in the response, which a historical profile then applies to.
        data_type: TypeOrField,
        /// A JSON pointer to the records, such as `/data/items`. The whole body unless given.
        records: String,
        /// Records inside each record, which are filtered as their own type:
        /// `{"/players": matchPlayers}`.
        nested: Capped<BTreeMap<NestedPointer, TypeOrField>, 16>,
    }
}

text_type! {
    NestedPointer, None, check_nested_pointer
}

fn check_nested_pointer(text: &str) -> Result<&str, String> {
    if let Ok(pointer) = check_single_line(text, 1, 256)
        && let Some(steps) = pointer.strip_prefix('/')
        && steps.split('/').all(is_pointer_step)
    {
        return Ok(pointer);
    }
    Err("Expected a JSON pointer from the record, such as /players or /teams/*/players.".into())
}

/// A pointer that finds nothing filters nothing, so what looks like another notation is refused.
fn is_pointer_step(step: &str) -> bool {
    !step.is_empty()
        && !step
            .replace("~0", "")
            .replace("~1", "")
            .contains(['~', '[', ']'])
}

form! {
    /// Binds requests to the site in `X-Site-Id`.
    pub struct SiteSection {
        require_api_key: SiteMode,
    }
}

pub fn compile(
    sections: Vec<RouteSection>,
    use_cases: &UseCases,
    key_sources: &KeySources,
    historical: &KindSchema,
    catalog: &LimitCatalog,
    meters: &MeterCatalog,
    issues: &mut Issues,
) -> Vec<Route> {
    let mut routes = Vec::with_capacity(sections.len());
    for (index, section) in sections.into_iter().enumerate() {
        issues.within(&format!("routes[{index}]"), |issues| {
            if let Some(names) = &section.use_case {
                check_use_cases("use_case", &names.0, use_cases, issues);
            }
            section.check_required_headers(key_sources, issues);
            section.check_access(issues);
            section.check_data(historical, issues);
            routes.extend(section.into_route(catalog, meters, issues));
        });
    }
    routes
}

impl RouteSection {
    fn check_required_headers(&self, key_sources: &KeySources, issues: &mut Issues) {
        let is_key_header =
            |name: &HeaderName| key_sources.headers.contains(&name.to_ascii_lowercase());
        let reason = "A key header is removed from the request, so it cannot be required.";
        if let Some(names) = &self.require_headers
            && names.iter().any(is_key_header)
        {
            issues.invalid("require_headers", reason);
        }
        if let Some(names) = &self.require_any_header
            && names.0.iter().any(is_key_header)
        {
            issues.invalid("require_any_header", reason);
        }
    }

    /// Refuses the rules that a route without a key would never apply.
    fn check_access(&self, issues: &mut Issues) {
        if self.access.unwrap_or_default() == Access::Key {
            return;
        }
        if self.limits.is_some() {
            let reason = "This counts for each key, and the route takes none. Define a limit that is \
                          `per: ip` or `per: global` under the config's `limits`, and name it in `limit`.";
            issues.invalid("limits", reason);
        }
        let key_checks = [
            ("permission", self.permission.is_some()),
            ("service", self.service.is_some()),
            ("use_case", self.use_case.is_some()),
            ("site", self.site.is_some()),
            ("require_headers", self.require_headers.is_some()),
            ("require_any_header", self.require_any_header.is_some()),
            ("redirect_uri_param", self.redirect_uri_param.is_some()),
            ("live", self.live == Some(true)),
            ("meter", self.meter.is_some()),
            ("data_type", self.data_type.is_some()),
        ];
        for (field, is_given) in key_checks {
            if is_given {
                issues.invalid(field, "This applies only to routes with `access: key`.");
            }
        }
    }

    fn check_data(&self, historical: &KindSchema, issues: &mut Issues) {
        if self.data_type.is_some() && self.live == Some(true) {
            issues.invalid(
                "data_type",
                "On a live route, each event's name is its type.",
            );
        } else if let Some(reason) = self
            .data_type
            .as_ref()
            .and_then(|name| historical.unknown_type_reason(name))
        {
            issues.invalid("data_type", reason);
        }
        if self.nested.is_some() && self.data_type.is_none() {
            issues.invalid("nested", "This needs `data_type`.");
        }
        for (pointer, name) in self.nested.iter().flat_map(|nested| &nested.0) {
            if let Some(reason) = historical.unknown_type_reason(name) {
                issues.invalid(&format!("nested.{pointer}"), reason);
            }
        }
        match &self.records {
            Some(_) if self.data_type.is_none() => {
                issues.invalid("records", "This needs `data_type`.")
            }
            Some(pointer) if !pointer.is_empty() && !pointer.starts_with('/') => {
                issues.invalid("records", "Expected a JSON pointer, such as /data/items.")
            }
            _ => {}
        }
    }

    /// `None` if the path was missing or bad, which has been reported.
    fn into_route(
        self,
        catalog: &LimitCatalog,
        meters: &MeterCatalog,
        issues: &mut Issues,
    ) -> Option<Route> {
        let access = self.access.unwrap_or_default();
        let named_limits =
            limits::find_named(&self.limit.unwrap_or_default().0, access, catalog, issues);
        if self.meter.is_some() && self.track_usage == Some(false) {
            issues.invalid(
                "meter",
                "A meter is a part of usage, which this route does not track.",
            );
        }
        let meter = self
            .meter
            .and_then(|name| meters::find(&name, meters, issues));
        let live = self.live.unwrap_or(false);
        let default_on_quota_error = if live {
            OnQuotaError::Closed
        } else {
            OnQuotaError::Open
        };
        let nested = self.nested.iter().flat_map(|nested| &nested.0);
        let mut route = Route {
            template: self.path?,
            hosts: list_or_empty(self.hosts),
            methods: list_or_empty(self.methods),
            access,
            permissions: list_or_empty(self.permission),
            service: self.service,
            use_cases: list_or_empty(self.use_case),
            allow_read_only: self.allow_read_only.unwrap_or(false),
            site: self
                .site
                .map(|site| site.require_api_key.unwrap_or_default()),
            require_headers: self.require_headers.unwrap_or_default(),
            require_any_header: list_or_empty(self.require_any_header),
            redirect_uri_param: self.redirect_uri_param,
            cost: self.cost.map_or(1, |cost| cost.0),
            meter,
            limits: named_limits,
            on_quota_error: self.on_quota_error.unwrap_or(default_on_quota_error),
            track_usage: self.track_usage.unwrap_or(true),
            cacheable: self.cacheable.unwrap_or(false),
            live,
            data_type: self.data_type,
            records: self.records.unwrap_or_default(),
            nested: nested
                .map(|(pointer, name)| (pointer.to_string(), name.to_string()))
                .collect(),
            allowed_counter: OnceLock::new(),
        };
        limits::check_meters(&route, issues);
        if let Some(figures) = self.limits {
            let own = limits::own_limit(&route, figures);
            route.limits.push(own);
        }
        Some(route)
    }
}

fn list_or_empty<T>(given: Option<OneOrMany<T>>) -> Vec<T> {
    given.map(|list| list.0).unwrap_or_default()
}
