//! Which profile applies to a key, and what it means for one type of record.

use std::collections::BTreeMap;
use std::time::Duration;

use super::issuer::ViewerIssuer;
use crate::model::form::{Issues, suggestion};
use crate::model::profile::{
    Document, Level, ProfileChoice, ProfileKind, Profiles, Redaction, SystemProfile, Term,
};

/// The words of one kind of profile.
#[derive(Debug)]
pub struct KindSchema {
    pub types: Vec<Term>,
    pub redactable: Vec<Term>,
    /// In the order of [`SystemProfile::ALL`].
    system: Vec<Document>,
}

/// The names of the fields of a record that profiles read.
#[derive(Debug)]
pub struct RecordFields {
    pub owner: String,
    pub team: String,
    pub group: String,
    pub host: String,
    pub completed: String,
    /// The key, the category and the value.
    pub filtered: [String; 3],
}

/// All that is particular to the API being protected.
#[derive(Debug)]
pub struct ProfileSchema {
    pub historical: KindSchema,
    pub live: KindSchema,
    pub filtered_types: Vec<Term>,
    pub fields: RecordFields,
    pub viewer: Option<ViewerIssuer>,
}

impl KindSchema {
    pub fn new(
        types: Vec<Term>,
        redactable: Vec<Term>,
        personal_prefixes: &[Term],
        aggregate: &[Term],
    ) -> Self {
        let document = |&system: &SystemProfile| {
            let level = |name: &Term| match system {
                SystemProfile::All => Level::All,
                SystemProfile::None => Level::None,
                SystemProfile::Team if aggregate.contains(name) => Level::All,
                SystemProfile::Team
                    if !personal_prefixes
                        .iter()
                        .any(|prefix| name.starts_with(&**prefix)) =>
                {
                    Level::Team
                }
                SystemProfile::Own | SystemProfile::Team => Level::Own,
            };
            let visibility_by_type = types
                .iter()
                .map(|name| (name.clone(), level(name)))
                .collect();
            Document {
                version: 1,
                enabled: true,
                visibility_by_type,
                ..Document::default()
            }
        };
        Self {
            system: SystemProfile::ALL.iter().map(document).collect(),
            types,
            redactable,
        }
    }

    pub fn system(&self, profile: SystemProfile) -> &Document {
        &self.system[profile as usize]
    }

    /// The reason to refuse `name`, if it is not one of the types.
    pub fn unknown_type_reason(&self, name: &Term) -> Option<String> {
        unknown(name, &self.types, "types")
    }
}

fn unknown(name: &Term, known: &[Term], what: &str) -> Option<String> {
    let words: Vec<&str> = known.iter().map(|word| &**word).collect();
    (!known.contains(name)).then(|| {
        format!(
            "This is not among the config's {what} for this kind of profile.{}",
            suggestion(name, &words)
        )
    })
}

impl ProfileSchema {
    pub fn of(&self, kind: ProfileKind) -> &KindSchema {
        if kind == ProfileKind::Live {
            &self.live
        } else {
            &self.historical
        }
    }

