//! A workspace's data profiles.

use serde_json::Value;

use super::authority::forbidden;
use super::key_checker::KeyChecker;
use super::scope::{Area, WorkspaceScope};
use super::transaction::{AdminTx, Mode, field_change};
use super::{Call, Result, or_no_such};
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues, NonNull, set_if_given, set_or_clear};
use crate::model::key::Key;
use crate::model::names::{Checked, Description, KeyId, Name, WorkspaceId};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;
use crate::model::profile::{
    DefaultProfile, DeleteProfileQuery, Document, NewProfile, Profile, ProfileChoice, ProfileEdit,
    ProfileId, ProfileKind, Profiles, SystemProfile,
};

/// For each kind. Every replica keeps all of a workspace's profiles in memory.
const MAX_PROFILES: usize = 128;

impl Call {
    /// System profiles come first.
    pub async fn profiles(
        &self,
        slug: &str,
        kind: &str,
        page: Input<PageQuery>,
    ) -> Result<Page<Profile>> {
        let mut profiles = self.begin_profiles(slug, kind, Mode::Read).await?.profiles;
        let page = page.into_result()?;
        profiles.retain(|profile| page.after().is_none_or(|after| *cursor(profile) > *after));
        profiles.sort_by_key(cursor);
        Ok(page.paginate(profiles, cursor))
    }

    pub async fn profile(&self, slug: &str, kind: &str, id: &str) -> Result<Profile> {
        self.begin_profiles(slug, kind, Mode::Read).await?.get(id)
    }

    pub async fn create_profile(
        &self,
        slug: &str,
        kind: &str,
        Input { form, mut issues }: Input<NewProfile>,
    ) -> Result<Profile> {
        let tx = self.begin_profiles(slug, kind, Mode::Write).await?;
        if let Some(document) = &form.profile {
            tx.check_document(document, &mut issues);
        }
        if let Err(reason) = check_room(&tx.stored_before, tx.kind) {
            issues.invalid("name", reason);
        }
        let (name, document) = issues.finish_with(form.name.zip(form.profile))?;
        let profile = Profile {
            id: ProfileId::new_unchecked(&KeyId::generate()),
            kind: tx.kind,
            name,
            description: form.description.non_null(),
            profile: document,
            is_system: false,
            is_default: false,
        };
        tx.save_and_commit(None, profile).await
    }

    pub async fn edit_profile(
        &self,
        slug: &str,
        kind: &str,
        id: &str,
        Input { form, mut issues }: Input<ProfileEdit>,
    ) -> Result<Profile> {
        let tx = self.begin_profiles(slug, kind, Mode::Write).await?;
        let before = tx.get_editable(id)?;
        if let Some(document) = &form.profile {
            tx.check_document(document, &mut issues);
        }
        issues.finish()?;
        let mut profile = before.clone();
        set_if_given(&mut profile.name, form.name);
        set_or_clear(&mut profile.description, form.description);
        set_if_given(&mut profile.profile, form.profile);
        tx.save_and_commit(Some(&before), profile).await
    }

    /// A profile that is in use is deleted only with `force`, which takes it off its stored keys.
    pub async fn delete_profile(
        &self,
        slug: &str,
        kind: &str,
        id: &str,
        removal: Input<DeleteProfileQuery>,
    ) -> Result<()> {
        let mut tx = self.begin_profiles(slug, kind, Mode::Write).await?;
        let profile = tx.get_editable(id)?;
        let force = removal.into_result()?.force.unwrap_or(false);
        let keys = keys_with(&mut tx.inner, tx.scope.workspace.id, &profile).await?;
        let is_in_use = profile.is_default || !keys.is_empty() || self.static_key_has(&profile);
        if is_in_use && !force {
            return Err(Code::InUse.because(
                "This profile is the default, or a key has it. \
                 With force=true, they fall back on the next in line.",
            ));
        }
        tx.detach_from_keys(&profile, keys).await?;
        let workspace_id = tx.scope.workspace.id;
        tx.inner
            .db
            .delete_profile(workspace_id, &profile.id)
            .await?;
        tx.inner.audit("profile", id, Some(&profile), None);
        tx.commit().await
    }

