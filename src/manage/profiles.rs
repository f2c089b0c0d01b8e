//! A workspace's data profiles.

use serde_json::json;

use super::authority::forbidden;
use super::key_checker::KeyChecker;
use super::scope::{Area, WorkspaceScope};
use super::transaction::{AdminTx, Mode};
use super::{Call, Result, or_not_found, set_if_given};
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues};
use crate::model::names::{Checked, Description, KeyId, Name};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;
use crate::model::profile::{
    DefaultProfile, NewProfile, Profile, ProfileEdit, ProfileId, ProfileKind, Profiles, Removal,
    SystemProfile,
};

/// Of each kind. Every replica keeps all of a workspace's profiles in memory.
const MAX_PROFILES: usize = 128;

/// A workspace's profiles of one kind, the system's among them.
struct ProfileTx<'c> {
    call: &'c Call,
    /// Of both kinds, as they were before any write.
    stored: Profiles,
    tx: AdminTx<'c>,
    scope: WorkspaceScope,
    kind: ProfileKind,
    profiles: Vec<Profile>,
}

impl ProfileTx<'_> {
    fn get(&self, id: &str) -> Result<Profile> {
        or_not_found(
            self.profiles
                .iter()
                .find(|profile| &*profile.id == id)
                .cloned(),
        )
    }

    fn get_own(&self, id: &str) -> Result<Profile> {
        let profile = self.get(id)?;
        if profile.is_system {
            Err(Issues::only("id", "A system profile cannot be changed."))
        } else {
            Ok(profile)
        }
    }

    async fn save(mut self, before: Option<&Profile>, profile: Profile) -> Result<Profile> {
        self.tx
            .db
            .put_profile(self.scope.workspace.id, &profile)
            .await?;
        self.tx
            .audit("profile", &profile.id, before, Some(&profile));
        self.commit().await.map(|()| profile)
    }

    /// A profile limits what its `org_wide` keys see of other workspaces, so only who reaches those may widen it.
    async fn check_org_wide_holders(&mut self) -> Result<()> {
        let WorkspaceScope {
            workspace,
            authority,
        } = &self.scope;
        if authority.org_wide {
            return Ok(());
        }
        let policy = &self.call.policy;
        let keys = self.tx.db.org_wide_keys(workspace.id).await?;
        let fixed = policy
            .static_keys
            .values()
            .filter(|key| key.workspace == workspace.slug && key.rules.org_wide);
        let choices = keys.iter().map(|key| Some(&key.settings.profiles));
        let after = self.tx.db.profiles(workspace.id).await?;
        for choice in choices.chain(fixed.map(|key| key.rules.profiles.as_deref())) {
            let resolve = |profiles| policy.profiles.resolve(self.kind, choice, profiles);
            if !resolve(&after).is_within(resolve(&self.stored)) {
                return Err(forbidden(
                    "A key that reaches the whole organization would see more, and you do not reach that far.",
                ));
            }
        }
        Ok(())
    }

    async fn commit(mut self) -> Result<()> {
        self.check_org_wide_holders().await?;
        self.tx
            .invalidate([CacheTag::Workspace(self.scope.workspace.id)]);
        self.tx.commit().await
    }
}

