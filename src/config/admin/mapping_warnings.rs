//! Finds entries of `admin.jwt` and `admin.oidc` that will not match or give anything, or that let
//! in more people than they seem to.

use crate::model::form::Issues;
use crate::model::tenant::Role;
use crate::policy::Policy;
use crate::policy::issuer::{ClaimMapping, GOOGLE_ISSUER, OrgSource};

pub fn check_people(policy: &Policy, warnings: &mut Issues) {
    if let Some(people) = &policy.admin_issuer {
        warnings.within("admin.jwt", |warnings| {
            check_claim_mapping(&people.mapping, warnings);
            if people.issuer.names.iter().any(|name| name == GOOGLE_ISSUER) {
                check_google_admins(&people.mapping, warnings);
            }
        });
    }
    if let Some(client) = &policy.oidc {
        warnings.within("admin.oidc", |warnings| {
            check_claim_mapping(&client.mapping, warnings);
            if client.issuer == GOOGLE_ISSUER {
                check_google_admins(&client.mapping, warnings);
            }
        });
    }
}

/// Anybody can open a Google account under an address at which they once received mail.
fn check_google_admins(mapping: &ClaimMapping, warnings: &mut Issues) {
    let Some(required) = &mapping.platform_admins else {
        return;
    };
    if required.contains_key("hd") || required.contains_key("sub") {
        return;
    }
    let are_all_gmail = required
        .get("email")
        .is_some_and(|addresses| addresses.iter().all(|one| one.ends_with("@gmail.com")));
    if !are_all_gmail {
        let reason = "Add `hd` with your Workspace's domain. Anybody can sign in at Google, and a \
                      personal account keeps a company address after its owner has left.";
        warnings.invalid("platform_admins", reason);
    }
}

fn check_claim_mapping(mapping: &ClaimMapping, warnings: &mut Issues) {
    for (claim, values) in mapping.platform_admins.iter().flatten() {
        for value in values {
            check_no_wildcard(&format!("platform_admins.{claim}"), value, warnings);
        }
    }
    if let OrgSource::Mapped { orgs, .. } = &mapping.org {
        for value in orgs.keys() {
            check_no_wildcard(&format!("orgs.{value}"), value, warnings);
        }
    }
    for (value, roles) in mapping.roles.iter().flatten() {
        let path = format!("roles.{value}");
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
