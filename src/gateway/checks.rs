//! The checks of a known caller. Each is a pure function.

use std::net::IpAddr;

use percent_encoding::percent_decode;

use crate::model::names::UseCase;
use crate::model::problem::{Code, Problem};
use crate::model::tenant::{Subscriber, SubscriberStatus};
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::policy::credential::{KeySources, Source};
use crate::policy::permissions::PermissionSet;
use crate::policy::principal::KeyRules;
use crate::policy::request::{Request, is_read_method};
use crate::policy::route::{HeaderName, Route, SiteMode};

pub fn takes_keys(route: &Route) -> Result<(), Problem> {
    match route.site {
        Some(SiteMode::None) => {
            Err(Code::KeyMissing.because("This route takes a site id as its bearer token."))
        }
        _ => Ok(()),
    }
}

/// Whether the key may be used at all, now and from here.
pub fn check_key_usable(
    key: &KeyRules,
    subscriber: Option<&Subscriber>,
    client: Option<IpAddr>,
    now: Timestamp,
) -> Result<(), Problem> {
    key.check_active(now)?;
    if let Some(status) = subscriber
        .map(|subscriber| subscriber.status)
        .filter(|status| *status != SubscriberStatus::Active)
    {
        return Err(
            Code::SubscriptionInactive.because(format!("This key's subscription is {status}."))
        );
    }
    if !key.addresses.allows(client) {
        let from = client.map_or("an unknown address".into(), |client| client.to_string());
        return Err(Code::IpNotAllowed.because(format!("This key may not be used from {from}.")));
    }
    Ok(())
}

pub fn origin(key: &KeyRules, request: &Request<'_>, policy: &Policy) -> Result<(), Problem> {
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

/// Whether the key may do what the route is for.
pub fn entitlement(
    key: &KeyRules,
    held: &PermissionSet,
    route: &Route,
    request: &Request<'_>,
    policy: &Policy,
) -> Result<(), Problem> {
    let lacks = |name: &&UseCase| !policy.has_use_case(key, name);
    if let Some(name) = route.use_cases.iter().find(lacks) {
        return Err(Code::UseCaseNotAllowed.because(format!(
            "This key is not enabled for the use case `{name}`."
        )));
    }
    let write = !is_read_method(request.method);
    if write && key.read_only && !route.allow_read_only {
        return Err(Code::ReadOnlyKey
            .because("This key is read-only, so it may use only GET, HEAD and OPTIONS here."));
    }
    let mut missing: Vec<String> = route
        .permissions
        .iter()
        .filter(|wanted| !held.allows(wanted))
        .map(|wanted| format!("`{wanted}`"))
        .collect();
    if let Some(service) = route
        .service
        .as_ref()
        .filter(|service| !held.opens_service(service, write))
    {
        missing.push(format!(
            "a permission {}under `{service}:`",
            if write { "to write " } else { "" }
        ));
    }
    if missing.is_empty() {
        return Ok(());
    }
    Err(Code::InsufficientPermissions.because(format!("This key lacks {}.", missing.join(" and "))))
}

/// Whether the upstream will get the headers that the route requires. `source` is where the credential came from.
pub fn required_headers(
    route: &Route,
    request: &Request<'_>,
    sources: &KeySources,
    source: Option<Source>,
) -> Result<(), Problem> {
    // These go to a third party, and somebody may have given the provider's SDK our key.
    if let Some(name) = route
        .require_any_header
        .iter()
        .find(|name| sources.is_repeated_in(request, name))
    {
        return Err(Code::HeaderRequired.because(format!(
            "`{name}` goes on to the upstream, so it cannot hold the key."
        )));
    }
    let holds_key = |name: &HeaderName| {
        name.eq_ignore_ascii_case("authorization") && sources.owns_authorization(request, source)
    };
    let is_removed = |name: &HeaderName| {
        holds_key(name) || name.eq_ignore_ascii_case("cookie") && sources.owns_cookies(request)
    };
    let is_passed_on =
        |name: &HeaderName| request.headers.non_empty(name).is_some() && !is_removed(name);
    let missing = match route
        .require_headers
        .iter()
        .find(|name| !is_passed_on(name))
    {
        Some(name) => std::slice::from_ref(name),
        None if route.require_any_header.iter().any(is_passed_on) => &[],
        None => &route.require_any_header[..],
    };
    let reason = match missing {
        [] => return Ok(()),
        _ if missing.iter().any(holds_key) => {
            "This route passes the `authorization` header on to the upstream, so send the key in its own header.".into()
        }
        [only] => format!("This route requires the `{only}` header."),
        several => {
            let names: Vec<String> = several.iter().map(|name| format!("`{name}`")).collect();
            format!("This route requires one of the headers {}.", names.join(", "))
        }
    };
    Err(Code::HeaderRequired.because(reason))
}

pub fn redirect_uri(
    key: Option<&KeyRules>,
    route: &Route,
    request: &Request<'_>,
) -> Result<(), Problem> {
    let Some(name) = &route.redirect_uri_param else {
        return Ok(());
    };
    let mut values = request.parameters(name);
    let only = values
        .next()
        .filter(|_| values.next().is_none() && !request.hides_parameter(name));
    // Most upstreams read a bare `+` as a space, and no registered URI has one.
    let registered = only
        .filter(|value| !value.contains(&b'+'))
        .zip(key)
        .is_some_and(|(value, key)| {
            key.redirect_uris
                .iter()
                .any(|uri| percent_decode(value).eq(uri.bytes()))
        });
    if registered {
        return Ok(());
    }
    Err(Code::RedirectUriNotAllowed.because(format!(
        "`{name}` must appear once, and equal one of this key's redirect URIs."
    )))
}
