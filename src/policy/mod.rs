//! The rules that decide a request, as tables compiled from the config and from stored keys.
//!
//! Nothing here does I/O or reads a clock. Most of it runs on every request, so it borrows from the
//! request and allocates only for unusual ones.

pub mod addresses;
mod cookies;
pub mod credential;
pub mod credits;
pub mod features;
mod intern;
pub mod issuer;
pub mod key_rules;
pub mod limit;
pub mod meter;
pub mod methods;
pub mod origins;
pub mod overrides;
pub mod path;
pub mod permissions;
pub mod profiles;
pub mod request;
pub mod route;
pub mod schemes;
pub mod table;
pub mod template;
pub mod tenant;
pub mod webhook;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use self::addresses::TrustedProxies;
use self::credential::KeySources;
use self::features::Features;
use self::issuer::{OidcClient, PeopleIssuer};
use self::key_rules::KeyRules;
use self::limit::{LimitCatalog, RouteLimit};
use self::meter::MeterCatalog;
use self::overrides::BodyKind;
use self::profiles::ProfileSchema;
use self::route::Access;
use self::table::RouteTable;
use self::webhook::Webhooks;
use crate::model::form::choice;
use crate::model::key::KeyDefaults;
use crate::model::key_format::KeyFormats;
use crate::model::limits::Limits;
use crate::model::names::{Slug, UseCase};
use crate::model::plan::Terms;
use crate::model::secret::KeyDigest;

choice! {
    /// `shadow` decides, logs and counts, but lets every request through. `off` checks nothing and
    /// adds no identity.
    AuthMode { Enforce = "enforce", Shadow = "shadow", Off = "off", }
}
choice! {
    /// `pass` sends preflights on to the upstream and adds no CORS header.
    CorsMode { Answer = "answer", Pass = "pass", }
}
choice! {
    /// `service` leaves quotas to Envoy's rate limit filter, and `inline` applies them in the
    /// ext_authz call.
    QuotaMode { Service = "service", Inline = "inline", }
}

/// Which headers tell a client of its limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QuotaHeaders {
    pub x_ratelimit: bool,
    pub ietf: bool,
}

impl QuotaHeaders {
    pub const USUAL: Self = Self {
        x_ratelimit: true,
        ietf: false,
    };
}

/// The part of the config that a reload replaces, in compiled form.
#[derive(Debug)]
pub struct Policy {
    pub mode: AuthMode,
    pub cors: CorsMode,
    pub quota_mode: QuotaMode,
    pub quota_headers: QuotaHeaders,
    pub key_sources: KeySources,
    /// `Referer` may stand in for a missing `Origin`.
    pub referer_fallback: bool,
    /// In lower case.
    pub request_id_header: Cow<'static, str>,
    pub trusted_proxies: TrustedProxies,
    /// The kinds of body in which the upstream honours `_method`.
    pub body_overrides: Vec<BodyKind>,
    /// From the config's `auth.brute_force_limits`.
    pub brute_force_limits: BruteForceLimits,
    /// Each use case, and whether a key has it unless it says otherwise.
    pub use_cases: BTreeMap<UseCase, bool>,
    pub limits: LimitCatalog,
    pub meters: MeterCatalog,
    pub routes: RouteTable,
    pub features: Features,
    pub static_keys: HashMap<KeyDigest, StaticKey>,
    pub key_formats: KeyFormats,
    pub key_defaults: KeyDefaults,
    /// How many calls each key may make to the REST API.
    pub admin_limits: Limits,
    /// The issuer of the JWTs that people call the REST API with.
    pub admin_issuer: Option<PeopleIssuer>,
    /// Single sign-on for the console.
    pub oidc: Option<OidcClient>,
    pub profiles: ProfileSchema,
    pub webhooks: Arc<Webhooks>,
    /// For the console's examples.
    pub gateway_url: Option<url::Url>,
}

impl Policy {
    /// A sentence for each thing that the plan sets to no effect.
    pub fn plan_warnings(&self, terms: &Terms) -> Vec<String> {
        let mut warnings = self.limits.warnings(&terms.named_limits);
        for meter in terms.prices.keys() {
            if let Err(reason) = self.meters.find(meter) {
                warnings.push(format!(
                    "`prices.{meter}` has nothing new to price. {reason}"
                ));
            }
        }
        warnings
    }

    /// Each limit of a route that takes keys, once.
    pub fn limits_of_key_routes(&self) -> Vec<&RouteLimit> {
        let routes = self.routes.routes().iter();
        let key_routes = routes.filter(|route| route.access == Access::Key);
        let limits = key_routes.flat_map(|route| &route.limits).map(Arc::as_ref);
        let mut seen = HashSet::default();
        limits.filter(|limit| seen.insert(limit.id)).collect()
    }

    pub fn has_use_case(&self, key: &KeyRules, name: &UseCase) -> bool {
        key.use_case(name)
            .or_else(|| self.use_cases.get(name).copied())
            .unwrap_or(false)
    }
}

/// When an address that guesses keys is slowed, and by how much.
#[derive(Debug, Clone, Copy)]
pub struct BruteForceLimits {
    /// Distinct unknown keys in a minute from one address, after which its look-ups are slowed.
    pub max_unknown_keys: usize,
    /// How many uncached keys of a slowed address are looked up each second.
    pub lookups_per_second: u32,
}

/// A key from the config.
#[derive(Debug)]
pub struct StaticKey {
    /// Used when no stored workspace has the slug.
    pub org: Slug,
    pub workspace: Slug,
    pub rules: Arc<KeyRules>,
}

/// Settings for a property test that tries the same cases on every run.
#[cfg(test)]
pub(crate) fn seeded_proptest_config(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x6b65_7977),
        failure_persistence: None,
        ..Config::default()
    }
}
