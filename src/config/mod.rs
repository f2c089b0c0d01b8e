//! Loads the config file: reports each mistake with its position, and compiles a valid file into a
//! [`Policy`] and [`Settings`].
//!
//! Loading reads the file, the variables and files that it names for secrets, and the addresses
//! of this host's network interfaces, so that `policy/` needs no I/O.

mod admin;
mod auth;
mod diagnostic;
mod export;
mod flags;
mod issuer;
mod limits;
mod meters;
mod new_keys;
mod profiles;
mod routes;
mod settings;
mod static_keys;
#[cfg(test)]
mod tests;
pub mod text;
mod tls;
mod use_cases;
mod warnings;
mod webhooks;
mod yaml;

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use self::admin::AdminSection;
pub use self::admin::read_client_secret;
use self::auth::AuthSection;
pub use self::diagnostic::{ConfigError, Diagnostic};
pub use self::export::{OtlpProtocol, OtlpSettings};
pub use self::flags::{DEFAULT_CONFIG, Flags};
use self::limits::LimitSection;
use self::meters::MeterSection;
use self::new_keys::{KeyDefaultsSection, KeyFormatsSection};
use self::profiles::ProfilesSection;
use self::routes::RouteSection;
pub use self::settings::{ListenAddr, Service, Settings, UsageSettings};
use self::settings::{QuotaSection, StartupSections};
use self::static_keys::StaticKeySection;
pub use self::tls::TlsFiles;
pub use self::use_cases::unknown_use_case;
pub use self::warnings::{path_warning, translate_parameter};
use self::webhooks::WebhookSection;
pub use self::yaml::{REPEATED_KEY, YamlTree};
use crate::model::form::{Capped, Field, Input, Issues, NonNull, Nullable, form};
use crate::model::limits::LimitName;
use crate::model::meter::MeterName;
use crate::model::names::UseCase;
use crate::policy::Policy;
use crate::policy::features::Features;
use crate::policy::table::RouteTable;
use crate::telemetry::METRICS;

const MAX_FILE_BYTES: u64 = 16 << 20;

form! {
    /// Keyward's configuration.
    struct ConfigFile {
        /// Makes each warning about this file an error.
        strict: bool,
        auth: Nullable<AuthSection>,
        /// Each use case, and whether a key has it unless it says otherwise.
        use_cases: BTreeMap<UseCase, bool>,
        /// Quantities that routes read from their responses.
        meters: Nullable<Capped<BTreeMap<MeterName, MeterSection>, 256>>,
        /// Limits that routes can name.
        limits: Nullable<Capped<BTreeMap<LimitName, LimitSection>, 10_000>>,
        /// The first match wins, and a request that matches none is refused.
        routes: Nullable<Capped<Vec<RouteSection>, 10_000>>,
        /// Keys that live in this file, and need no database rows.
        keys: Nullable<Vec<StaticKeySection>>,
        key_formats: Nullable<KeyFormatsSection>,
        key_defaults: Nullable<KeyDefaultsSection>,
        quota: Nullable<QuotaSection>,
        admin: Nullable<AdminSection>,
        profiles: Nullable<ProfilesSection>,
        /// Where events are sent.
        webhooks: Nullable<Capped<Vec<WebhookSection>, 32>>,
        /// Where clients reach the API, for the console's examples.
        gateway_url: String,
        ..startup: StartupSections,
    }
}

pub struct Config {
    pub policy: Policy,
    /// Read at start-up only.
    pub settings: Settings,
    /// Things that are allowed, and probably not meant.
    pub warnings: Vec<Diagnostic>,
}

