//! `keyward export`: prints the manifest as YAML, without the fields that have their defaults.

use clap::Args;
use serde_json::{Map, Value, json};

use crate::cli::client::decode;
use crate::cli::error::CliError;
use crate::cli::remote::ConnectionArgs;
use crate::cli::yaml;
use crate::model::limits::LimitOverrides;
use crate::model::names::DEFAULT_NAME;
use crate::model::plan::Terms;
use crate::model::profile::Document;

/// A section and each of its entries take a line for each field, which keeps diffs small.
const INLINE_FROM: usize = 2;

#[derive(Args)]
pub struct ExportCommand {
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl ExportCommand {
    pub fn run(self) -> Result<(), CliError> {
        let manifest = self.connection.client()?.get(&["manifest"], &[])?;
        self.connection.output().print_reply(&manifest, || {
            let mut sections: Map<String, Value> = decode(&manifest)?;
            shorten(&mut sections);
            let text = yaml::render_document(&sections, INLINE_FROM);
            Ok(text.trim_end().into())
        })
    }
}

fn shorten(sections: &mut Map<String, Value>) {
    for (_, plan) in entries(sections.get_mut("plans")) {
        for (_, price) in entries(plan.get_mut("prices")) {
            drop_defaults(price, &json!({"included": 0, "per": 1}));
        }
        drop_defaults(plan, &json!(Terms::default()));
    }
    for (slug, org) in entries(sections.get_mut("orgs")) {
        drop_defaults(org, &json!({"name": slug}));
    }
    for (slug, workspace) in entries(sections.get_mut("workspaces")) {
        shorten_workspace(slug, workspace);
    }
}

fn shorten_workspace(slug: &str, workspace: &mut Value) {
    if let Some(overrides) = workspace.get_mut("overrides") {
        drop_defaults(overrides, &json!(LimitOverrides::default()));
    }
    for (_, role) in entries(workspace.get_mut("roles")) {
        drop_defaults(role, &json!({"permissions": [], "grants": []}));
    }
    for (id, site) in entries(workspace.get_mut("sites")) {
        drop_defaults(site, &json!({"name": id, "require_key": false}));
    }
    for (_, of_kind) in entries(workspace.get_mut("profiles")) {
        for (_, profile) in entries(Some(of_kind)) {
            shorten_profile(profile);
        }
    }
    let defaults = json!({
        "name": slug, "org": DEFAULT_NAME, "billing_day": 1,
        "roles": {}, "sites": {}, "profiles": {}, "default_profiles": {},
    });
    drop_defaults(workspace, &defaults);
}

fn shorten_profile(profile: &mut Value) {
    drop_defaults(profile, &Value::Null);
    let Some(document) = profile.get_mut("profile") else {
        return;
    };
    let mut defaults = json!(Document::default());
    if let Some(filters) = document.get_mut("filters") {
        drop_defaults(filters, &defaults["filters"]);
    }
    defaults["filters"] = json!({});
    // This field is required.
    defaults["enabled"] = Value::Null;
    drop_defaults(document, &defaults);
}

fn entries(map: Option<&mut Value>) -> impl Iterator<Item = (&String, &mut Value)> {
    map.and_then(Value::as_object_mut).into_iter().flatten()
}

/// Removes the fields that are null, or the same as in `defaults`.
fn drop_defaults(object: &mut Value, defaults: &Value) {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|name, value| !value.is_null() && *value != defaults[name]);
    }
}
