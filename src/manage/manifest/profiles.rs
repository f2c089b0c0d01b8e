//! Applies a workspace's data profiles, and its defaults among them.
//!
//! Keys name a profile by its id, so an entry must find the same stored profile on every run. One
//! that has a `name` is listed under its id. Any other is listed under its name.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::applier::Applier;
use super::stored::listed_as;
use crate::manage::Result;
use crate::manage::profiles::{check_room, keys_with};
use crate::manage::transaction::field_change;
use crate::model::change::CacheTag;
use crate::model::form::Issues;
use crate::model::manifest::{ChangeAction, ManifestChange, ProfileSpec, WorkspaceSpec};
use crate::model::names::{Checked, KeyId, Name, Slug};
use crate::model::problem::Code;
use crate::model::profile::{Profile, ProfileId, ProfileKind, Profiles, SystemProfile};

/// One workspace's profiles of one kind.
struct Group<'a> {
    slug: &'a Slug,
    kind: ProfileKind,
    /// Of both kinds.
    stored: &'a Profiles,
    entries: &'a BTreeMap<Name, ProfileSpec>,
}

impl Group<'_> {
    fn path(&self, key: &str) -> String {
        format!("workspaces.{}.profiles.{}.{key}", self.slug, self.kind)
    }

    fn stored(&self) -> impl Iterator<Item = &Profile> {
        let all = self.stored.own.iter();
        all.filter(|profile| profile.kind == self.kind)
    }

    /// The id of the profile that an entry stands for, which is new if none is stored. The error
    /// is for the user.
    fn id_for(&self, key: &Name, spec: &ProfileSpec) -> std::result::Result<ProfileId, String> {
        if spec.name.is_some() {
            let about = "With a `name`, a profile is listed under its id.";
            let id: ProfileId = key.parse().map_err(|reason| format!("{about} {reason}"))?;
            if id.parse::<SystemProfile>().is_ok() || &*id == "default" {
                return Err(format!("{about} This id is taken. Choose another."));
            }
            return Ok(id);
        }
        if key.parse::<SystemProfile>().is_ok() {
            return Err("A system profile has this name. Choose another.".into());
        }
        let is_listed_by_id = |profile: &Profile| {
            let entry = self.entries.get(&*profile.id);
            entry.is_some_and(|entry| entry.name.is_some())
        };
        let mut named = self
            .stored()
            .filter(|profile| profile.name == *key && !is_listed_by_id(profile));
        match (named.next(), named.next()) {
            (None, _) => Ok(ProfileId::new_unchecked(&KeyId::generate())),
            (Some(only), None) => Ok(only.id.clone()),
            _ => Err(
                "Several profiles have this name. List each under its id, with a `name`, \
                      as an export does."
                    .into(),
            ),
        }
    }

    /// Finds what `default_profiles` names, among the entries, the system's and the stored ones.
    fn find_id(&self, key: &str, listed: &BTreeMap<&str, ProfileId>) -> Option<ProfileId> {
        if let Some(id) = listed.get(key) {
            return Some(id.clone());
        }
        if key.parse::<SystemProfile>().is_ok() {
            return Some(ProfileId::new_unchecked(key));
        }
        let mut stored = self.stored();
        let found = stored.find(|profile| &*listed_as(profile, self.stored) == key)?;
        Some(found.id.clone())
    }

    /// What an export would call the profile with this id.
    fn key_of(&self, id: &ProfileId) -> Name {
        match self.stored().find(|profile| profile.id == *id) {
            Some(profile) => listed_as(profile, self.stored),
            None => Name::new_unchecked(id),
        }
    }
}