    /// Returns the profile that from now on applies to a key that names none.
    pub async fn set_default_profile(
        &self,
        slug: &str,
        kind: &str,
        Input { form, mut issues }: Input<DefaultProfile>,
    ) -> Result<Profile> {
        let mut tx = self.begin_profiles(slug, kind, Mode::Write).await?;
        let id = form.id.non_null();
        let chosen = tx.find(id.as_deref().unwrap_or(SystemProfile::All.as_str()));
        if chosen.is_none() {
            issues.invalid("id", "This workspace has no such profile.");
        }
        let mut chosen = issues.finish_with(chosen)?.clone();
        chosen.is_default = id.is_some();

        let old_default = tx.profiles.iter().find(|profile| profile.is_default);
        let old_id = old_default.map(|profile| &profile.id);
        if old_id != id.as_ref() {
            let change = field_change(format!("default_{kind}_profile"), old_id, &id);
            tx.inner
                .audit_action("profile.default_set", &chosen.id, change);
        }
        let db = &mut tx.inner.db;
        db.set_default_profile(tx.scope.workspace.id, tx.kind, id.as_ref())
            .await?;
        tx.commit().await?;
        Ok(chosen)
    }

    async fn begin_profiles(&self, slug: &str, kind: &str, mode: Mode) -> Result<ProfileTx<'_>> {
        let (mut tx, scope) = match mode {
            Mode::Read => self.begin_read(slug, Area::Settings).await?,
            Mode::Write => self.begin_write(slug, Area::Settings).await?,
        };
        let kind: ProfileKind = or_no_such("kind of profile", kind.parse().ok())?;
        let stored = tx.db.profiles(scope.workspace.id).await?;
        let system = SystemProfile::ALL
            .iter()
            .map(|&system| self.system_profile(kind, system, &stored));
        let own = stored.own.iter().filter(|profile| profile.kind == kind);
        Ok(ProfileTx {
            call: self,
            inner: tx,
            scope,
            kind,
            profiles: system.chain(own.cloned()).collect(),
            stored_before: stored,
        })
    }

    fn system_profile(
        &self,
        kind: ProfileKind,
        system: SystemProfile,
        stored: &Profiles,
    ) -> Profile {
        let description = match system {
            SystemProfile::All => "Everything.",
            SystemProfile::None => "Nothing.",
            SystemProfile::Own => "The viewer's own records.",
            SystemProfile::Team => {
                "The records of the viewer's team, and of personal ones only the viewer's."
            }
        };
        let default_id = stored.defaults.get(&kind);
        Profile {
            id: ProfileId::new_unchecked(system.as_str()),
            kind,
            name: Name::new_unchecked(system.as_str()),
            description: Some(Description::new_unchecked(description)),
            profile: self.policy.profiles.for_kind(kind).system(system).clone(),
            is_system: true,
            is_default: default_id.is_some_and(|id| &**id == system.as_str()),
        }
    }

    pub(super) fn static_key_has(&self, profile: &Profile) -> bool {
        let keys = self.policy.static_keys.values();
        let mut choices = keys.filter_map(|key| key.rules.profiles.as_deref());
        choices.any(|choice| is_chosen(profile, choice))
    }
}

/// Whether a workspace may have one more profile of this kind. The error is for the user.
pub(super) fn check_room(stored: &Profiles, kind: ProfileKind) -> std::result::Result<(), String> {
    let of_kind = stored.own.iter().filter(|profile| profile.kind == kind);
    if of_kind.count() >= MAX_PROFILES {
        return Err(format!(
            "A workspace can have {MAX_PROFILES} profiles of each kind. Delete one first."
        ));
    }
    Ok(())
}

/// The stored keys that name this profile.
pub(super) async fn keys_with(
    tx: &mut AdminTx<'_>,
    workspace: WorkspaceId,
    profile: &Profile,
) -> Result<Vec<Key>> {
    let mut keys = tx.db.keys_mentioning(workspace, &profile.id).await?;
    keys.retain(|key| is_chosen(profile, &key.settings.profiles));
    Ok(keys)
}

