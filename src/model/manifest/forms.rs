//! Reads a manifest from input, and fills in its defaults.

use std::collections::BTreeMap;

use super::{OrgSpec, ProfileSpec, RoleSpec, SiteSpec, WorkspaceFields, WorkspaceSpec};
use crate::model::form::{Issues, NonNull, Nullable, form};
use crate::model::names::{
    Checked, DEFAULT_NAME, Description, Name, PlanName, RoleName, SiteId, Slug,
};
use crate::model::plan::{PlanForm, Terms};
use crate::model::profile::{Document, ProfileKind};
use crate::model::tenant::{Grant, OrgEdit, RoleForm, SiteEdit, WorkspaceSettings};

/// In YAML, a map or an entry with nothing after its colon is null, and means an empty one.
type Entries<K, F> = Nullable<BTreeMap<K, Nullable<F>>>;

form! {
    /// A section that is left out is neither changed nor pruned. A field that is left out takes
    /// its default.
    pub struct ManifestForm {
        plans: Entries<PlanName, PlanForm>,
        orgs: Entries<Slug, OrgEdit>,
        workspaces: Entries<Slug, WorkspaceEntry>,
    }
}

form! {
    pub struct WorkspaceEntry {
        /// The slug unless given.
        name: Name,
        roles: Entries<RoleName, RoleForm>,
        sites: Entries<SiteId, SiteEdit>,
        /// By kind, and then by name or id.
        profiles: Nullable<BTreeMap<ProfileKind, Nullable<BTreeMap<Name, ProfileEntry>>>>,
        /// By kind: an entry of `profiles`, or a system profile.
        default_profiles: Nullable<BTreeMap<ProfileKind, Name>>,
        ..settings: WorkspaceSettings,
    }
}

form! {
    pub struct ProfileEntry {
        /// If this is given, the profile is listed under its id, and otherwise under its name.
        name: Nullable<Name>,
        description: Nullable<Description>,
        profile: Document [required],
    }
}

form! {
    pub struct ApplyOptions {
        /// Checks everything and stores nothing.
        dry_run: bool,
        /// Deletes what the manifest lacks.
        prune: bool,
    }
}

/// A manifest whose sections may be missing.
pub struct DesiredState {
    pub plans: Option<BTreeMap<PlanName, Terms>>,
    pub orgs: Option<BTreeMap<Slug, OrgSpec>>,
    pub workspaces: Option<BTreeMap<Slug, WorkspaceSpec>>,
}

impl ManifestForm {
    /// The result may be used only if `issues` is empty.
    pub fn into_desired_state(self, issues: &mut Issues) -> DesiredState {
        DesiredState {
            plans: self
                .plans
                .map(|plans| convert("plans", Some(plans), to_terms, issues)),
            orgs: self
                .orgs
                .map(|orgs| convert("orgs", Some(orgs), to_org, issues)),
            workspaces: self
                .workspaces
                .map(|workspaces| convert("workspaces", Some(workspaces), to_workspace, issues)),
        }
    }
}

fn convert<K: Ord + std::fmt::Display, F: Default, S>(
    field: &str,
    entries: Option<Entries<K, F>>,
    to_spec: fn(&K, F, &mut Issues) -> S,
    issues: &mut Issues,
) -> BTreeMap<K, S> {
    let mut specs = BTreeMap::new();
    for (key, form) in entries.non_null().unwrap_or_default() {
        let form = form.into_option().unwrap_or_default();
        let path = format!("{field}.{key}");
        let spec = issues.within(&path, |issues| to_spec(&key, form, issues));
        specs.insert(key, spec);
    }
    specs
}

fn check_name<T: PartialEq>(key: &T, name: Option<&T>, issues: &mut Issues) {
    if name.is_some_and(|name| name != key) {
        let reason = "This differs from the name that it is listed under. Leave it out.";
        issues.invalid("name", reason);
    }
}

fn to_terms(name: &PlanName, form: PlanForm, issues: &mut Issues) -> Terms {
    check_name(name, form.name.as_ref(), issues);
    form.into()
}

fn to_org(slug: &Slug, form: OrgEdit, _: &mut Issues) -> OrgSpec {
    OrgSpec {
        name: form.name.unwrap_or_else(|| Name::new_unchecked(slug)),
        plan: form.plan.non_null(),
        max_key_lifetime_days: form.max_key_lifetime_days.non_null().map(|days| days.0),
    }
}

fn to_workspace(slug: &Slug, form: WorkspaceEntry, issues: &mut Issues) -> WorkspaceSpec {
    let settings = form.settings;
    let overrides = issues.within("overrides", |issues| {
        settings.overrides.non_null()?.into_overrides(issues)
    });
    let kinds = form.profiles.non_null().unwrap_or_default().into_iter();
    WorkspaceSpec {
        fields: WorkspaceFields {
            name: form.name.unwrap_or_else(|| Name::new_unchecked(slug)),
            org: settings
                .org
                .unwrap_or_else(|| Slug::new_unchecked(DEFAULT_NAME)),
            plan: settings.plan.non_null(),
            max_keys: settings.max_keys.non_null().map(|cap| cap.0),
            overrides,
            billing_day: settings.billing_day.map_or(1, |day| day.0 as u8),
            key_prefix: settings.key_prefix.non_null(),
        },
        roles: convert("roles", form.roles, to_role, issues),
        sites: convert("sites", form.sites, to_site, issues),
        profiles: kinds
            .map(|(kind, entries)| (kind, to_profiles(entries.into_option().unwrap_or_default())))
            .collect(),
        default_profiles: form.default_profiles.non_null().unwrap_or_default(),
    }
}

fn to_role(name: &RoleName, form: RoleForm, issues: &mut Issues) -> RoleSpec {
    check_name(name, form.name.as_ref(), issues);
    let grants = form.grants.into_iter().flat_map(|list| list.0);
    RoleSpec {
        permissions: form.permissions.map(|list| list.0).unwrap_or_default(),
        grants: grants
            .map(|grant| Grant {
                sites: grant.sites.map(|list| list.0).unwrap_or_default(),
                permissions: grant.permissions.map(|list| list.0).unwrap_or_default(),
            })
            .collect(),
    }
}

fn to_site(id: &SiteId, form: SiteEdit, _: &mut Issues) -> SiteSpec {
    SiteSpec {
        name: form.name.unwrap_or_else(|| Name::new_unchecked(id)),
        require_key: form.require_key.unwrap_or(false),
    }
}

fn to_profiles(entries: BTreeMap<Name, ProfileEntry>) -> BTreeMap<Name, ProfileSpec> {
    let to_spec = |entry: ProfileEntry| ProfileSpec {
        name: entry.name.non_null(),
        description: entry.description.non_null(),
        profile: entry.profile.unwrap_or_default(),
    };
    entries
        .into_iter()
        .map(|(key, entry)| (key, to_spec(entry)))
        .collect()
}
