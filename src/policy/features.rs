//! Which of Keyward's optional parts the config's routes use. The console and the CLI show only
//! those.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::route::Route;
use crate::model::names::UseCase;
use crate::model::profile::ProfileKind;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Features {
    /// Those that a route requires, by name.
    pub use_cases: Vec<UseCase>,
    /// `historical` if a route has a `data_type`, and `live` if one is `live`.
    pub profiles: Vec<ProfileKind>,
    /// A route has a `site` rule, or `{site}` in its path.
    pub sites: bool,
}

impl Features {
    pub fn of(routes: &[Route]) -> Self {
        let use_cases: BTreeSet<_> = routes.iter().flat_map(|route| &route.use_cases).collect();
        let profiles: BTreeSet<_> = routes.iter().filter_map(Route::profile_kind).collect();
        let names_site = |route: &Route| route.site.is_some() || route.template.binds("site");
        Self {
            use_cases: use_cases.into_iter().cloned().collect(),
            profiles: profiles.into_iter().collect(),
            sites: routes.iter().any(names_site),
        }
    }

    /// Whether a field, or a check of `explain`, can matter with these routes.
    pub fn uses(&self, name: &str) -> bool {
        match name {
            "use_case" | "use_cases" => !self.use_cases.is_empty(),
            "profile" | "profile_overrides" => !self.profiles.is_empty(),
            "historical_profile" | "data_type" => self.profiles.contains(&ProfileKind::Historical),
            "live_profile" | "live_scope" | "live" => self.profiles.contains(&ProfileKind::Live),
            "site" | "max_sites" | "grants" => self.sites,
            _ => true,
        }
    }
}
