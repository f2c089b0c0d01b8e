//! Reads what is stored, in the shape of a manifest.

use std::collections::{BTreeMap, HashMap};

use uuid::Uuid;

use crate::manage::Result;
use crate::model::manifest::{
    Manifest, OrgSpec, ProfileSpec, RoleSpec, SiteSpec, WorkspaceFields, WorkspaceSpec,
};
use crate::model::names::{Checked, Name, Slug};
use crate::model::profile::{Profile, Profiles, SystemProfile};
use crate::model::tenant::Workspace;
use crate::model::time::Timestamp;
use crate::store::{TenantFilter, Tx};

pub struct StoredState {
    pub manifest: Manifest,
    /// With their ids, which a manifest mostly leaves out.
    pub profiles: HashMap<Slug, Profiles>,
}

impl StoredState {
    /// Reads each table once, so that the write lock is held briefly however many workspaces there
    /// are.
    pub async fn load(db: &mut Tx, now: Timestamp) -> Result<Self> {
        let mut by_id = HashMap::new();
        for workspace in db.all_workspaces(TenantFilter::default()).await? {
            by_id.insert(
                workspace.id,
                (workspace.slug.clone(), to_spec(workspace, now)),
            );
        }
        for (id, role) in db.all_roles().await? {
            if let Some((_, workspace)) = by_id.get_mut(&id) {
                let spec = RoleSpec {
                    permissions: role.permissions,
                    grants: role.grants,
                };
                workspace.roles.insert(role.name, spec);
            }
        }
        for site in db.all_sites().await? {
            if let Some((_, workspace)) = by_id.get_mut(&site.workspace_id) {
                let spec = SiteSpec {
                    name: site.name,
                    require_key: site.require_key,
                };
                workspace.sites.insert(site.id, spec);
            }
        }
        let mut profiles_by_slug = HashMap::new();
        for (id, profiles) in db.all_profiles().await? {
            if let Some((slug, workspace)) = by_id.get_mut(&id) {
                add_profiles(workspace, &profiles);
                profiles_by_slug.insert(slug.clone(), profiles);
            }
        }

        let mut orgs = BTreeMap::new();
        for org in db.all_orgs().await? {
            let spec = OrgSpec {
                name: org.name,
                plan: org.plan,
                max_key_lifetime_days: org.max_key_lifetime_days,
            };
            orgs.insert(org.slug, spec);
        }
        let plans = db.all_plans().await?.into_iter();
        Ok(Self {
            manifest: Manifest {
                plans: plans.map(|plan| (plan.name, plan.terms)).collect(),
                orgs,
                workspaces: by_id.into_values().collect(),
            },
            profiles: profiles_by_slug,
        })
    }
}

fn to_spec(workspace: Workspace, now: Timestamp) -> WorkspaceSpec {
    WorkspaceSpec {
        fields: WorkspaceFields {
            name: workspace.name,
            org: workspace.org,
            plan: workspace.plan,
            max_keys: workspace.max_keys,
            overrides: workspace
                .overrides
                .filter(|overrides| overrides.is_in_force(now)),
            billing_day: workspace.billing.day(),
            key_prefix: workspace.key_prefix,
        },
        roles: BTreeMap::new(),
        sites: BTreeMap::new(),
        profiles: BTreeMap::new(),
        default_profiles: BTreeMap::new(),
    }
}

fn add_profiles(workspace: &mut WorkspaceSpec, profiles: &Profiles) {
    // These stand for system profiles. An own profile that is the default replaces its entry.
    for (kind, id) in &profiles.defaults {
        let key = Name::new_unchecked(id);
        workspace.default_profiles.insert(*kind, key);
    }
    for profile in &profiles.own {
        let key = listed_as(profile, profiles);
        if profile.is_default {
            workspace.default_profiles.insert(profile.kind, key.clone());
        }
        let spec = ProfileSpec {
            name: is_listed_by_id(profile, profiles).then(|| profile.name.clone()),
            description: profile.description.clone(),
            profile: profile.profile.clone(),
        };
        let of_kind = workspace.profiles.entry(profile.kind).or_default();
        of_kind.insert(key, spec);
    }
}

/// The key under which a manifest lists a stored profile.
pub fn listed_as(profile: &Profile, all: &Profiles) -> Name {
    if is_listed_by_id(profile, all) {
        Name::new_unchecked(&profile.id)
    } else {
        profile.name.clone()
    }
}

/// True if a manifest chose its id, or if its name could mean another profile too.
fn is_listed_by_id(profile: &Profile, all: &Profiles) -> bool {
    let name = &*profile.name;
    let is_namesake = |other: &Profile| {
        other.kind == profile.kind
            && other.id != profile.id
            && (&*other.name == name || &*other.id == name)
    };
    Uuid::try_parse(&profile.id).is_err()
        || name.parse::<SystemProfile>().is_ok()
        || all.own.iter().any(is_namesake)
}