    /// Names each type and field that the config does not have, and each setting of the other kind.
    pub fn check(&self, kind: ProfileKind, document: &Document, issues: &mut Issues) {
        let kind_schema = self.of(kind);
        let mut types = |field: &str, names: Vec<&Term>, allowed: bool| {
            if !allowed && !names.is_empty() {
                return issues.invalid(field, format!("A {kind} profile does not have this."));
            }
            for (name, reason) in names
                .into_iter()
                .filter_map(|name| Some((name, kind_schema.unknown_type_reason(name)?)))
            {
                issues.invalid(&format!("{field}.{name}"), reason);
            }
        };
        types(
            "visibility_by_type",
            document.visibility_by_type.keys().collect(),
            true,
        );
        types(
            "identity_redaction_by_type",
            document.identity_redaction_by_type.keys().collect(),
            true,
        );
        types(
            "include_host_by_type",
            document.include_host_by_type.keys().collect(),
            true,
        );
        types(
            "delays_seconds",
            document.delays_seconds.keys().collect(),
            kind == ProfileKind::Live,
        );
        types(
            "delay_until_completed_by_type",
            document.delay_until_completed_by_type.keys().collect(),
            kind == ProfileKind::Historical,
        );
        let by_type = document
            .identity_redaction_by_type
            .iter()
            .map(|(name, fields)| (format!("identity_redaction_by_type.{name}"), fields));
        for (place, fields) in
            by_type.chain([("identity_redaction".into(), &document.identity_redaction)])
        {
            for (name, reason) in fields.keys().filter_map(|name| {
                Some((
                    name,
                    unknown(name, &kind_schema.redactable, "redactable fields")?,
                ))
            }) {
                issues.invalid(&format!("{place}.{name}"), reason);
            }
        }
    }

    pub fn check_overrides(&self, choice: &ProfileChoice, issues: &mut Issues) {
        for (kind, document) in ProfileKind::ALL
            .iter()
            .filter_map(|kind| Some((*kind, choice.of(*kind).1?)))
        {
            issues.within(&format!("profile_overrides.{kind}"), |issues| {
                self.check(kind, document, issues)
            });
        }
    }

    /// The key's own, else the workspace's default, else a system profile. One that is named and missing shows nothing.
    pub fn resolve<'a>(
        &'a self,
        kind: ProfileKind,
        choice: Option<&'a ProfileChoice>,
        profiles: &'a Profiles,
    ) -> ResolvedProfile<'a> {
        let (own, overriding) = choice.map_or((None, None), |choice| choice.of(kind));
        let scope = choice
            .filter(|_| kind == ProfileKind::Live)
            .map_or(SystemProfile::All, |choice| choice.live_scope);
        let id = own
            .or(profiles.defaults.get(&kind))
            .map_or(scope.as_str(), |id| id);
        let stored = profiles
            .own
            .iter()
            .find(|profile| profile.kind == kind && &*profile.id == id)
            .map(|profile| &profile.profile);
        let system = || {
            SystemProfile::ALL
                .iter()
                .find(|system| system.as_str() == id)
                .copied()
                .unwrap_or(SystemProfile::None)
        };
        ResolvedProfile {
            schema: self,
            kind,
            id,
            profile: stored.unwrap_or_else(|| self.of(kind).system(system())),
            overriding,
            visited: None,
        }
    }
}

/// The documents that apply to one request. A record must pass them all.
#[derive(Debug, Clone, Copy)]
pub struct ResolvedProfile<'a> {
    pub schema: &'a ProfileSchema,
    pub kind: ProfileKind,
    pub id: &'a str,
    pub profile: &'a Document,
    pub overriding: Option<&'a Document>,
    /// The default of the workspace whose data it is, where that is not the key's own.
    pub visited: Option<&'a Document>,
}

impl<'a> ResolvedProfile<'a> {
    /// For an organization-wide key that reads another workspace, which has these profiles.
    pub fn visiting(self, profiles: &'a Profiles) -> Self {
        Self {
            visited: Some(self.schema.resolve(self.kind, None, profiles).profile),
            ..self
        }
    }

    /// What each document says of a type. A record must pass them all.
    pub fn rules(self, r#type: &'a str) -> impl Iterator<Item = Rules<'a>> {
        let filtered = self
            .schema
            .filtered_types
            .iter()
            .any(|name| &**name == r#type);
        let redactable = &self.schema.of(self.kind).redactable[..];
        let documents = [self.profile]
            .into_iter()
            .chain(self.overriding)
            .chain(self.visited);
        documents.map(move |document| Rules {
            document,
            r#type,
            filtered,
            redactable,
        })
    }

    fn types(self) -> impl Iterator<Item = &'a str> {
        self.schema.of(self.kind).types.iter().map(|name| &**name)
    }

