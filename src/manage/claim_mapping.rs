//! Turns a verified token's claims into a person. Whatever the config does not name gives nothing.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Result;
use super::actor::{Actor, Person};
use crate::jwt::Claims;
use crate::model::names::{Slug, check_single_line};
use crate::model::problem::{Code, Problem};
use crate::policy::issuer::{ClaimMapping, NameSource, OrgSource};

impl Actor {
    pub fn from_claims(claims: &Claims, mapping: &ClaimMapping) -> Result<Self> {
        let name = read_name(claims, &mapping.name)?.to_owned();
        if let Some(required) = &mapping.platform_admins {
            match check_platform_admin(claims, required) {
                Ok(()) => return Ok(Self::PlatformAdmin(name)),
                Err(problem) if !mapping.admits_members => return Err(problem),
                Err(_) => {}
            }
        }
        Ok(Self::Person(Person {
            sub: name,
            org: read_org(claims, &mapping.org)?,
            roles: read_roles(claims, mapping)?,
            workspace: read_workspace(claims, &mapping.workspace)?,
        }))
    }
}

fn read_name<'a>(claims: &'a Claims, source: &NameSource) -> Result<&'a str> {
    let verified = |name: &str| {
        check_verified(claims, name)?;
        text_claim(claims, name)
    };
    match source {
        NameSource::Claim(name) => text_claim(claims, name),
        NameSource::VerifiedClaim(name) => verified(name),
        NameSource::EmailOrSub => verified("email").or_else(|_| text_claim(claims, "sub")),
    }
}

fn check_platform_admin(claims: &Claims, required: &BTreeMap<String, Vec<String>>) -> Result<()> {
    for (name, wanted) in required {
        let Some(claim) = claims.get(name) else {
            return Err(missing_list(claims, name));
        };
        let mut values = as_list(claim).iter();
        if !values.any(|value| wanted.iter().any(|one| value == one)) {
            return Err(refusal(format!(
                "claim `{name}` has none of the values in `platform_admins`"
            )));
        }
        check_verified(claims, name)?;
    }
    Ok(())
}

fn read_org(claims: &Claims, source: &OrgSource) -> Result<Slug> {
    match source {
        OrgSource::Fixed(org) => Ok(org.clone()),
        OrgSource::Claim(name) => slug_claim(claims, name),
        OrgSource::Mapped { claim, orgs } => {
            check_verified(claims, claim)?;
            let org = orgs.get(one_string(claims, claim)?).cloned();
            org.ok_or_else(|| refusal(format!("claim `{claim}` is mapped to no organization")))
        }
    }
}

/// An unreadable claim is an error: to ignore it would open the whole organization.
fn read_workspace(claims: &Claims, name: &str) -> Result<Option<Slug>> {
    if claims.is_unreachable(name) {
        return Err(refusal(format!(
            "claim `{name}` cannot be read, since a step of its path is not an object"
        )));
    }
    match claims.get(name) {
        Some(_) => Ok(Some(slug_claim(claims, name)?)),
        None => Ok(None),
    }
}

/// Returns at least one, since even a person without a role sees their organization's workspaces.
fn read_roles(claims: &Claims, mapping: &ClaimMapping) -> Result<Vec<String>> {
    let name = &mapping.role;
    let Some(claim) = claims.get(name) else {
        return Err(missing_list(claims, name));
    };
    let values = as_list(claim).iter().filter_map(Value::as_str);
    let mut roles: Vec<String> = match &mapping.roles {
        Some(roles) => {
            check_verified(claims, name)?;
            let mapped = values.filter_map(|value| roles.get(value)).flatten();
            mapped.map(ToString::to_string).collect()
        }
        None => {
            let names = values.filter_map(|value| check_single_line(value, 1, 256).ok());
            names.map(String::from).collect()
        }
    };
    if roles.is_empty() {
        return Err(refusal(format!("claim `{name}` gives no role")));
    }
    roles.sort();
    roles.dedup();
    Ok(roles)
}

/// Entra ID leaves out a list of groups that is too long, and says so in one of two ways.
fn missing_list(claims: &Claims, name: &str) -> Problem {
    let is_distributed = claims
        .get("_claim_names")
        .is_some_and(|names| names.get(name).is_some());
    if is_distributed || (name == "groups" && claims.get("hasgroups").is_some()) {
        return refusal(format!(
            "claim `{name}` was left out by its issuer, as happens with too many groups. Have it \
             send app roles, or only the groups that are assigned to the application"
        ));
    }
    Code::KeyInvalid.because(format!(
        "This token has no usable claim `{name}`: a string or a list of them is needed."
    ))
}

/// Many issuers let anyone type in any address. A claim that is called `email`, in any namespace,
/// must be marked as verified. Another that seems to hold the address must not be marked otherwise.
fn check_verified(claims: &Claims, name: &str) -> Result<()> {
    let flag = claims.get(&format!("{name}_verified"));
    let flag = flag.or_else(|| claims.get("email_verified"));
    // Some send the flag as a string.
    if flag.is_some_and(|flag| *flag == true || *flag == "true") {
        return Ok(());
    }
    let last_word = name.rsplit(['/', '.', ':']).next().unwrap_or(name);
    let last_word = last_word.to_ascii_lowercase();
    let repeats_email = claims
        .get("email")
        .is_some_and(|email| claims.get(name) == Some(email));
    let seems_address = last_word.contains("mail") || repeats_email;
    if last_word == "email" || (seems_address && flag.is_some()) {
        return Err(refusal(format!("`{name}` is not verified")));
    }
    Ok(())
}

fn as_list(claim: &Value) -> &[Value] {
    match claim {
        Value::Array(list) => list,
        one => std::slice::from_ref(one),
    }
}

/// A list of one will do.
fn one_string<'a>(claims: &'a Claims, name: &str) -> Result<&'a str> {
    match claims.get(name).map(as_list) {
        Some([Value::String(text)]) => Ok(text),
        _ => Err(unusable_claim(name)),
    }
}

fn text_claim<'a>(claims: &'a Claims, name: &str) -> Result<&'a str> {
    check_single_line(one_string(claims, name)?, 1, 256).map_err(|_| unusable_claim(name))
}

fn slug_claim(claims: &Claims, name: &str) -> Result<Slug> {
    let slug = text_claim(claims, name)?.parse();
    slug.map_err(|_| refusal(format!("claim `{name}` is not a slug")))
}

fn unusable_claim(name: &str) -> Problem {
    Code::KeyInvalid.because(format!(
        "This token has no usable claim `{name}`: one string is needed."
    ))
}

fn refusal(fault: String) -> Problem {
    Code::KeyInvalid.because(format!("This token's {fault}."))
}
