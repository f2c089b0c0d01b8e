//! Leaves out of tables the use cases, profiles and sites that none of the config's routes use.

use serde_json::Value;

use super::client::{ApiClient, decode};
use super::table::{self, TableColumn};
use crate::policy::features;

/// What a table may show. `None` is everything.
#[derive(Default)]
pub struct Features(Option<features::Features>);

impl Features {
    /// It cannot fail. An earlier release has no such route, and the secret of a key that was just
    /// made must be shown whatever becomes of this call.
    pub fn fetch(api: &ApiClient) -> Self {
        let reply = api.get(&["features"], &[]).ok();
        Self(reply.and_then(|reply| decode(&reply).ok()))
    }

    /// Whether a field, or a check of `explain`, can matter with these routes.
    pub fn uses(&self, name: &str) -> bool {
        self.0.as_ref().is_none_or(|used| used.uses(name))
    }

    /// The columns that can matter.
    pub fn columns(&self, columns: &[TableColumn]) -> Vec<TableColumn> {
        let is_used = |(_, pointer): &&TableColumn| self.uses(pointer.trim_start_matches('/'));
        columns.iter().filter(is_used).copied().collect()
    }

    /// One row for each field that can matter.
    pub fn render_fields(&self, item: &Value) -> String {
        let mut item = item.clone();
        if let Some(fields) = item.as_object_mut() {
            fields.retain(|name, _| self.uses(name));
        }
        if let Some(used) = &self.0
            && let Some(Value::Object(use_cases)) = item.get_mut("use_cases")
        {
            use_cases.retain(|name, _| used.use_cases.iter().any(|used| **used == **name));
        }
        table::render_fields(&item)
    }
}
