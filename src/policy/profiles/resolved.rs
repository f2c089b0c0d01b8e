//! Works out which profile documents apply to a key, and what they restrict together.

use std::collections::BTreeMap;
use std::time::Duration;

use super::rules::TypeRules;
use super::schema::ProfileSchema;
use crate::model::profile::{
    Document, Level, ProfileChoice, ProfileKind, Profiles, Redaction, SystemProfile,
};

/// The documents that apply to one request. A record must pass them all.
#[derive(Debug, Clone, Copy)]
pub struct ResolvedProfile<'a> {
    pub schema: &'a ProfileSchema,
    pub kind: ProfileKind,
    pub id: &'a str,
    pub profile: &'a Document,
    /// The key's `profile_overrides`.
    pub overriding: Option<&'a Document>,
    /// The default profile of the workspace whose data is read, if that is not the key's own.
    pub visited: Option<&'a Document>,
}

impl ProfileSchema {
    /// Picks the profile that the key names, else the workspace's default, else a system profile:
    /// the key's `live_scope` for live data, and otherwise `all`.
    ///
    /// A profile that is named and does not exist shows nothing.
    pub fn resolve<'a>(
        &'a self,
        kind: ProfileKind,
        choice: Option<&'a ProfileChoice>,
        profiles: &'a Profiles,
    ) -> ResolvedProfile<'a> {
        let fallback = match choice {
            Some(choice) if kind == ProfileKind::Live => choice.live_scope,
            _ => SystemProfile::All,
        };
        let id = choice
            .and_then(|choice| choice.id(kind))
            .or(profiles.defaults.get(&kind))
            .map_or(fallback.as_str(), |id| id);
        ResolvedProfile {
            schema: self,
            kind,
            id,
            profile: self.find_document(kind, id, profiles),
            overriding: choice.and_then(|choice| choice.overrides(kind)),
            visited: None,
        }
    }

    fn find_document<'a>(
        &'a self,
        kind: ProfileKind,
        id: &str,
        profiles: &'a Profiles,
    ) -> &'a Document {
        let mut own = profiles.own.iter();
        if let Some(stored) = own.find(|profile| profile.kind == kind && &*profile.id == id) {
            return &stored.profile;
        }
        let system = SystemProfile::ALL
            .iter()
            .copied()
            .find(|system| system.as_str() == id);
        self.for_kind(kind)
            .system(system.unwrap_or(SystemProfile::None))
    }
}

impl<'a> ResolvedProfile<'a> {
    /// Adds the default among `profiles`, for an organization-wide key that reads the workspace
    /// that has them.
    pub fn with_visited_workspace(self, profiles: &'a Profiles) -> Self {
        Self {
            visited: Some(self.schema.resolve(self.kind, None, profiles).profile),
            ..self
        }
    }

    /// What each document says of a type. A record must pass them all.
    pub fn rules(self, r#type: &'a str) -> impl Iterator<Item = TypeRules<'a>> {
        let filtered = self
            .schema
            .filtered_types
            .iter()
            .any(|name| &**name == r#type);
        let redactable = &self.schema.for_kind(self.kind).redactable[..];
        let documents = [self.profile]
            .into_iter()
            .chain(self.overriding)
            .chain(self.visited);
        documents.map(move |document| TypeRules {
            document,
            r#type,
            filtered,
            redactable,
        })
    }

    fn types(self) -> impl Iterator<Item = &'a str> {
        self.schema
            .for_kind(self.kind)
            .types
            .iter()
            .map(|name| &**name)
    }

    /// Whether it hides or delays anything of this type that the system profile `all` shows.
    pub fn restricts(self, r#type: &str) -> bool {
        let document = self.schema.for_kind(self.kind).system(SystemProfile::All);
        self.rules(r#type).any(|rules| {
            let unrestricted = TypeRules { document, ..rules };
            !unrestricted.shows_no_more_than(rules)
        })
    }

    pub fn restricts_anything(self) -> bool {
        self.types().any(|name| self.restricts(name))
    }

    pub fn shows_nothing(self, r#type: &str) -> bool {
        self.rules(r#type).any(|rules| rules.level() == Level::None)
    }

    pub fn needs_viewer(self, r#type: &str) -> bool {
        !self.shows_nothing(r#type) && self.rules(r#type).any(|rules| rules.level() != Level::All)
    }

    /// The strictest redaction of each field, for one type or with `None` for all of them together.
    pub fn redactions(self, r#type: Option<&'a str>) -> BTreeMap<&'a str, Redaction> {
        let mut strictest = BTreeMap::new();
        let mut add_type = |name: &'a str| {
            for (field, redaction) in self.rules(name).flat_map(TypeRules::redactions) {
                let known = strictest.entry(field).or_insert(redaction);
                *known = redaction.max(*known);
            }
        };
        match r#type {
            Some(name) => add_type(name),
            None => {
                for name in self.types() {
                    add_type(name);
                }
            }
        }
        strictest
    }

    /// The longest delay that any of the documents sets for the type.
    pub fn delay(self, r#type: &str) -> Duration {
        let seconds = self.rules(r#type).map(TypeRules::delay_seconds).max();
        Duration::from_secs(seconds.unwrap_or(0))
    }

    /// Whether it certainly shows nothing that `other` hides.
    ///
    /// For each type, each of the other's documents must be matched by one of ours alone. So the
    /// answer may be false where only several of ours together are as strict, but never wrongly
    /// true.
    pub fn shows_no_more_than(self, other: Self) -> bool {
        self.types().all(|name| {
            other
                .rules(name)
                .all(|theirs| self.rules(name).any(|ours| ours.shows_no_more_than(theirs)))
        })
    }
}
