//! The checks of a known caller. Each is a pure function that returns its refusal.

use std::net::IpAddr;

use percent_encoding::percent_decode;

use crate::model::names::UseCase;
use crate::model::problem::{Code, Problem};
use crate::model::tenant::{Subscriber, SubscriberStatus};
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::policy::credential::{CredentialSource, KeySources};
use crate::policy::key_rules::KeyRules;
use crate::policy::permissions::PermissionSet;
use crate::policy::request::Request;
use crate::policy::route::{HeaderName, Route, SiteMode};

pub fn check_route_takes_keys(route: &Route) -> Result<(), Problem> {
    if route.site == Some(SiteMode::None) {
        return Err(Code::KeyMissing.because("This route takes a site id as its bearer token."));
    }
    Ok(())
}

/// Refuses a revoked or expired key, an inactive subscriber, and an address outside `allowed_ips`.
pub fn check_key_usable(
    key: &KeyRules,
    subscriber: Option<&Subscriber>,
    client: Option<IpAddr>,
    now: Timestamp,
) -> Result<(), Problem> {
    key.check_not_revoked_or_expired(now)?;
    if let Some(subscriber) = subscriber
        && subscriber.status != SubscriberStatus::Active
    {
        let reason = format!("This key's subscription is {}.", subscriber.status);
        return Err(Code::SubscriptionInactive.because(reason));
    }
    if !key.addresses.allows(client) {
        let from = client.map_or("an unknown address".into(), |client| client.to_string());
        return Err(Code::IpNotAllowed.because(format!("This key may not be used from {from}.")));
    }
    Ok(())
}

pub fn check_origin(key: &KeyRules, request: &Request<'_>, policy: &Policy) -> Result<(), Problem> {
    if key
        .origins
        .allows(&request.headers, policy.referer_fallback)
    {
        return Ok(());
    }
    let headers = if policy.referer_fallback {
        "Origin or Referer"
    } else {
        "Origin"
    };
    Err(Code::OriginNotAllowed.because(format!(
        "This key works only from its allowed origins, and the request's {headers} names none."
    )))
}

/// What a route asks of the key itself: its use cases, the method and its permissions.
pub fn check_entitled(
    key: &KeyRules,
    held: &PermissionSet,
    route: &Route,
    is_write: bool,
    policy: &Policy,
) -> Result<(), Problem> {
    check_use_cases(key, &route.use_cases, policy)?;
    check_read_only(key, route, is_write)?;
    let required = route.permissions.iter().map(|permission| &**permission);
    check_permissions(held, required, route.service.as_deref(), is_write)
}

pub fn check_use_cases(
    key: &KeyRules,
    required: &[UseCase],
    policy: &Policy,
) -> Result<(), Problem> {
    for name in required {
        if !policy.has_use_case(key, name) {
            let reason = format!("This key is not enabled for the use case `{name}`.");
            return Err(Code::UseCaseNotAllowed.because(reason));
        }
    }
    Ok(())
}

fn check_read_only(key: &KeyRules, route: &Route, is_write: bool) -> Result<(), Problem> {
    if is_write && key.read_only && !route.allow_read_only {
        return Err(Code::ReadOnlyKey
            .because("This key is read-only, so it may use only GET, HEAD and OPTIONS here."));
    }
    Ok(())
}

/// Checks that each required permission is held, and one under `service` if that is given.
pub fn check_permissions<'a>(
    held: &PermissionSet,
    required: impl Iterator<Item = &'a str>,
    service: Option<&str>,
    is_write: bool,
) -> Result<(), Problem> {
    let mut missing = Vec::new();
    for permission in required {
        if !held.allows(permission) {
            missing.push(format!("`{permission}`"));
        }
    }
    if let Some(service) = service
        && !held.allows_service(service, is_write)
    {
        let purpose = if is_write { "to write " } else { "" };
        missing.push(format!("a permission {purpose}under `{service}:`"));
    }
    if !missing.is_empty() {
        let reason = format!("This key lacks {}.", missing.join(" and "));
        return Err(Code::InsufficientPermissions.because(reason));
    }
    Ok(())
}

/// Checks that the upstream will get the headers that the route requires. A header that Keyward
/// removes does not count.
pub fn check_required_headers(
    route: &Route,
    request: &Request<'_>,
    sources: &KeySources,
    credential_source: Option<CredentialSource>,
) -> Result<(), Problem> {
    // These go to a third party, and somebody may have given the provider's SDK our key.
    for name in &route.require_any_header {
        if sources.is_repeated_in(request, name) {
            let reason = format!("`{name}` goes on to the upstream, so it cannot hold the key.");
            return Err(Code::HeaderRequired.because(reason));
        }
    }
    let holds_key = |name: &HeaderName| {
        name.eq_ignore_ascii_case("authorization")
            && sources.must_strip_authorization(request, credential_source)
    };
    let holds_only_key_cookie = |name: &HeaderName| {
        name.eq_ignore_ascii_case("cookie") && sources.must_strip_cookie_header(request)
    };
    let reaches_upstream = |name: &HeaderName| {
        request.headers.non_empty(name).is_some()
            && !holds_key(name)
            && !holds_only_key_cookie(name)
    };
    let refuse = |wanted: &[HeaderName]| {
        let reason = missing_header_reason(wanted, wanted.iter().any(holds_key));
        Err(Code::HeaderRequired.because(reason))
    };

    for name in &route.require_headers {
        if !reaches_upstream(name) {
            return refuse(std::slice::from_ref(name));
        }
    }
    let any_of = &route.require_any_header;
    if !any_of.is_empty() && !any_of.iter().any(reaches_upstream) {
        return refuse(any_of);
    }
    Ok(())
}

fn missing_header_reason(wanted: &[HeaderName], is_taken_by_key: bool) -> String {
    if is_taken_by_key {
        return "This route passes the `authorization` header on to the upstream, so send the key \
                in its own header."
            .into();
    }
    if let [only] = wanted {
        return format!("This route requires the `{only}` header.");
    }
    let names: Vec<String> = wanted.iter().map(|name| format!("`{name}`")).collect();
    format!(
        "This route requires one of the headers {}.",
        names.join(", ")
    )
}

/// A site credential, which has no `key`, has no redirect URIs either.
pub fn check_redirect_uri(
    key: Option<&KeyRules>,
    route: &Route,
    request: &Request<'_>,
) -> Result<(), Problem> {
    let Some(name) = &route.redirect_uri_param else {
        return Ok(());
    };
    if let Some(key) = key
        && let Some(sent) = unambiguous_parameter(request, name)
        && key
            .redirect_uris
            .iter()
            .any(|uri| percent_decode(sent).eq(uri.bytes()))
    {
        return Ok(());
    }
    Err(Code::RedirectUriNotAllowed.because(format!(
        "`{name}` must appear once, and equal one of this key's redirect URIs."
    )))
}

/// The still encoded value of a query parameter, if every upstream would read the same one.
fn unambiguous_parameter<'a>(request: &Request<'a>, name: &str) -> Option<&'a [u8]> {
    let mut values = request.parameters(name);
    let value = values.next()?;
    if values.next().is_some() || request.has_parameter_after_semicolon(name) {
        return None;
    }
    // Most upstreams read a bare `+` as a space, and no registered URI has one.
    if value.contains(&b'+') {
        return None;
    }
    Some(value)
}