impl Config {
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        let text = text::read_to_string(file, MAX_FILE_BYTES).map_err(|error| {
            ConfigError::new(file, vec![Diagnostic::for_whole_file(error.to_string())])
        })?;
        let config = Self::from_yaml(&text).map_err(|errors| ConfigError::new(file, errors))?;
        tracing::debug!(
            file = %file.display(),
            routes = config.policy.routes.routes().len(),
            static_keys = config.policy.static_keys.len(),
            "read the config file"
        );
        Ok(config)
    }

    /// Loads it as if the file said `strict: true`, which makes each warning an error.
    pub fn load_strictly(file: &Path) -> Result<Self, ConfigError> {
        let config = Self::load(file)?;
        if !config.warnings.is_empty() {
            return Err(ConfigError::new(file, config.warnings));
        }
        Ok(config)
    }

    /// A JSON Schema of the file, for editors.
    pub fn schema() -> Value {
        let mut schema = json!({
            "$schema": "https://json-schema.org/draft/2020-12/schema",
            "title": "Keyward",
        });
        if let Ok(Value::Object(fields)) = serde_json::to_value(<ConfigFile as Field>::schema())
            && let Some(schema) = schema.as_object_mut()
        {
            schema.extend(fields);
        }
        schema
    }

    /// What applies when there is no file: every default, and no route.
    pub fn without_file() -> Self {
        let (policy, settings) = compile(ConfigFile::default(), &mut Issues::default());
        Self {
            policy,
            settings,
            warnings: Vec::new(),
        }
    }

    /// Fails with the first error of syntax, or else with every mistake in the order of the file.
    pub fn from_yaml(text: &str) -> Result<Self, Vec<Diagnostic>> {
        let tree = YamlTree::parse(text).map_err(|error| vec![error])?;
        let Input {
            form: file,
            mut issues,
        } = Input::<ConfigFile>::read(&tree.value);
        let is_strict = file.strict.unwrap_or(false);
        let (policy, mut settings) = compile(file, &mut issues);
        if !issues.is_empty() {
            return Err(to_diagnostics(issues, &tree));
        }
        settings.startup_hash = settings::hash_startup_values(&tree.value);

        let mut warnings = Issues::default();
        warnings::check_routes(&policy.routes, &mut warnings);
        warnings::check_limits_are_used(&policy, &mut warnings);
        warnings::check_meters(&policy, &mut warnings);
        warnings::check_static_keys(&tree.value["keys"], &mut warnings);
        admin::check_people(&policy, &mut warnings);
        let warnings = to_diagnostics(warnings, &tree);
        if is_strict && !warnings.is_empty() {
            return Err(warnings);
        }
        Ok(Self {
            policy,
            settings,
            warnings,
        })
    }

    /// Logs the warnings of a config that comes into use, and sets up its metrics.
    pub fn report_warnings(&self, file: &Path) {
        for warning in &self.warnings {
            tracing::warn!("{}", warning.render(file));
        }
        METRICS.config_warnings.set(self.warnings.len() as i64);
        for name in self.policy.meters.0.keys() {
            METRICS.add_meter(name);
        }
    }
}

fn to_diagnostics(issues: Issues, tree: &YamlTree) -> Vec<Diagnostic> {
    let issues = issues.into_vec().into_iter();
    tree.diagnose(issues.map(|issue| (issue.path, issue.reason)))
}

/// Fills in the defaults and checks the sections against each other. It goes on after a mistake, to
/// find the others, so the result may be used only if `issues` is empty.
fn compile(file: ConfigFile, issues: &mut Issues) -> (Policy, Settings) {
    // A section that is left out and one that is `null` both get the defaults.
    let auth = file.auth.non_null().unwrap_or_default();
    let quota = file.quota.non_null().unwrap_or_default();
    let admin = file.admin.non_null().unwrap_or_default();
    let profiles = file.profiles.non_null().unwrap_or_default();
    let static_keys = file.keys.non_null().unwrap_or_default();
    let key_formats = file.key_formats.non_null().unwrap_or_default();
    let key_defaults = file.key_defaults.non_null().unwrap_or_default();
    let routes = file.routes.non_null().map_or_else(Vec::new, |list| list.0);
    let limits = file
        .limits
        .non_null()
        .map(|named| named.0)
        .unwrap_or_default();
    let use_cases = file.use_cases.unwrap_or_else(use_cases::defaults);

    let key_sources = issues.within("auth", |issues| auth.key_sources(issues));
    let profiles = profiles.compile(issues);
    let meters = file.meters.non_null().map(|named| named.0);
    let meters = meters::compile(meters.unwrap_or_default(), issues);
    let limits = limits::compile(limits, &meters, issues);
    let routes = routes::compile(
        routes,
        &use_cases,
        &key_sources,
        &profiles.historical,
        &limits,
        &meters,
        issues,
    );
    let request_id_header = issues.within("auth", |issues| auth.request_id_header(issues));
    let static_keys = static_keys::compile(static_keys, &use_cases, &profiles, &limits, issues);
    let key_defaults = issues.within("key_defaults", |issues| {
        key_defaults.compile(&use_cases, &limits, issues)
    });
    let admin_limits = admin.limits(issues);
    let (admin_issuer, oidc) = admin.compile(issues);
    let webhooks = file
        .webhooks
        .non_null()
        .map_or_else(Vec::new, |list| list.0);
    let webhooks = webhooks::compile(webhooks, issues);
    let gateway_url = issues.within("gateway_url", |issues| {
        issues.check(issuer::parse_http_url(&file.gateway_url?))
    });

    let policy = Policy {
        mode: auth.mode.unwrap_or_default(),
        cors: auth.cors.unwrap_or_default(),
        quota_mode: quota.mode.unwrap_or_default(),
        quota_headers: quota.headers(),
        key_sources,
        referer_fallback: auth.referer_fallback.unwrap_or(true),
        request_id_header,
        trusted_proxies: auth.trusted_proxies(),
        brute_force_limits: auth.brute_force_limits(),
        body_overrides: auth.body_overrides.unwrap_or_default(),
        use_cases,
        limits,
        meters,
        features: Features::of(&routes),
        routes: RouteTable::new(routes),
        static_keys,
        key_formats: key_formats.compile(),
        key_defaults,
        admin_limits,
        admin_issuer,
        oidc,
        profiles,
        webhooks: webhooks.into(),
        gateway_url,
    };
    (policy, Settings::new(file.startup, &quota))
}