impl Applier<'_> {
    pub(super) async fn apply_profiles(
        &mut self,
        slug: &Slug,
        stored: Option<&Profiles>,
        desired: &WorkspaceSpec,
    ) -> Result<()> {
        let no_profiles = Profiles::default();
        let no_entries = BTreeMap::new();
        for &kind in ProfileKind::ALL {
            let group = Group {
                slug,
                kind,
                stored: stored.unwrap_or(&no_profiles),
                entries: desired.profiles.get(&kind).unwrap_or(&no_entries),
            };
            let listed = self.write_profiles(&group).await?;
            let default = desired.default_profiles.get(&kind);
            self.write_default_profile(&group, default, &listed).await?;
            self.prune_profiles(&group, &listed).await?;
        }
        Ok(())
    }

    /// Returns each entry's id.
    async fn write_profiles<'g>(
        &mut self,
        group: &Group<'g>,
    ) -> Result<BTreeMap<&'g str, ProfileId>> {
        let mut listed = BTreeMap::new();
        for (key, spec) in group.entries {
            let id = match group.id_for(key, spec) {
                Ok(id) => id,
                Err(reason) => {
                    self.refuse(group.path(key), reason);
                    continue;
                }
            };
            listed.insert(&**key, id.clone());
            let before = group.stored().find(|profile| profile.id == id);
            let profile = Profile {
                id,
                kind: group.kind,
                name: spec.name.as_ref().unwrap_or(key).clone(),
                description: spec.description.clone(),
                profile: spec.profile.clone(),
                is_system: false,
                is_default: before.is_some_and(|before| before.is_default),
            };
            let fields_before = before.map(editable_fields);
            let fields = editable_fields(&profile);
            let change = ManifestChange::between(group.path(key), fields_before.as_ref(), &fields);
            if let Some(change) = change {
                let outcome = self.save_profile(group.slug, before, &profile).await;
                self.record(change, outcome)?;
            }
        }
        Ok(listed)
    }

    async fn save_profile(
        &mut self,
        slug: &Slug,
        before: Option<&Profile>,
        profile: &Profile,
    ) -> Result<()> {
        let workspace = self
            .call
            .enter_workspace(&mut self.tx, slug)
            .await?
            .workspace;
        let mut issues = Issues::default();
        issues.within("profile", |issues| {
            let schema = &self.call.policy.profiles;
            schema.check(profile.kind, &profile.profile, issues)
        });
        issues.finish()?;
        if before.is_none() {
            // Read anew, since this run may have added some.
            let stored = self.tx.db.profiles(workspace.id).await?;
            if stored.own.iter().any(|other| other.id == profile.id) {
                return Err(Code::InUse.because("A profile of the other kind has this id."));
            }
            check_room(&stored, profile.kind).map_err(|reason| Code::InUse.because(reason))?;
        }
        self.tx.db.put_profile(workspace.id, profile).await?;
        self.tx.audit("profile", &profile.id, before, Some(profile));
        self.tx.invalidate([CacheTag::Workspace(workspace.id)]);
        Ok(())
    }

    /// Without a default, keys see everything. So removing one counts as pruning.
    async fn write_default_profile(
        &mut self,
        group: &Group<'_>,
        desired: Option<&Name>,
        listed: &BTreeMap<&str, ProfileId>,
    ) -> Result<()> {
        let Group { slug, kind, .. } = *group;
        let path = format!("workspaces.{slug}.default_profiles.{kind}");
        let old_id = group.stored.defaults.get(&kind);
        let Some(key) = desired else {
            for _ in self.prunable(Vec::from_iter(old_id)) {
                let outcome = self.set_default_profile(group, None).await;
                self.record_deletion(path.clone(), outcome)?;
            }
            return Ok(());
        };
        let Some(id) = group.find_id(key, listed) else {
            self.refuse(path, "This workspace has no such profile.");
            return Ok(());
        };
        if old_id == Some(&id) {
            return Ok(());
        }
        let change = ManifestChange {
            action: old_id.map_or(ChangeAction::Create, |_| ChangeAction::Update),
            path,
            fields: field_change("profile", old_id.map(|id| group.key_of(id)), key),
        };
        let outcome = self.set_default_profile(group, Some(&id)).await;
        self.record(change, outcome)
    }

    async fn set_default_profile(
        &mut self,
        group: &Group<'_>,
        id: Option<&ProfileId>,
    ) -> Result<()> {
        let Group { slug, kind, .. } = *group;
        let workspace = self
            .call
            .enter_workspace(&mut self.tx, slug)
            .await?
            .workspace;
        let old_id = group.stored.defaults.get(&kind);
        let change = field_change(format!("default_{kind}_profile"), old_id, id);
        let target = id.map_or(SystemProfile::All.as_str(), |id| id);
        self.tx.audit_action("profile.default_set", target, change);
        self.tx
            .db
            .set_default_profile(workspace.id, kind, id)
            .await?;
        self.tx.invalidate([CacheTag::Workspace(workspace.id)]);
        Ok(())
    }

    async fn prune_profiles(
        &mut self,
        group: &Group<'_>,
        listed: &BTreeMap<&str, ProfileId>,
    ) -> Result<()> {
        let is_unlisted = |profile: &&Profile| !listed.values().any(|id| *id == profile.id);
        for profile in self.prunable(group.stored().filter(is_unlisted).collect()) {
            let outcome = self.delete_profile(group.slug, profile).await;
            self.record_deletion(group.path(&group.key_of(&profile.id)), outcome)?;
        }
        Ok(())
    }

    /// A key that lost its profile would see more, so one that is in use stays.
    async fn delete_profile(&mut self, slug: &Slug, profile: &Profile) -> Result<()> {
        let workspace = self
            .call
            .enter_workspace(&mut self.tx, slug)
            .await?
            .workspace;
        let defaults = self.tx.db.profiles(workspace.id).await?.defaults;
        let keys = keys_with(&mut self.tx, workspace.id, profile).await?;
        if defaults.get(&profile.kind) == Some(&profile.id)
            || !keys.is_empty()
            || self.call.static_key_has(profile)
        {
            return Err(Code::InUse.because("It is the default, or a key has it."));
        }
        self.tx.db.delete_profile(workspace.id, &profile.id).await?;
        self.tx.audit("profile", &profile.id, Some(profile), None);
        self.tx.invalidate([CacheTag::Workspace(workspace.id)]);
        Ok(())
    }
}

fn editable_fields(profile: &Profile) -> Value {
    json!({
        "name": profile.name,
        "description": profile.description,
        "profile": profile.profile,
    })
}
