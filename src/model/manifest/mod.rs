//! A manifest: the plans, organizations and workspaces that an installation has, or should have.
//!
//! What is stored and what a file asks for both take these types, with every default filled in, so
//! that the two can be compared field by field.

mod forms;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

pub use self::forms::{ApplyOptions, DesiredState, ManifestForm};
use super::audit::changes;
use super::form::choice;
use super::limits::LimitOverrides;
use super::names::{Description, KeyPrefix, Name, PlanName, RoleName, SiteId, Slug};
use super::permission::Permission;
use super::plan::Terms;
use super::profile::{Document, ProfileKind};
use super::tenant::Grant;

#[derive(Debug, Serialize, ToSchema)]
pub struct Manifest {
    #[schema(value_type = BTreeMap<String, Terms>)]
    pub plans: BTreeMap<PlanName, Terms>,
    #[schema(value_type = BTreeMap<String, OrgSpec>)]
    pub orgs: BTreeMap<Slug, OrgSpec>,
    #[schema(value_type = BTreeMap<String, WorkspaceSpec>)]
    pub workspaces: BTreeMap<Slug, WorkspaceSpec>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct OrgSpec {
    pub name: Name,
    pub plan: Option<PlanName>,
    pub max_key_lifetime_days: Option<u64>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct WorkspaceSpec {
    #[serde(flatten)]
    #[schema(inline)]
    pub fields: WorkspaceFields,
    #[schema(value_type = BTreeMap<String, RoleSpec>)]
    pub roles: BTreeMap<RoleName, RoleSpec>,
    #[schema(value_type = BTreeMap<String, SiteSpec>)]
    pub sites: BTreeMap<SiteId, SiteSpec>,
    /// By kind, and then by name or id.
    #[schema(value_type = BTreeMap<String, BTreeMap<String, ProfileSpec>>)]
    pub profiles: BTreeMap<ProfileKind, BTreeMap<Name, ProfileSpec>>,
    /// By kind: an entry of `profiles`, or a system profile.
    #[schema(value_type = BTreeMap<String, String>)]
    pub default_profiles: BTreeMap<ProfileKind, Name>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct WorkspaceFields {
    pub name: Name,
    pub org: Slug,
    pub plan: Option<PlanName>,
    pub max_keys: Option<u64>,
    /// Null once they have ended.
    pub overrides: Option<LimitOverrides>,
    pub billing_day: u8,
    pub key_prefix: Option<KeyPrefix>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct RoleSpec {
    pub permissions: Vec<Permission>,
    pub grants: Vec<Grant>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct SiteSpec {
    pub name: Name,
    pub require_key: bool,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct ProfileSpec {
    /// Null if the profile is listed under its name, and not under its id.
    pub name: Option<Name>,
    pub description: Option<Description>,
    pub profile: Document,
}

choice! {
    ChangeAction { Create = "create", Update = "update", Delete = "delete", }
}

/// One resource that differs from a manifest.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct ManifestChange {
    pub action: ChangeAction,
    /// Its place in a manifest, such as `workspaces.acme.roles.support`.
    pub path: String,
    /// Each field that is set or changed, with its `from` and `to`.
    #[schema(value_type = Object)]
    pub fields: Map<String, Value>,
}

impl ManifestChange {
    /// `None` if the resource is as it should be.
    pub fn between<T: Serialize>(path: String, stored: Option<&T>, desired: &T) -> Option<Self> {
        let fields = changes(stored, Some(desired));
        let action = match stored {
            None => ChangeAction::Create,
            Some(_) if fields.is_empty() => return None,
            Some(_) => ChangeAction::Update,
        };
        Some(Self {
            action,
            path,
            fields,
        })
    }

    pub fn deletion(path: String) -> Self {
        Self {
            action: ChangeAction::Delete,
            path,
            fields: Map::new(),
        }
    }

    /// The body of a POST or a PATCH that makes this change.
    pub fn body(&self) -> Value {
        let fields = self.fields.iter();
        fields
            .map(|(name, change)| (name.clone(), change["to"].clone()))
            .collect()
    }
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ApplyReport {
    /// In the order in which they were made.
    pub changes: Vec<ManifestChange>,
    /// How many things the manifest lacks, which `prune` would delete.
    pub kept: u64,
    pub warnings: Vec<String>,
    pub dry_run: bool,
}
