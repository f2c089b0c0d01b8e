//! The config file: reads it, names each mistake with its place, and compiles the rest into a [`Policy`].

mod auth;
mod jwt;
mod new_keys;
mod profiles;
mod routes;
mod settings;
mod static_keys;
pub mod text;
mod tls;
mod warnings;
mod yaml;

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};

use self::auth::AuthSection;
use self::jwt::AdminSection;
use self::new_keys::{KeyDefaultsSection, KeyFormatsSection};
use self::profiles::ProfilesSection;
use self::routes::RouteSection;
pub use self::routes::unknown_use_case;
pub use self::settings::{Flags, ListenAddr, Service, Settings, UsageSettings};
use self::settings::{QuotaSection, StartupSections};
use self::static_keys::StaticKeySection;
pub use self::tls::TlsFiles;
use self::yaml::{Position, YamlTree};
use crate::model::form::{Capped, Field, Input, Issues, form};
use crate::model::names::UseCase;
use crate::policy::Policy;
use crate::policy::table::RouteTable;
use crate::telemetry::METRICS;

const MAX_FILE_BYTES: u64 = 16 << 20;

form! {
    /// Keyward's configuration.
    struct ConfigFile {
        /// Makes each warning about this file an error.
        strict: bool,
        auth: Option<AuthSection>,
        /// Each use case, and whether a key has it unless it says otherwise.
        use_cases: BTreeMap<UseCase, bool>,
        /// The first match wins, and a request that matches none is refused.
        routes: Option<Capped<Vec<RouteSection>, 10_000>>,
        /// Keys that live in this file, and need no database rows.
        keys: Option<Vec<StaticKeySection>>,
        key_formats: Option<KeyFormatsSection>,
        key_defaults: Option<KeyDefaultsSection>,
        quota: Option<QuotaSection>,
        admin: Option<AdminSection>,
        profiles: Option<ProfilesSection>,
        /// Where clients reach the API, for the console's examples.
        gateway_url: String,
        ..sections: StartupSections,
    }
}

pub struct Config {
    pub policy: Policy,
    /// Read at start-up only.
    pub settings: Settings,
    /// Things that are allowed, and probably not meant.
    pub warnings: Vec<Diagnostic>,
}

/// Something to say about one place in the file.
#[derive(Debug)]
pub struct Diagnostic {
    position: Option<Position>,
    text: String,
}

