//! Finds entries of `admin.jwt.roles` and `admin.jwt.orgs` that will not match or give anything.

use crate::model::form::Issues;
use crate::model::tenant::Role;
use crate::policy::issuer::{ClaimMapping, OrgSource};

pub fn check_claim_mapping(mapping: &ClaimMapping, warnings: &mut Issues) {
    if let OrgSource::Mapped { orgs, .. } = &mapping.org {
        for value in orgs.keys() {
            check_no_wildcard(&format!("admin.jwt.orgs.{value}"), value, warnings);
        }
    }
    for (value, roles) in mapping.roles.iter().flatten() {
        let path = format!("admin.jwt.roles.{value}");
        check_no_wildcard(&path, value, warnings);
        for role in roles {
            if let Some(meant) = misspelt_built_in(role) {
                let reason = format!(
                    "`{role}` gives nothing unless a workspace has a role of that name. Did you \
                     mean `{}`?",
                    meant.name
                );
                warnings.invalid(&path, reason);
            }
        }
    }
}

fn check_no_wildcard(path: &str, value: &str, warnings: &mut Issues) {
    if value.contains('*') {
        let reason = "`*` is no wildcard here, and matches only itself. List each value.";
        warnings.invalid(path, reason);
    }
}

/// Only one slip counts, since a workspace may well have a role such as `reviewer`.
fn misspelt_built_in(name: &str) -> Option<Role> {
    let lower_case = name.to_lowercase();
    Role::all_built_in()
        .find(|role| *role.name != *name && strsim::osa_distance(&lower_case, &role.name) <= 1)
}
