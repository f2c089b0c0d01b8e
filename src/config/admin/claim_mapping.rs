//! The fields of a section that says which person a token's claims stand for.

use std::collections::BTreeMap;

use crate::model::form::{Issues, OneOrMany, form, text_type};
use crate::model::names::{RoleName, Slug, check_single_line};
use crate::policy::issuer::{ClaimMapping, OrgSource};

text_type! {
    /// What a claim holds, such as a group's name, a GUID or a domain.
    ClaimValue, None, |text| check_single_line(text, 1, 1024)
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

pub struct ClaimMappingFields {
    pub claims: Option<AdminClaims>,
    pub org: Option<Slug>,
    pub orgs: Option<OrgsByValue>,
    pub roles: Option<RolesByValue>,
}

impl ClaimMappingFields {
    pub fn compile(self, issues: &mut Issues) -> ClaimMapping {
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
            sub: claims.sub.unwrap_or_else(|| "sub".into()),
            org,
            role: claims.role.unwrap_or_else(|| "role".into()),
            roles,
            workspace: claims.workspace.unwrap_or_else(|| "workspace".into()),
        }
    }
}
