//! The config's `admin` section.

mod claim_mapping;
mod mapping_warnings;
mod oidc;

use self::claim_mapping::{
    AdminClaims, ClaimMappingFields, OrgsByValue, RolesByValue, ValuesByClaim,
};
pub use self::mapping_warnings::check_people;
use self::oidc::AdminOidcSection;
pub use self::oidc::read_client_secret;
use super::issuer::IssuerFields;
use crate::model::form::{Issues, NonNull, Nullable, form};
use crate::model::limits::{LimitEntry, Limits};
use crate::model::names::Slug;
use crate::policy::issuer::{NameSource, OidcClient, PeopleIssuer};

form! {
    pub struct AdminSection {
        /// Lets people call the REST API with their identity provider's tokens.
        jwt: Nullable<AdminJwtSection>,
        /// Lets people sign in to the console at their identity provider, by OpenID Connect.
        oidc: Nullable<AdminOidcSection>,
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
        /// Who has all of the admin token's power: whoever has one of the values of each claim.
        platform_admins: ValuesByClaim,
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

    pub fn compile(self, issues: &mut Issues) -> (Option<PeopleIssuer>, Option<OidcClient>) {
        let jwt = issues.within("admin.jwt", |issues| self.jwt.non_null()?.compile(issues));
        let oidc = issues.within("admin.oidc", |issues| self.oidc.non_null()?.compile(issues));
        (jwt, oidc)
    }
}

impl AdminJwtSection {
    fn compile(self, issues: &mut Issues) -> Option<PeopleIssuer> {
        let fields = ClaimMappingFields {
            claims: self.claims,
            org: self.org,
            orgs: self.orgs,
            roles: self.roles,
            platform_admins: self.platform_admins,
        };
        let name = NameSource::Claim(fields.name_claim().unwrap_or_else(|| "sub".into()));
        let mapping = fields.compile(name, issues);
        let issuer = self.issuer.compile(issues)?;
        Some(PeopleIssuer { issuer, mapping })
    }
}
