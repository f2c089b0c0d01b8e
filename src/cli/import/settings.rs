//! The fields that the command's flags give to every key of the file.

use serde_json::{Map, Value, json};

use super::error::ImportError;
use crate::cli::body::RequestBody;
use crate::model::form::Input;
use crate::model::key::KeyEdit;

#[derive(Clone, Default)]
pub struct CommonSettings(Map<String, Value>);

impl CommonSettings {
    /// Checks the flags here, so that a mistake in one is not reported for each row.
    pub fn new(flags: RequestBody) -> Result<Self, ImportError> {
        let flags = json!(flags);
        let issues = Input::<KeyEdit>::read(&flags).issues.into_vec();
        if let Some(issue) = issues.into_iter().next() {
            return Err(ImportError::InvalidFlag {
                field: issue.path,
                reason: issue.reason,
            });
        }
        Ok(Self(flags.as_object().cloned().unwrap_or_default()))
    }

    pub fn grants_permissions(&self) -> bool {
        self.0.contains_key("role") || self.0.contains_key("permissions")
    }

    /// What the row says holds. The flags fill in the fields and entries that it lacks, and add to
    /// its permissions.
    pub fn fill_in(&self, fields: &mut Map<String, Value>) {
        for (name, common) in &self.0 {
            match (fields.get_mut(name), common) {
                (None, _) => {
                    fields.insert(name.clone(), common.clone());
                }
                (Some(Value::Array(own)), Value::Array(common))
                    if own.is_empty() || name == "permissions" =>
                {
                    let lacking = common.iter().filter(|entry| !own.contains(entry));
                    let lacking: Vec<Value> = lacking.cloned().collect();
                    own.extend(lacking);
                }
                (Some(Value::Object(own)), Value::Object(common)) => {
                    for (entry, value) in common {
                        own.entry(entry).or_insert_with(|| value.clone());
                    }
                }
                (Some(_), _) => {}
            }
        }
    }
}
