//! `keyward routes from-openapi`: makes a config's `auth` and `routes` of an OpenAPI document.
//!
//! A route cannot say all that a document can. Where it cannot, it asks for more than the document
//! does, and a note says so.

mod document;
mod order;
mod paths;
mod routes;
mod security;
mod servers;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::{Map, Value};

use self::document::{Document, EXTENSION};
use self::paths::Binding;
use self::routes::Route;
use self::security::Security;
use super::error::CliError;
use super::source_file::{Mistake, SourceFile};
use super::{output, yaml};
use crate::config::{Config, Diagnostic};

/// What the document's own `x-keyward` may hold: the sections that a route can refer to. A document
/// may come from anywhere, so it cannot add keys or change who is trusted.
const SHARED_SECTIONS: [&str; 4] = ["use_cases", "meters", "limits", "profiles"];

#[derive(Args)]
pub struct RoutesCommand {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Print a config with the routes of an OpenAPI document
    FromOpenapi {
        /// An OpenAPI 3 document in JSON or YAML, or - for standard input
        #[arg(id = "openapi", value_name = "FILE")]
        file: PathBuf,
        #[command(flatten)]
        options: OpenApiOptions,
    },
}

#[derive(Args, Default)]
pub struct OpenApiOptions {
    /// What precedes the document's paths at the gateway, in place of its first server's path
    #[arg(long, value_name = "PATH", requires = "openapi")]
    base_path: Option<String>,
    /// Make a path parameter name the key's own org, workspace or site, as in workspace=tenantId
    #[arg(
        long,
        value_name = "NAME[=PARAMETER]",
        value_delimiter = ',',
        requires = "openapi"
    )]
    bind: Vec<Binding>,
}

impl RoutesCommand {
    pub fn run(self) -> Result<(), CliError> {
        let Action::FromOpenapi { file, options } = self.action;
        output::print(GeneratedConfig::read(&file, &options)?.render().trim_end())
    }
}

/// What is wrong with a document, and what had to be changed to make routes of it.
#[derive(Default)]
struct Findings {
    mistakes: Vec<Mistake>,
    /// Each with the number of further places that it is true of.
    notes: Vec<(Mistake, usize)>,
}

impl Findings {
    fn refuse(&mut self, path: impl Into<String>, reason: impl Into<String>) {
        let mistake = Mistake::new(path, reason);
        if !self.mistakes.contains(&mistake) {
            self.mistakes.push(mistake);
        }
    }

    fn note(&mut self, path: &str, reason: impl Into<String>) {
        let reason = reason.into();
        let mut notes = self.notes.iter_mut();
        match notes.find(|(first, _)| first.reason == reason) {
            Some((first, _)) if first.path == path => {}
            Some((_, others)) => *others += 1,
            None => self.notes.push((Mistake::new(path, reason), 0)),
        }
    }
}

/// A config that passes `check --strict`.
pub struct GeneratedConfig {
    pub auth: Map<String, Value>,
    /// The sections that the routes refer to.
    pub definitions: Map<String, Value>,
    routes: Vec<Value>,
}

impl GeneratedConfig {
    /// Prints its notes to standard error.
    pub fn read(file: &Path, options: &OpenApiOptions) -> Result<Self, CliError> {
        let file = SourceFile::read(file)?;
        let mut findings = Findings::default();
        let Some(config) = Self::generate(file.value(), options, &mut findings) else {
            return Err(file.error(findings.mistakes).into());
        };
        for (mut note, others) in findings.notes {
            if others > 0 {
                note.reason += &format!(" Other such places: {others}.");
            }
            output::print_stderr(&format!("warning: {}", file.error([note])));
        }
        Ok(config)
    }

    /// `None` if there is a mistake.
    fn generate(root: &Value, options: &OpenApiOptions, findings: &mut Findings) -> Option<Self> {
        let document = Document::new(root, findings)?;
        let operations = document.operations(findings);
        let security = Security::new(&document, &operations, findings);
        let routes = routes::build(&document, &operations, &security, options, findings);
        let definitions = shared_sections(root, findings);
        if !findings.mistakes.is_empty() {
            return None;
        }
        if routes.is_empty() {
            findings.refuse("paths", "The document has no operations to make routes of.");
            return None;
        }
        let config = Self {
            auth: security.into_auth_section(),
            definitions,
            routes: routes.iter().map(Route::to_value).collect(),
        };
        let Err(diagnostics) = Config::from_yaml(&config.render()) else {
            return Some(config);
        };
        for diagnostic in diagnostics {
            let Mistake { path, reason } = trace_back(diagnostic, &routes);
            findings.refuse(path, reason);
        }
        None
    }

    fn render(&self) -> String {
        let mut fields = Map::from_iter([
            ("strict".into(), true.into()),
            ("auth".into(), self.auth.clone().into()),
        ]);
        fields.extend(self.definitions.clone());
        yaml::render_document(&fields, 1) + &self.render_routes()
    }

    pub fn render_routes(&self) -> String {
        let fields = Map::from_iter([("routes".into(), self.routes.clone().into())]);
        yaml::render_document(&fields, 1)
    }
}

fn shared_sections(root: &Value, findings: &mut Findings) -> Map<String, Value> {
    let sections = document::extension(root, "", findings);
    for name in sections.keys() {
        if !SHARED_SECTIONS.contains(&name.as_str()) {
            let reason = format!(
                "At the top, `{EXTENSION}` may hold only {}. A route's fields go on its operation.",
                SHARED_SECTIONS.join(", ")
            );
            findings.refuse(format!("{EXTENSION}.{name}"), reason);
        }
    }
    sections
}

/// Turns a mistake in the generated config into one at the place in the document that caused it.
fn trace_back(diagnostic: Diagnostic, routes: &[Route]) -> Mistake {
    let Some((path, reason)) = diagnostic.text.split_once(": ") else {
        return Mistake::new("", diagnostic.text);
    };
    if let Some((index, field)) = path
        .strip_prefix("routes[")
        .and_then(|rest| rest.split_once(']'))
        && let Some(route) = index
            .parse()
            .ok()
            .and_then(|index: usize| routes.get(index))
    {
        let mut reason = reason.to_owned();
        if [".limit", ".meter", ".use_case", ".data_type"].contains(&field) {
            reason += &format!(" The document's own `{EXTENSION}`, at its top, can define it.");
        }
        return Mistake::new(route.source_of(field), reason);
    }
    match path.split(['.', '[']).next() {
        Some("routes") => Mistake::new("paths", format!("There are too many routes. {reason}")),
        Some("auth") => Mistake::new("components.securitySchemes", reason),
        _ => Mistake::new(format!("{EXTENSION}.{path}"), reason),
    }
}
