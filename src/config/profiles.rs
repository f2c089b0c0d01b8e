//! The config's `profiles` section. The defaults suit an API of game data, and this is the only
//! place that says so.

use super::issuer::IssuerFields;
use crate::model::form::{Capped, Issues, NonNull, Nullable, OneOrMany, form};
use crate::model::names::Checked;
use crate::model::profile::TypeOrField;
use crate::policy::issuer::ViewerIssuer;
use crate::policy::profiles::{KindSchema, ProfileSchema, RecordFields};

const SHARED_TYPES: &str = "matchResults matchEvents playerEvents sessionLogins sessionLogouts";
const HISTORICAL_TYPES: &str = "matchList matchDetail matchPlayers timeline playerSummary \
                                playerMatches playerLookup playerStats leaderboards";
const LIVE_TYPES: &str = "matchStart matchEnd";
const SHARED_FIELDS: &str = "playerId matchPlayerId teamId teamLabel";
const HISTORICAL_FIELDS: &str = "loginSessionId sessionId deviceId ipAddress";

form! {
    /// The words that data profiles are written in.
    pub struct ProfilesSection {
        historical: KindSection,
        live: KindSection,
        /// In the system profile `team`, a type that begins with one of these is at `self`.
        personal_types: Vec<TypeOrField>,
        /// In the historical system profile `team`, these types are at `all`. None unless given.
        aggregate_types: Vec<TypeOrField>,
        /// The types that a profile's `filters` apply to.
        filtered_types: Vec<TypeOrField>,
        record_fields: RecordFieldsSection,
        /// Whose tokens in `x-viewer-token` are believed.
        viewer: Nullable<ViewerSection>,
    }
}

form! {
    pub struct KindSection {
        types: Capped<OneOrMany<TypeOrField>, 256>,
        redactable_fields: Vec<TypeOrField>,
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
        ..issuer: IssuerFields,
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

/// Each of the `defaults` is a list with spaces between its terms.
fn terms_or(given: Option<Vec<TypeOrField>>, defaults: &[&str]) -> Vec<TypeOrField> {
    given.unwrap_or_else(|| {
        defaults
            .iter()
            .flat_map(|list| list.split(' '))
            .map(TypeOrField::new_unchecked)
            .collect()
    })
}

fn name_or(given: Option<String>, default: &str) -> String {
    given.unwrap_or_else(|| default.into())
}

impl ProfilesSection {
    pub fn compile(self, issues: &mut Issues) -> ProfileSchema {
        let personal = terms_or(self.personal_types, &["player session"]);
        let aggregate = self.aggregate_types.unwrap_or_default();

        let section = self.historical.unwrap_or_default();
        let historical = section.compile(
            &[SHARED_TYPES, HISTORICAL_TYPES],
            &[SHARED_FIELDS, HISTORICAL_FIELDS],
            &personal,
            &aggregate,
        );
        let section = self.live.unwrap_or_default();
        let live = section.compile(
            &[SHARED_TYPES, LIVE_TYPES],
            &[SHARED_FIELDS],
            &personal,
            &[],
        );

        for (index, name) in aggregate.iter().enumerate() {
            if let Some(reason) = historical.unknown_type_reason(name) {
                issues.invalid(&format!("profiles.aggregate_types[{index}]"), reason);
            }
        }
        for (index, name) in self.filtered_types.iter().flatten().enumerate() {
            if !live.types.contains(name)
                && let Some(reason) = historical.unknown_type_reason(name)
            {
                issues.invalid(&format!("profiles.filtered_types[{index}]"), reason);
            }
        }
        let viewer = self.viewer.non_null();
        ProfileSchema {
            historical,
            live,
            filtered_types: terms_or(self.filtered_types, &["matchEvents playerEvents"]),
            fields: self.record_fields.unwrap_or_default().compile(),
            viewer: viewer.and_then(|viewer| viewer.compile(issues)),
        }
    }
}

impl KindSection {
    fn compile(
        self,
        default_types: &[&str],
        default_fields: &[&str],
        personal: &[TypeOrField],
        aggregate: &[TypeOrField],
    ) -> KindSchema {
        let has_built_in_types = self.types.is_none();
        let has_built_in_fields = self.redactable_fields.is_none();
        let given_types = self.types.map(|Capped(OneOrMany(types))| types);
        let types = terms_or(given_types, default_types);
        let fields = terms_or(self.redactable_fields, default_fields);
        let mut schema = KindSchema::new(types, fields, personal, aggregate);
        schema.has_built_in_types = has_built_in_types;
        schema.has_built_in_fields = has_built_in_fields;
        schema
    }
}

impl RecordFieldsSection {
    fn compile(self) -> RecordFields {
        RecordFields {
            owner: name_or(self.owner, "playerId"),
            team: name_or(self.team, "teamId"),
            group: name_or(self.r#match, "matchId"),
            host: name_or(self.host, "hostPlayerId"),
            completed: name_or(self.completed, "matchCompleted"),
            filtered: [
                name_or(self.event_key, "eventKey"),
                name_or(self.event_category, "eventCategory"),
                name_or(self.event_value, "eventValue"),
            ],
        }
    }
}

impl ViewerSection {
    fn compile(self, issues: &mut Issues) -> Option<ViewerIssuer> {
        let claims = self.claims.unwrap_or_default();
        let checks_workspace = self.check_workspace.unwrap_or(true);
        Some(ViewerIssuer {
            issuer: issues.within("profiles.viewer", |issues| self.issuer.compile(issues))?,
            sub: name_or(claims.sub, "sub"),
            team: name_or(claims.team, "team"),
            groups: name_or(claims.matches, "matches"),
            workspace: checks_workspace.then(|| name_or(claims.workspace, "workspace")),
        })
    }
}
