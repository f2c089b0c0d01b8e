//! The config's `profiles` section. The defaults suit an API of game data, and this is the only place that says so.

use super::jwt::IssuerFields;
use crate::model::form::{Capped, Issues, OneOrMany, form};
use crate::model::names::Checked;
use crate::model::profile::Term;
use crate::policy::issuer::ViewerIssuer;
use crate::policy::profiles::{KindSchema, ProfileSchema, RecordFields};

const SHARED_TYPES: &str = "matchResults matchEvents playerEvents sessionLogins sessionLogouts";
const HISTORICAL_TYPES: &str = "matchList matchDetail matchPlayers timeline playerSummary playerMatches playerLookup playerStats leaderboards";
const LIVE_TYPES: &str = "matchStart matchEnd";
const SHARED_FIELDS: &str = "playerId matchPlayerId teamId teamLabel";
const HISTORICAL_FIELDS: &str = "loginSessionId sessionId deviceId ipAddress";

form! {
    /// The words that data profiles are written in.
    pub struct ProfilesSection {
        historical: KindSection,
        live: KindSection,
        /// In the system profile `team`, a type that begins with one of these is at `self`.
        personal_types: Vec<Term>,
        /// In the historical system profile `team`, these types are at `all`. None unless given.
        aggregate_types: Vec<Term>,
        /// The types that a profile's `filters` apply to.
        filtered_types: Vec<Term>,
        record_fields: RecordFieldsSection,
        /// Whose tokens in `x-viewer-token` are believed.
        viewer: Option<ViewerSection>,
    }
}

form! {
    pub struct KindSection {
        types: Capped<OneOrMany<Term>, 256>,
        redactable_fields: Vec<Term>,
    }
}

form! {
    /// The field of a record that each rule reads.
    pub struct RecordFieldsSection {
        /// For the level `self`.
        owner: String,
        team: String,
        r#match: String,
        host: String,
        completed: String,
        event_key: String,
        event_category: String,
        event_value: String,
    }
}

form! {
    pub struct ViewerSection {
        claims: ViewerClaims,
        /// Whether the token's workspace must be the key's. True unless given.
        check_workspace: bool,
        ..trust: IssuerFields,
    }
}

form! {
    /// The name of each claim, where it is not the usual one.
    pub struct ViewerClaims {
        sub: String,
        team: String,
        matches: String,
        workspace: String,
    }
}

fn terms(given: Option<Vec<Term>>, defaults: &[&str]) -> Vec<Term> {
    given.unwrap_or_else(|| {
        defaults
            .iter()
            .flat_map(|words| words.split(' '))
            .map(Term::trusted)
            .collect()
    })
}

fn name(given: Option<String>, default: &str) -> String {
    given.unwrap_or_else(|| default.into())
}

impl ProfilesSection {
    pub fn compile(self, issues: &mut Issues) -> ProfileSchema {
        let personal = terms(self.personal_types, &["player session"]);
        let kind_schema =
            |section: Option<KindSection>, types: &[&str], fields: &[&str], aggregate: &[Term]| {
                let section = section.unwrap_or_default();
                KindSchema::new(
                    terms(section.types.map(|list| list.0.0), types),
                    terms(section.redactable_fields, fields),
                    &personal,
                    aggregate,
                )
            };
        let aggregate = self.aggregate_types.unwrap_or_default();
        let historical = kind_schema(
            self.historical,
            &[SHARED_TYPES, HISTORICAL_TYPES],
            &[SHARED_FIELDS, HISTORICAL_FIELDS],
            &aggregate,
        );
        let live = kind_schema(
            self.live,
            &[SHARED_TYPES, LIVE_TYPES],
            &[SHARED_FIELDS],
            &[],
        );
        for (index, name) in aggregate.iter().enumerate() {
            if let Some(reason) = historical.unknown_type_reason(name) {
                issues.invalid(&format!("profiles.aggregate_types[{index}]"), reason);
            }
        }
        for (index, filtered) in self.filtered_types.iter().flatten().enumerate() {
            if let Some(reason) = live
                .unknown_type_reason(filtered)
                .and(historical.unknown_type_reason(filtered))
            {
                issues.invalid(&format!("profiles.filtered_types[{index}]"), reason);
            }
        }
        let fields = self.record_fields.unwrap_or_default();
        ProfileSchema {
            historical,
            live,
            filtered_types: terms(self.filtered_types, &["matchEvents playerEvents"]),
            fields: RecordFields {
                owner: name(fields.owner, "playerId"),
                team: name(fields.team, "teamId"),
                group: name(fields.r#match, "matchId"),
                host: name(fields.host, "hostPlayerId"),
                completed: name(fields.completed, "matchCompleted"),
                filtered: [
                    name(fields.event_key, "eventKey"),
                    name(fields.event_category, "eventCategory"),
                    name(fields.event_value, "eventValue"),
                ],
            },
            viewer: self
                .viewer
                .flatten()
                .and_then(|viewer| viewer.compile(issues)),
        }
    }
}

impl ViewerSection {
    fn compile(self, issues: &mut Issues) -> Option<ViewerIssuer> {
        let claims = self.claims.unwrap_or_default();
        Some(ViewerIssuer {
            issuer: issues.within("profiles.viewer", |issues| self.trust.compile(issues))?,
            sub: name(claims.sub, "sub"),
            team: name(claims.team, "team"),
            groups: name(claims.matches, "matches"),
            workspace: (self.check_workspace != Some(false))
                .then(|| name(claims.workspace, "workspace")),
        })
    }
}