    pub fn restricts(self, r#type: &str) -> bool {
        self.rules(r#type).any(|rules| {
            !Rules {
                document: self.schema.of(self.kind).system(SystemProfile::All),
                ..rules
            }
            .is_within(rules)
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

    /// For one type, or for all of them together.
    pub fn redactions(self, r#type: Option<&'a str>) -> BTreeMap<&'a str, Redaction> {
        let mut all = BTreeMap::new();
        let types = r#type
            .into_iter()
            .chain(self.types().filter(|_| r#type.is_none()));
        for (field, how) in types
            .flat_map(|name| self.rules(name))
            .flat_map(Rules::redactions)
        {
            all.entry(field)
                .and_modify(|known| *known = how.max(*known))
                .or_insert(how);
        }
        all
    }

    pub fn delay(self, r#type: &str) -> Duration {
        Duration::from_secs(
            self.rules(r#type)
                .map(Rules::delay_seconds)
                .max()
                .unwrap_or(0),
        )
    }

    /// Whether it certainly shows nothing that `other` hides.
    pub fn is_within(self, other: Self) -> bool {
        self.types().all(|name| {
            other
                .rules(name)
                .all(|theirs| self.rules(name).any(|ours| ours.is_within(theirs)))
        })
    }
}

/// What one document says of one type.
#[derive(Debug, Clone, Copy)]
pub struct Rules<'a> {
    pub document: &'a Document,
    r#type: &'a str,
    /// Whether the filters apply to the type.
    pub filtered: bool,
    redactable: &'a [Term],
}

impl<'a> Rules<'a> {
    pub fn level(self) -> Level {
        if self.document.enabled {
            self.document
                .visibility_by_type
                .get(self.r#type)
                .copied()
                .unwrap_or_default()
        } else {
            Level::None
        }
    }

    pub fn includes_host(self) -> bool {
        self.document.include_host_by_type.get(self.r#type) == Some(&true)
    }

    pub fn needs_completion(self) -> bool {
        self.document.delay_until_completed_by_type.get(self.r#type) == Some(&true)
    }

    fn delay_seconds(self) -> u64 {
        self.document
            .delays_seconds
            .get(self.r#type)
            .copied()
            .unwrap_or(0)
    }

    /// `none` is narrower than any profile, so in what it still sends, such as an error, it removes all that any could.
    fn redactions(self) -> impl Iterator<Item = (&'a str, Redaction)> {
        let everything = if self.level() == Level::None {
            self.redactable
        } else {
            &[]
        };
        let own = self
            .document
            .identity_redaction_by_type
            .get(self.r#type)
            .into_iter()
            .flatten();
        own.chain(&self.document.identity_redaction)
            .map(|(field, how)| (&**field, *how))
            .filter(|(_, how)| *how != Redaction::Keep)
            .chain(everything.iter().map(|field| (&**field, Redaction::Remove)))
    }

    fn is_within(self, other: Self) -> bool {
        let redacts_as_much = other.redactions().all(|(field, how)| {
            self.redactions()
                .any(|ours| ours.0 == field && ours.1 >= how)
        });
        let visibility = match (self.level(), other.level()) {
            (Level::None, _) => return redacts_as_much,
            (_, Level::All) => true,
            (ours, Level::Registered) => ours != Level::All,
            (ours, theirs) => ours == theirs && self.includes_host() <= other.includes_host(),
        };
        let lists = self
            .document
            .filters
            .lists()
            .into_iter()
            .zip(other.document.filters.lists());
        let mut lists = lists.filter(|_| self.filtered);
        visibility
            && self.needs_completion() >= other.needs_completion()
            && self.delay_seconds() >= other.delay_seconds()
            && redacts_as_much
            && lists.all(|(ours, theirs)| {
                ours.1.is_superset(theirs.1)
                    && (theirs.0.is_empty() || !ours.0.is_empty() && ours.0.is_subset(theirs.0))
            })
    }
}