impl Diagnostic {
    /// In the form that editors and CI logs link to.
    pub fn in_file(&self, file: &Path) -> String {
        match self.position {
            Some(Position { line, column }) => {
                format!("{}:{line}:{column}: {}", file.display(), self.text)
            }
            None => format!("{}: {}", file.display(), self.text),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub struct ConfigError {
    file: PathBuf,
    mistakes: Vec<Diagnostic>,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<String> = self
            .mistakes
            .iter()
            .map(|mistake| mistake.in_file(&self.file))
            .collect();
        f.write_str(&lines.join("\n"))
    }
}

impl Config {
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        let text = text::read_to_string(file, MAX_FILE_BYTES);
        let config = text
            .map_err(|error| {
                vec![Diagnostic {
                    position: None,
                    text: error.to_string(),
                }]
            })
            .and_then(|text| Self::from_yaml(&text));
        config.map_err(|mistakes| ConfigError {
            file: file.into(),
            mistakes,
        })
    }

    /// As if the file said `strict: true`.
    pub fn load_strictly(file: &Path) -> Result<Self, ConfigError> {
        let config = Self::load(file)?;
        if config.warnings.is_empty() {
            return Ok(config);
        }
        Err(ConfigError {
            file: file.into(),
            mistakes: config.warnings,
        })
    }

    /// A JSON Schema of the file, for editors.
    pub fn schema() -> serde_json::Value {
        let mut schema = serde_json::json!({"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "Keyward"});
        if let (Some(schema), Ok(serde_json::Value::Object(fields))) = (
            schema.as_object_mut(),
            serde_json::to_value(<ConfigFile as Field>::schema()),
        ) {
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

    pub fn from_yaml(text: &str) -> Result<Self, Vec<Diagnostic>> {
        let document = YamlTree::parse(text)
            .map_err(|(position, text)| vec![Diagnostic { position, text }])?;
        let Input {
            form: file,
            mut issues,
        } = Input::<ConfigFile>::read(&document.value);
        let strict = file.strict.unwrap_or(false);
        let (policy, mut settings) = compile(file, &mut issues);
        let fixed = StartupSections::field_names()
            .into_iter()
            .map(|name| &document.value[name])
            .chain([&document.value["quota"]["redis_timeout"]]);
        settings.as_written = BuildHasherDefault::<DefaultHasher>::new()
            .hash_one(fixed.filter(|value| !value.is_null()).collect::<Vec<_>>());
        if !issues.is_empty() {
            return Err(remarks(issues, &document));
        }
        let mut warnings = Issues::default();
        warnings::check_routes(&policy.routes, &mut warnings);
        warnings::check_static_keys(&document.value["keys"], &mut warnings);
        let warnings = remarks(warnings, &document);
        if strict && !warnings.is_empty() {
            return Err(warnings);
        }
        Ok(Self {
            policy,
            settings,
            warnings,
        })
    }

    /// Logs the warnings of a config that comes into use, and sets their gauge.
    pub fn report_warnings(&self, file: &Path) {
        for warning in &self.warnings {
            tracing::warn!("{}", warning.in_file(file));
        }
        METRICS.config_warnings.set(self.warnings.len() as i64);
    }
}

fn remarks(issues: Issues, document: &YamlTree) -> Vec<Diagnostic> {
    let remark = |issue: crate::model::form::FieldIssue| Diagnostic {
        position: document.position_of(&issue.path),
        text: if issue.path.is_empty() {
            issue.reason
        } else {
            format!("{}: {}", issue.path, issue.reason)
        },
    };
    let mut remarks: Vec<Diagnostic> = issues.into_vec().into_iter().map(remark).collect();
    remarks.sort_by_key(|remark| remark.position);
    remarks
}

fn default_use_cases() -> BTreeMap<UseCase, bool> {
    use crate::model::names::Checked;
    let defaults = [
        ("data_api", true),
        ("auth", false),
        ("live_events", false),
        ("active_match_data", true),
    ];
    defaults
        .into_iter()
        .map(|(name, has)| (UseCase::trusted(name), has))
        .collect()
}

fn compile(file: ConfigFile, issues: &mut Issues) -> (Policy, Settings) {
    let auth = file.auth.flatten().unwrap_or_default();
    let quota = file.quota.flatten().unwrap_or_default();
    let admin = file.admin.flatten().unwrap_or_default();
    let key_defaults = file.key_defaults.flatten().unwrap_or_default();
    let use_cases = file.use_cases.unwrap_or_else(default_use_cases);
    let key_sources = issues.within("auth", |issues| auth.key_sources(issues));
    let sections = file
        .routes
        .flatten()
        .map(|routes| routes.0)
        .unwrap_or_default();
    let profiles = file.profiles.flatten().unwrap_or_default().compile(issues);
    let routes = routes::compile(
        sections,
        &use_cases,
        &key_sources,
        &profiles.historical,
        issues,
    );
    let policy = Policy {
        mode: auth.mode.unwrap_or_default(),
        cors: auth.cors.unwrap_or_default(),
        quota_mode: quota.mode.unwrap_or_default(),
        referer_fallback: auth.referer_fallback.unwrap_or(true),
        request_id_header: issues.within("auth", |issues| auth.request_id_header(issues)),
        trusted_proxies: auth.trusted_proxies(),
        guessing: auth.brute_force_limits(),
        body_overrides: auth.body_overrides.unwrap_or_default(),
        routes: RouteTable::new(routes),
        static_keys: static_keys::compile(
            file.keys.flatten().unwrap_or_default(),
            &use_cases,
            &profiles,
            issues,
        ),
        key_formats: file.key_formats.flatten().unwrap_or_default().compile(),
        key_defaults: issues.within("key_defaults", |issues| {
            key_defaults.compile(&use_cases, issues)
        }),
        admin_limits: admin.limits.unwrap_or_default(),
        people: admin.compile(issues),
        gateway_url: file.gateway_url.and_then(|url| {
            issues.within("gateway_url", |issues| {
                issues.check(jwt::parse_http_url(&url))
            })
        }),
        profiles,
        key_sources,
        use_cases,
    };
    (policy, Settings::new(file.sections, &quota))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mistakes(yaml: &str) -> Vec<String> {
        Config::from_yaml(yaml)
            .err()
            .unwrap()
            .iter()
            .map(|mistake| mistake.in_file(Path::new("k.yaml")))
            .collect()
    }

    #[test]
    fn every_mistake_is_named_with_its_place() {
        let yaml =
            "auth:\n  mod: shadow\nroutes:\n  - path: /a\n    permission:\n  - {methods: [GET]}\n";
        let expected = [
            "k.yaml:2:3: auth.mod: This field is not known. Did you mean `mode`?",
            "k.yaml:5:5: routes[0].permission: Expected a string.",
            "k.yaml:6:5: routes[1].path: This field is required.",
        ];
        assert_eq!(mistakes(yaml), expected);
    }

    #[test]
    fn a_check_that_would_never_run_is_a_mistake() {
        let found = mistakes("routes: [{path: /a, access: public, permission: 'a:b'}]");
        assert_eq!(
            found,
            ["k.yaml:1:37: routes[0].permission: This applies only to routes with `access: key`."]
        );
    }

    #[test]
    fn settings_for_keys_and_records_that_could_not_work_are_mistakes() {
        for (yaml, expected) in [
            (
                "auth: {schemes: ['Api Key']}",
                "auth.schemes[0]: Expected 1 to 64",
            ),
            ("auth: {schemes: [], headers: []}", "no way to send a key"),
            (
                "routes: [{path: /a, data_type: timeline, nested: {'/b[*]': timeline}}]",
                "Expected a JSON pointer",
            ),
            (
                "routes: [{path: /a, data_type: timeline, nested: {/b/: timeline}}]",
                "Expected a JSON pointer",
            ),
            ("auth: {cookie: 'a=b'}", "auth.cookie: Expected 1 to 128"),
            (
                "auth: {request_id_header: Content-Length}",
                "auth.request_id_header: This response header has a meaning",
            ),
            (
                "key_formats: {secret: 'sk_{tenant}_'}",
                "key_formats.secret: Expected 1 to 64",
            ),
            (
                "key_defaults: {use_cases: {data_apy: true}}",
                "Did you mean `data_api`?",
            ),
            (
                "key_defaults: {org_wide: true}",
                "key_defaults.org_wide: This field is not known.",
            ),
            (
                "profiles: {aggregate_types: [leaderboard]}",
                "Did you mean `leaderboards`?",
            ),
            (
                "routes: [{path: /a, require_any_header: [X-Api-Key]}]",
                "A key header is removed",
            ),
            (
                "routes: [{path: /a, nested: {/b: timeline}}]",
                "routes[0].nested: This needs `data_type`.",
            ),
            (
                "routes: [{path: /a, data_type: timeline, nested: {b: timeline}}]",
                "Expected a JSON pointer",
            ),
            (
                "routes: [{path: /a, data_type: timeline, nested: {/b: matchPlayer}}]",
                "Did you mean `matchPlayers`?",
            ),
        ] {
            let found = mistakes(yaml);
            assert!(
                found.len() == 1 && found[0].contains(expected),
                "{yaml}: {found:?}"
            );
        }
    }

    #[test]
    fn an_empty_file_and_a_repeated_key_are_mistakes() {
        assert_eq!(mistakes("# nothing\n"), ["k.yaml: The file is empty."]);
        assert_eq!(
            mistakes("routes: []\nroutes: []"),
            ["k.yaml:2:1: The key `routes` appears twice."]
        );
    }

    #[test]
    fn a_value_that_yaml_takes_for_syntax_is_told_to_be_quoted() {
        for (yaml, quoted) in [
            ("routes: [{path: /pet/{petId}}]", "\"/pet/{petId}\""),
            (
                "routes:\n  - {path: /a/{x}/b/{*rest}, cost: 2}",
                "\"/a/{x}/b/{*rest}\"",
            ),
            ("routes:\n  - {path: /{*rest}}", "\"/{*rest}\""),
            (
                "routes:\n  - path: /a\n    hosts: [*.example.com]",
                "\"*.example.com\"",
            ),
        ] {
            let found = mistakes(yaml);
            assert!(
                found[0].contains("quotes") && found[0].contains(quoted),
                "{found:?}"
            );
        }
        assert!(!mistakes("keys: [{token: /se{cret}}]")[0].contains("cret"));
    }

    #[test]
    fn aliases_work_but_cannot_multiply_without_bound() {
        let routes = "routes:\n  - &base {path: /a, cost: 3}\n  - {<<: *base, path: /b}";
        let config = Config::from_yaml(routes).unwrap();
        assert_eq!(
            (
                &*config.policy.routes.routes()[1].template.text,
                config.policy.routes.routes()[1].cost
            ),
            ("/b", 3)
        );

        let level = |n: usize| {
            format!(
                "a{n}: &a{n} [{}]\n",
                vec![format!("*a{}", n - 1); 10].join(",")
            )
        };
        let bomb = format!("a0: &a0 x\n{}", (1..12).map(level).collect::<String>());
        assert!(mistakes(&bomb)[0].contains("too large once its aliases are expanded"));
    }
}