fn is_chosen(profile: &Profile, choice: &ProfileChoice) -> bool {
    choice.id(profile.kind) == Some(&profile.id)
}

/// A profile's place in the list, which is also the cursor of the page after it.
fn cursor(profile: &Profile) -> String {
    let group = if profile.is_system { 0 } else { 1 };
    format!("{group}{}", profile.id)
}

/// A transaction on a workspace's profiles of one kind.
struct ProfileTx<'c> {
    call: &'c Call,
    inner: AdminTx<'c>,
    scope: WorkspaceScope,
    kind: ProfileKind,
    /// Those of this kind when the transaction began, the system's among them.
    profiles: Vec<Profile>,
    /// The workspace's own, of both kinds, when the transaction began.
    stored_before: Profiles,
}

impl ProfileTx<'_> {
    fn find(&self, id: &str) -> Option<&Profile> {
        self.profiles.iter().find(|profile| &*profile.id == id)
    }

    fn get(&self, id: &str) -> Result<Profile> {
        or_no_such("profile", self.find(id).cloned())
    }

    fn get_editable(&self, id: &str) -> Result<Profile> {
        let profile = self.get(id)?;
        if profile.is_system {
            return Err(Issues::single_field_problem(
                "id",
                "A system profile cannot be changed.",
            ));
        }
        Ok(profile)
    }

    fn check_document(&self, document: &Document, issues: &mut Issues) {
        let schema = &self.call.policy.profiles;
        issues.within("profile", |issues| {
            schema.check(self.kind, document, issues)
        });
    }

    /// This edits the keys, so it fails if one of them is stronger than the actor.
    async fn detach_from_keys(&mut self, profile: &Profile, keys: Vec<Key>) -> Result<()> {
        let checker = KeyChecker::load(self.call, &mut self.inner.db, &self.scope).await?;
        for mut key in keys {
            checker.check_not_stronger(&key)?;
            *key.settings.profiles.id_mut(self.kind) = None;
            self.inner.save_key(&key).await?;
            let change = field_change(format!("{}_profile", self.kind), &profile.id, Value::Null);
            self.inner.audit_action("key.updated", &key.id, change);
        }
        Ok(())
    }

    async fn save_and_commit(
        mut self,
        before: Option<&Profile>,
        profile: Profile,
    ) -> Result<Profile> {
        let tx = &mut self.inner;
        tx.db.put_profile(self.scope.workspace.id, &profile).await?;
        tx.audit("profile", &profile.id, before, Some(&profile));
        self.commit().await?;
        Ok(profile)
    }

    async fn commit(mut self) -> Result<()> {
        self.check_org_wide_holders().await?;
        let workspace_id = self.scope.workspace.id;
        self.inner.invalidate([CacheTag::Workspace(workspace_id)]);
        self.inner.commit().await
    }

    /// A profile limits what its `org_wide` keys see of other workspaces. So only an actor who has
    /// access to those may make a change after which such a key, stored or static, sees more.
    async fn check_org_wide_holders(&mut self) -> Result<()> {
        if self.scope.authority.org_wide {
            return Ok(());
        }
        let workspace = &self.scope.workspace;
        let keys = self.inner.db.org_wide_keys(workspace.id).await?;
        let stored_after = self.inner.db.profiles(workspace.id).await?;
        let stored_choices = keys.iter().map(|key| Some(&key.settings.profiles));
        let static_choices = self
            .call
            .static_keys(workspace)
            .filter(|key| key.rules.org_wide)
            .map(|key| key.rules.profiles.as_deref());
        let schema = &self.call.policy.profiles;
        for choice in stored_choices.chain(static_choices) {
            let before = schema.resolve(self.kind, choice, &self.stored_before);
            let after = schema.resolve(self.kind, choice, &stored_after);
            if !after.shows_no_more_than(before) {
                return Err(forbidden(
                    "A key that reaches the whole organization would see more, \
                     and you do not reach that far.",
                ));
            }
        }
        Ok(())
    }
}
