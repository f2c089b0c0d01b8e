//! Data profiles, which say what records and fields a key may see, and how keys choose them.

mod camel_case;
mod document;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::document::{Document, Level, Redaction, Redactions, TypeOrField};
use super::form::{NonNull, Nullable, choice, form, text_type};
use super::names::{self, Description, Name};

choice! {
    /// `historical` shapes JSON responses, and `live` server-sent events.
    ProfileKind { Historical = "historical", Live = "live", }
}
choice! {
    /// A profile that every workspace has, and nobody can change.
    SystemProfile { All = "all", None = "none", Own = "self", Team = "team", }
}

text_type! {
    /// Names a profile. A system profile's id is its name.
    ProfileId, Some("^[A-Za-z0-9_-]{1,64}$"), |text| names::check_identifier(text, 64, "_-")
}

/// They can only restrict: a record must pass the profile and its override, and redactions add up.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Overrides {
    pub historical: Option<Document>,
    pub live: Option<Document>,
}

form! {
    pub struct OverridesForm {
        historical: Nullable<Document>,
        live: Nullable<Document>,
    }
}

impl From<OverridesForm> for Overrides {
    fn from(form: OverridesForm) -> Self {
        Self {
            historical: form.historical.non_null(),
            live: form.live.non_null(),
        }
    }
}

/// What a key says of profiles.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ProfileChoice {
    pub historical_profile: Option<ProfileId>,
    pub live_profile: Option<ProfileId>,
    pub live_scope: SystemProfile,
    pub profile_overrides: Option<Overrides>,
}

impl ProfileChoice {
    pub fn id(&self, kind: ProfileKind) -> Option<&ProfileId> {
        match kind {
            ProfileKind::Historical => self.historical_profile.as_ref(),
            ProfileKind::Live => self.live_profile.as_ref(),
        }
    }

    pub fn id_mut(&mut self, kind: ProfileKind) -> &mut Option<ProfileId> {
        match kind {
            ProfileKind::Historical => &mut self.historical_profile,
            ProfileKind::Live => &mut self.live_profile,
        }
    }

    pub fn overrides(&self, kind: ProfileKind) -> Option<&Document> {
        let overrides = self.profile_overrides.as_ref()?;
        match kind {
            ProfileKind::Historical => overrides.historical.as_ref(),
            ProfileKind::Live => overrides.live.as_ref(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Profile {
    pub id: ProfileId,
    pub kind: ProfileKind,
    pub name: Name,
    pub description: Option<Description>,
    pub profile: Document,
    pub is_system: bool,
    pub is_default: bool,
}

/// A workspace's own profiles, and its default of each kind.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Profiles {
    pub own: Vec<Profile>,
    pub defaults: BTreeMap<ProfileKind, ProfileId>,
}

form! {
    pub struct NewProfile {
        name: Name [required],
        description: Nullable<Description>,
        profile: Document [required],
    }
}

form! {
    pub struct ProfileEdit {
        name: Name,
        description: Nullable<Description>,
        /// Replaces the whole document.
        profile: Document,
    }
    immutable ["id", "kind", "is_system", "is_default"]
}

form! {
    pub struct DefaultProfile {
        /// Null for none.
        id: Nullable<ProfileId> [required],
    }
}

form! {
    pub struct DeleteProfileQuery {
        /// Delete it although it is in use. Its keys fall back on the workspace's default.
        force: bool,
    }
}
