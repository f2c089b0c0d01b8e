//! The fields of a section that says which person a token's claims stand for.

use std::collections::BTreeMap;

use crate::model::form::{Issues, OneOrMany, form, text_type};
use crate::model::names::{RoleName, Slug, check_single_line};
use crate::policy::issuer::{ClaimMapping, NameSource, OrgSource};

text_type! {
    /// What a claim holds, such as a group's name, a GUID or a domain.
    ClaimValue, None, |text| check_single_line(text, 1, 1024)
}

text_type! {
    /// The name of a claim. A dotted one may reach into a nested object.
    ClaimName, None, |text| check_single_line(text, 1, 256)
}

form! {
    /// The name of each claim, where it is not the usual one. A dotted name may reach into a nested
    /// object.
    pub struct AdminClaims {
        sub: String,
        org: String,
        role: String,
        workspace: String,
    }
}

pub type OrgsByValue = BTreeMap<ClaimValue, Slug>;
pub type RolesByValue = BTreeMap<ClaimValue, OneOrMany<RoleName>>;
pub type ValuesByClaim = BTreeMap<ClaimName, OneOrMany<ClaimValue>>;

form! {
    pub struct ClaimMappingFields {
        claims: AdminClaims,
        /// The organization of everyone to whom `roles` gives a role.
        org: Slug,
        /// The organization for each value of the `org` claim. Any other value is refused.
        orgs: OrgsByValue,
        /// The roles for each value of the `role` claim. Any other value gives nothing.
        roles: RolesByValue,
        /// Who has all of the admin token's power: whoever has one of the values of each claim.
        platform_admins: ValuesByClaim,
    }
}

impl ClaimMappingFields {
    pub fn name_claim(&self) -> Option<String> {
        self.claims.as_ref()?.sub.clone()
    }

    /// Whether any field says how to find a person's organization or roles.
    pub fn maps_members(&self) -> bool {
        let names_claims = self.claims.as_ref().is_some_and(|claims| {
            claims.org.is_some() || claims.role.is_some() || claims.workspace.is_some()
        });
        names_claims || self.org.is_some() || self.orgs.is_some() || self.roles.is_some()
    }

    pub fn compile(self, name: NameSource, issues: &mut Issues) -> ClaimMapping {
        let admits_members = self.maps_members() || self.platform_admins.is_none();
        let platform_admins = self
            .platform_admins
            .and_then(|required| compile_platform_admins(required, issues));
        let claims = self.claims.unwrap_or_default();
        if self.org.is_some() && (self.orgs.is_some() || claims.org.is_some()) {
            let reason = "With one organization for all, `orgs` and `claims.org` would not be \
                          checked. Give this or those.";
            issues.invalid("org", reason);
        }
        if self.org.is_some() && self.roles.is_none() && !issues.has_issue_in(&["roles"]) {
            let reason = "Give `roles` too, such as `{keyward-admins: admin}`. Or anyone whom the \
                          issuer calls `admin`, for whatever purpose, would be one here.";
            issues.invalid("org", reason);
        }

        let claim = claims.org.unwrap_or_else(|| "org".into());
        let org = match (self.org, self.orgs) {
            (Some(org), _) => OrgSource::Fixed(org),
            (None, Some(orgs)) => {
                let orgs = orgs
                    .into_iter()
                    .map(|(value, org)| (value.to_string(), org));
                OrgSource::Mapped {
                    claim,
                    orgs: orgs.collect(),
                }
            }
            (None, None) => OrgSource::Claim(claim),
        };
        let roles = self.roles.map(|roles| {
            let roles = roles.into_iter();
            roles
                .map(|(value, roles)| (value.to_string(), roles.0))
                .collect()
        });
        ClaimMapping {
            name,
            platform_admins,
            admits_members,
            org,
            role: claims.role.unwrap_or_else(|| "role".into()),
            roles,
            workspace: claims.workspace.unwrap_or_else(|| "workspace".into()),
        }
    }
}

fn compile_platform_admins(
    required: ValuesByClaim,
    issues: &mut Issues,
) -> Option<BTreeMap<String, Vec<String>>> {
    // Every token that is accepted has the same values in these.
    let is_shared = |name: &ClaimName| matches!(&**name, "iss" | "aud" | "azp" | "client_id");
    if required.keys().all(is_shared) {
        let reason = "Name a claim that tells people apart, such as `{groups: keyward-operators}`. \
                      Or anyone with an account at the issuer would be a platform admin.";
        issues.invalid("platform_admins", reason);
        return None;
    }
    let mut compiled = BTreeMap::new();
    for (name, values) in required {
        let values = values.0.iter().map(ToString::to_string);
        compiled.insert(name.to_string(), values.collect());
    }
    Some(compiled)
}
