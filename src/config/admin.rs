//! The config's `admin` section.

use super::issuer::IssuerFields;
use crate::model::form::{Issues, NonNull, Nullable, form};
use crate::model::limits::{LimitEntry, Limits};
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
        ..issuer: IssuerFields,
    }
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
        let AdminJwtSection { claims, issuer } = self.jwt.non_null()?;
        let claims = claims.unwrap_or_default();
        Some(PeopleIssuer {
            issuer: issues.within("admin.jwt", |issues| issuer.compile(issues))?,
            sub: claims.sub.unwrap_or_else(|| "sub".into()),
            org: claims.org.unwrap_or_else(|| "org".into()),
            role: claims.role.unwrap_or_else(|| "role".into()),
            workspace: claims.workspace.unwrap_or_else(|| "workspace".into()),
        })
    }
}