impl Call {
    async fn shelf(&self, slug: &str, kind: &str, mode: Mode) -> Result<ProfileTx<'_>> {
        let (mut tx, scope) = match mode {
            Mode::Read => self.begin_read(slug, Area::Settings).await?,
            Mode::Write => self.begin_write(slug, Area::Settings).await?,
        };
        let (kind, stored) = (
            or_not_found(kind.parse().ok())?,
            tx.db.profiles(scope.workspace.id).await?,
        );
        let system = |&system: &SystemProfile| Profile {
            id: ProfileId::trusted(system.as_str()),
            kind,
            name: Name::trusted(system.as_str()),
            description: Some(Description::trusted(match system {
                SystemProfile::All => "Everything.",
                SystemProfile::None => "Nothing.",
                SystemProfile::Own => "The viewer's own records.",
                SystemProfile::Team => {
                    "The records of the viewer's team, and of personal ones only the viewer's."
                }
            })),
            profile: self.policy.profiles.of(kind).system(system).clone(),
            is_system: true,
            is_default: stored
                .defaults
                .get(&kind)
                .is_some_and(|id| &**id == system.as_str()),
        };
        let mut profiles: Vec<Profile> = SystemProfile::ALL.iter().map(system).collect();
        profiles.extend(
            stored
                .own
                .iter()
                .filter(|profile| profile.kind == kind)
                .cloned(),
        );
        Ok(ProfileTx {
            call: self,
            stored,
            tx,
            scope,
            kind,
            profiles,
        })
    }

    pub async fn profiles(
        &self,
        slug: &str,
        kind: &str,
        page: Input<PageQuery>,
    ) -> Result<Page<Profile>> {
        let (mut profiles, page) = (
            self.shelf(slug, kind, Mode::Read).await?.profiles,
            page.valid()?,
        );
        let sort_key =
            |profile: &Profile| format!("{}{}", u8::from(!profile.is_system), profile.id);
        profiles.retain(|profile| page.after().is_none_or(|after| *sort_key(profile) > *after));
        profiles.sort_by_key(sort_key);
        Ok(page.cut(profiles, sort_key))
    }

    pub async fn profile(&self, slug: &str, kind: &str, id: &str) -> Result<Profile> {
        self.shelf(slug, kind, Mode::Read).await?.get(id)
    }

    pub async fn create_profile(
        &self,
        slug: &str,
        kind: &str,
        Input { form, mut issues }: Input<NewProfile>,
    ) -> Result<Profile> {
        let shelf = self.shelf(slug, kind, Mode::Write).await?;
        let kind = shelf.kind;
        issues.within("profile", |issues| {
            form.profile
                .iter()
                .for_each(|document| self.policy.profiles.check(kind, document, issues))
        });
        if shelf.profiles.len() >= MAX_PROFILES + SystemProfile::ALL.len() {
            issues.invalid(
                "name",
                format!(
                    "A workspace can have {MAX_PROFILES} profiles of each kind. Delete one first."
                ),
            );
        }
        let ((name, profile), id) = (
            issues.finish_with(form.name.zip(form.profile))?,
            ProfileId::trusted(&KeyId::generate()),
        );
        shelf
            .save(
                None,
                Profile {
                    id,
                    kind,
                    name,
                    description: form.description.flatten(),
                    profile,
                    is_system: false,
                    is_default: false,
                },
            )
            .await
    }

    pub async fn edit_profile(
        &self,
        slug: &str,
        kind: &str,
        id: &str,
        Input { form, mut issues }: Input<ProfileEdit>,
    ) -> Result<Profile> {
        let shelf = self.shelf(slug, kind, Mode::Write).await?;
        let before = shelf.get_own(id)?;
        issues.within("profile", |issues| {
            form.profile
                .iter()
                .for_each(|document| self.policy.profiles.check(shelf.kind, document, issues))
        });
        issues.finish()?;
        let mut profile = before.clone();
        set_if_given(&mut profile.name, form.name);
        set_if_given(&mut profile.description, form.description);
        set_if_given(&mut profile.profile, form.profile);
        shelf.save(Some(&before), profile).await
    }

    pub async fn delete_profile(
        &self,
        slug: &str,
        kind: &str,
        id: &str,
        removal: Input<Removal>,
    ) -> Result<()> {
        let mut shelf = self.shelf(slug, kind, Mode::Write).await?;
        let (profile, force) = (shelf.get_own(id)?, removal.valid()?.force.unwrap_or(false));
        let ProfileTx {
            tx, scope, kind, ..
        } = &mut shelf;
        let mut keys = tx.db.keys_mentioning(scope.workspace.id, id).await?;
        keys.retain(|key| key.settings.profiles.of(*kind).0 == Some(&profile.id));
        let mut fixed = self
            .policy
            .static_keys
            .values()
            .filter_map(|key| key.rules.profiles.as_ref()?.of(*kind).0);
        if !force
            && (profile.is_default || !keys.is_empty() || fixed.any(|named| *named == profile.id))
        {
            return Err(Code::InUse.because(
                "This profile is the default, or a key has it. With force=true, they fall back on the next in line.",
            ));
        }
        let checker = KeyChecker::load(self, &mut tx.db, scope).await?;
        for mut key in keys {
            checker.check_not_stronger(&key)?;
            *key.settings.profiles.id_mut(*kind) = None;
            tx.save_key(&key).await?;
            tx.audit_action(
                "key.updated",
                &key.id,
                [(format!("{kind}_profile"), json!({"from": id, "to": null}))]
                    .into_iter()
                    .collect(),
            );
        }
        tx.db
            .delete_profile(scope.workspace.id, &profile.id)
            .await?;
        tx.audit("profile", id, Some(&profile), None);
        shelf.commit().await
    }

    /// Answers with the profile that now applies to a key which says nothing of profiles.
    pub async fn set_default_profile(
        &self,
        slug: &str,
        kind: &str,
        Input { form, mut issues }: Input<DefaultProfile>,
    ) -> Result<Profile> {
        let mut shelf = self.shelf(slug, kind, Mode::Write).await?;
        let id = form.id.flatten();
        let chosen = shelf.get(id.as_deref().unwrap_or(SystemProfile::All.as_str()));
        let chosen = issues.within("id", |issues| {
            issues.check(chosen.map_err(|_| "This workspace has no such profile."))
        });
        let chosen = Profile {
            is_default: id.is_some(),
            ..issues.finish_with(chosen)?
        };
        let before = shelf
            .profiles
            .iter()
            .find(|profile| profile.is_default)
            .map(|profile| &profile.id);
        if before != id.as_ref() {
            let change = (
                format!("default_{kind}_profile"),
                json!({"from": before, "to": id}),
            );
            shelf.tx.audit_action(
                "profile.default_set",
                &chosen.id,
                [change].into_iter().collect(),
            );
        }
        shelf
            .tx
            .db
            .set_default_profile(shelf.scope.workspace.id, shelf.kind, id.as_ref())
            .await?;
        shelf.commit().await.map(|()| chosen)
    }
}
