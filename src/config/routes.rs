//! The config's `routes`.

use std::collections::BTreeMap;

use crate::model::form::{Capped, Int, Issues, OneOrMany, form, suggestion, text_type};
use crate::model::names::{UseCase, line};
use crate::model::permission::Permission;
use crate::model::profile::Term;
use crate::policy::credential::KeySources;
use crate::policy::profiles::KindSchema;
use crate::policy::route::{
    Access, HeaderName, HostPattern, Method, OnQuotaError, ParameterName, Route, ServiceName,
    SiteMode,
};
use crate::policy::template::Template;

form! {
    pub struct RouteSection {
        /// `{name}` is one segment, or the start of one as in `{id}:cancel`, and `{*rest}` is the remainder. `{org}`,
        /// `{workspace}` and `{site}` bind to the key, unless they are written as `{org:any}`.
        path: Template [required],
        /// Any, unless given.
        hosts: OneOrMany<HostPattern>,
        /// Any, unless given. `GET` covers `HEAD`.
        methods: OneOrMany<Method>,
        access: Access,
        /// The key needs all of them.
        permission: OneOrMany<Permission>,
        /// The key needs a permission under this service, and for a write one that is not only for reading.
        service: ServiceName,
        /// The key needs all of them.
        use_case: OneOrMany<UseCase>,
        /// Read-only keys may use write methods here.
        allow_read_only: bool,
        site: SiteSection,
        /// Headers that must be present. They are passed on.
        require_headers: Vec<HeaderName>,
        /// Headers of which at least one must be present, such as a provider's credential. They are passed on.
        require_any_header: OneOrMany<HeaderName>,
        /// A query parameter that must equal one of the key's `redirect_uris`.
        redirect_uri_param: ParameterName,
        /// How much quota one request uses. 1 unless given.
        cost: Int<0, 1_000_000_000>,
        on_quota_error: OnQuotaError,
        /// Whether requests are recorded and billed. True unless given.
        track_usage: bool,
        /// The response is the same for every caller, so a shared cache may give it to anybody, also without a key.
        cacheable: bool,
        /// The response is a stream of server-sent events.
        live: bool,
        /// The type of the records in the response, which a historical profile then applies to.
        data_type: Term,
        /// A JSON pointer to the records, such as `/data/items`. The whole body unless given.
        records: String,
        /// Records inside each record, which are filtered as their own type: `{"/players": matchPlayers}`.
        nested: Capped<BTreeMap<NestedPointer, Term>, 16>,
    }
}

text_type! {
    NestedPointer, None, |text| match line(text, 1, 256) {
        Ok(pointer) if pointer.strip_prefix('/').is_some_and(|steps| steps.split('/').all(is_step)) => Ok(pointer),
        _ => Err("Expected a JSON pointer from the record, such as /players or /teams/*/players.".into()),
    }
}

/// A pointer that finds nothing filters nothing, so what looks like another notation is refused.
fn is_step(step: &str) -> bool {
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
    use_cases: &BTreeMap<UseCase, bool>,
    key_sources: &KeySources,
    historical: &KindSchema,
    issues: &mut Issues,
) -> Vec<Route> {
    let mut routes = Vec::with_capacity(sections.len());
    for (index, section) in sections.into_iter().enumerate() {
        let place = format!("routes[{index}]");
        issues.within(&place, |issues| {
            section.check(use_cases, key_sources, issues)
        });
        issues.within(&place, |issues| section.check_data(historical, issues));
        routes.extend(section.into_route());
    }
    routes
}

/// The reason to refuse `name`, if it is no use case of the config.
pub fn unknown_use_case(name: &UseCase, use_cases: &BTreeMap<UseCase, bool>) -> Option<String> {
    let known: Vec<&str> = use_cases.keys().map(|name| &**name).collect();
    (!use_cases.contains_key(name)).then(|| {
        format!(
            "`{name}` is not among the config's `use_cases`.{}",
            suggestion(name, &known)
        )
    })
}

impl RouteSection {
    fn check(
        &self,
        use_cases: &BTreeMap<UseCase, bool>,
        key_sources: &KeySources,
        issues: &mut Issues,
    ) {
        for reason in self
            .use_case
            .iter()
            .flat_map(|names| &names.0)
            .filter_map(|name| unknown_use_case(name, use_cases))
        {
            issues.invalid("use_case", reason);
        }
        let holds_key =
            |name: &HeaderName| key_sources.headers.contains(&name.to_ascii_lowercase());
        let removed = "A key header is removed from the request, so it cannot be required.";
        if self.require_headers.iter().flatten().any(holds_key) {
            issues.invalid("require_headers", removed);
        }
        if self
            .require_any_header
            .iter()
            .flat_map(|names| &names.0)
            .any(holds_key)
        {
            issues.invalid("require_any_header", removed);
        }
        if self.access.unwrap_or_default() == Access::Key {
            return;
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
            ("data_type", self.data_type.is_some()),
        ];
        for (field, _) in key_checks.into_iter().filter(|(_, given)| *given) {
            issues.invalid(field, "This applies only to routes with `access: key`.");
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

    fn into_route(self) -> Option<Route> {
        fn all<T>(given: Option<OneOrMany<T>>) -> Vec<T> {
            given.map(|list| list.0).unwrap_or_default()
        }
        let live = self.live.unwrap_or(false);
        let nested = self.nested.iter().flat_map(|nested| &nested.0);
        Some(Route {
            nested: nested
                .map(|(pointer, name)| (pointer.to_string(), name.to_string()))
                .collect(),
            template: self.path?,
            hosts: all(self.hosts),
            methods: all(self.methods),
            access: self.access.unwrap_or_default(),
            permissions: all(self.permission),
            service: self.service,
            use_cases: all(self.use_case),
            allow_read_only: self.allow_read_only.unwrap_or(false),
            site: self
                .site
                .map(|site| site.require_api_key.unwrap_or_default()),
            require_headers: self.require_headers.unwrap_or_default(),
            require_any_header: all(self.require_any_header),
            redirect_uri_param: self.redirect_uri_param,
            cost: self.cost.map_or(1, |cost| cost.0),
            on_quota_error: self.on_quota_error.unwrap_or(if live {
                OnQuotaError::Closed
            } else {
                OnQuotaError::Open
            }),
            track_usage: self.track_usage.unwrap_or(true),
            cacheable: self.cacheable.unwrap_or(false),
            live,
            allowed: Default::default(),
            data_type: self.data_type,
            records: self.records.unwrap_or_default(),
        })
    }
}
