//! The config's `admin` section.

mod claim_mapping;
mod mapping_warnings;

use self::claim_mapping::{AdminClaims, ClaimMappingFields, OrgsByValue, RolesByValue};
pub use self::mapping_warnings::check_claim_mapping;
use super::issuer::IssuerFields;
use crate::model::form::{Issues, NonNull, Nullable, form};
use crate::model::limits::{LimitEntry, Limits};
use crate::model::names::Slug;
use crate::policy::issuer::PeopleIssuer;

form! {
    pub struct AdminSection {
        /// Lets people call the REST API with their identity provider's tokens.
        jwt: Nullable<AdminJwtSection>,
        /// How many calls each key may make to the REST API. People and the admin token are not
        /// limited.
        limits: Limits,
    }
}

form! {
    pub struct AdminJwtSection {
        claims: AdminClaims,
        /// The organization of everyone to whom `roles` gives a role.
        org: Slug,
        /// The organization for each value of the `org` claim. Any other value is refused.
        orgs: OrgsByValue,
        /// The roles for each value of the `role` claim. Any other value gives nothing.
        roles: RolesByValue,
        ..issuer: IssuerFields,
    }
}

impl AdminSection {
    pub fn limits(&self, issues: &mut Issues) -> Limits {
        let limits = self.limits.clone().unwrap_or_default();
        if limits.get(LimitEntry::Concurrent).is_some() {
            let reason = "Calls to the REST API are limited by windows only. Remove this.";
            issues.invalid("admin.limits.concurrent", reason);
        }
        limits
    }

    pub fn compile(self, issues: &mut Issues) -> Option<PeopleIssuer> {
        let AdminJwtSection {
            claims,
            org,
            orgs,
            roles,
            issuer,
        } = self.jwt.non_null()?;
        issues.within("admin.jwt", |issues| {
            let mapping = ClaimMappingFields {
                claims,
                org,
                orgs,
                roles,
            }
            .compile(issues);
            let issuer = issuer.compile(issues)?;
            Some(PeopleIssuer { issuer, mapping })
        })
    }
}
