//! The temporary organization, workspace, plan and keys with which the checks are made.

use reqwest::StatusCode;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::cli::api_error::ApiError;
use crate::cli::client::{ApiClient, decode};
use crate::cli::error::CliError;
use crate::manage::RouteView;

pub struct Sandbox<'a> {
    api: &'a ApiClient,
    /// Of its organization, its workspace, its plan and its site.
    pub name: String,
}

pub struct TemporaryKey {
    pub id: String,
    pub secret: SecretString,
}

/// What the gateway would decide.
#[derive(Deserialize)]
pub struct Explanation {
    pub allowed: bool,
    pub reason: Option<String>,
    pub route: Option<String>,
}

impl<'a> Sandbox<'a> {
    pub fn new(api: &'a ApiClient) -> Self {
        Self {
            api,
            name: format!("keyward-doctor-{:08x}", rand::random::<u32>()),
        }
    }

    /// The plan has no prices, so what the checks use costs nothing. The organization keeps them from
    /// spending a limit that customers share.
    pub fn create(&self) -> Result<(), CliError> {
        let name = &*self.name;
        self.api.put(&["plans", name], &json!({}))?;
        self.api
            .post(&["orgs"], &[], &json!({"slug": name, "plan": name}))?;
        let workspace = json!({"slug": name, "name": "Temporary, of keyward doctor", "org": name});
        self.api.post(&["workspaces"], &[], &workspace)?;
        let site = json!({"id": name, "require_key": true});
        self.api.post(&["workspaces", name, "sites"], &[], &site)?;
        Ok(())
    }

    /// Deletes as much as [`Self::create`] has made.
    pub fn delete(&self) -> Result<(), CliError> {
        for collection in ["workspaces", "orgs", "plans"] {
            match self.api.delete(&[collection, &self.name], &[]) {
                Err(error) if error.is_refusal(StatusCode::NOT_FOUND) => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Limits each key to this much a day.
    pub fn set_quota(&self, units: u64) -> Result<(), CliError> {
        let plan = json!({"limits": {"day": units}});
        self.api.put(&["plans", &self.name], &plan)?;
        Ok(())
    }

    /// A key that holds nothing. Each field is named, since `key_defaults` would fill it otherwise.
    pub fn create_key(&self) -> Result<TemporaryKey, CliError> {
        #[derive(Deserialize)]
        struct Issued {
            id: String,
            key: String,
        }
        let fields = json!({
            "name": "keyward doctor", "type": "secret", "expires_in": "1h", "read_only": false,
            "role": null, "permissions": [], "allowed_ips": [], "allowed_origins": [],
            "limits": {}, "named_limits": {},
            "historical_profile": "all", "live_profile": "all",
        });
        let reply = self
            .api
            .post(&["workspaces", &self.name, "keys"], &[], &fields)?;
        let Issued { id, key } = decode(&reply)?;
        Ok(TemporaryKey {
            id,
            secret: key.into(),
        })
    }

    /// Gives the key what the route asks for, and no more: the upstream is told what a key holds.
    pub fn fit_key(&self, key: &TemporaryKey, route: &RouteView) -> Result<(), CliError> {
        let mut permissions = route.permissions.clone();
        permissions.extend(
            route
                .service
                .iter()
                .map(|service| format!("{service}:doctor")),
        );
        let use_cases: Value = route
            .use_cases
            .iter()
            .map(|name| (name.clone(), true))
            .collect();
        self.edit_key(
            key,
            &json!({"permissions": permissions, "use_cases": use_cases}),
        )
    }

    pub fn edit_key(&self, key: &TemporaryKey, fields: &Value) -> Result<(), CliError> {
        self.api
            .patch(&["workspaces", &self.name, "keys", &key.id], fields)?;
        Ok(())
    }

    pub fn revoke(&self, key: &TemporaryKey) -> Result<(), CliError> {
        self.api
            .post_empty(&["workspaces", &self.name, "keys", &key.id, "revoke"])?;
        Ok(())
    }

    pub fn explain(&self, question: &Value) -> Result<Explanation, CliError> {
        let reply = self
            .api
            .post(&["workspaces", &self.name, "explain"], &[], question)?;
        Ok(decode(&reply)?)
    }

    /// How much of the plan's quota the key has used. `None` if the counters are out of reach.
    pub fn used_quota(&self, key: &TemporaryKey) -> Result<Option<u64>, CliError> {
        let path = ["workspaces", &self.name, "keys", &key.id, "quota"];
        let quota = match self.api.get(&path, &[]) {
            Err(CliError::Api(ApiError::Refused { status, .. })) if status.is_server_error() => {
                return Ok(None);
            }
            outcome => outcome?,
        };
        let windows = quota["windows"].as_array().into_iter().flatten();
        let used = windows.filter_map(|window| window["used"].as_u64()).max();
        Ok(Some(used.unwrap_or(0)))
    }

    /// How many of the key's requests the proxy has reported.
    pub fn recorded_requests(&self, key: &TemporaryKey) -> Result<u64, CliError> {
        let report = self
            .api
            .get(&["workspaces", &self.name, "keys", &key.id, "usage"], &[])?;
        Ok(decode(&report["statistics"]["total_requests"])?)
    }
}
