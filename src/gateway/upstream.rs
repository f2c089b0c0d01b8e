//! Edits the request for the upstream: the caller's identity goes in, and keys, refused overrides
//! and forged headers come out.

use percent_encoding::{CONTROLS, percent_encode};

use super::context::{Authorization, RequestContext};
use super::decision::Decision;
use crate::policy::overrides::{OverrideSource, method_parameters};
use crate::policy::request::{Request, is_spelling_of};
use crate::shaping::ShapingContext;

const IDENTITY_PREFIX: &str = "x-keyward-";

pub fn set_identity_headers(
    context: &RequestContext<'_>,
    authorization: Authorization,
    decision: &mut Decision,
) {
    let Some(caller) = &context.caller else {
        return;
    };
    let tenant = authorization.binding.tenant(caller);
    let key = caller.key();
    let auth = if key.is_some() { "key" } else { "site" };
    let identity = [
        ("x-keyward-org", Some(&*tenant.org)),
        ("x-keyward-workspace", Some(&*tenant.slug)),
        ("x-keyward-auth", Some(auth)),
        ("x-keyward-key-id", key.map(|key| &*key.id)),
        ("x-keyward-role", key.and_then(|key| key.role.as_deref())),
        ("x-keyward-site", authorization.binding.site.as_deref()),
        (
            "x-keyward-subscriber",
            key.and_then(|key| key.subscriber.as_deref()),
        ),
    ];

    let headers = &mut decision.set_headers;
    headers.reserve(identity.len() + 1);
    for (name, value) in identity {
        if let Some(value) = value {
            headers.push((name.into(), value.to_owned()));
        }
    }
    if let Some(key) = key {
        for (name, value) in &key.metadata {
            headers.push((String::from(&**name).into(), String::from(&**value)));
        }
    }
    headers.push(("x-keyward-permissions".into(), authorization.permissions));
}

/// Asks the upstream for a whole, uncompressed body.
pub fn request_shapeable_response(shaping: &ShapingContext, decision: &mut Decision) {
    let partial_or_compressed = ["accept-encoding", "range", "if-range"];
    decision
        .remove_headers
        .extend(partial_or_compressed.map(Into::into));
    // The upstream's validators are for a body that this client never sees, and a 304 or 412 would
    // tell it about a withheld one.
    if !shaping.is_write {
        let conditions = [
            "if-none-match",
            "if-modified-since",
            "if-match",
            "if-unmodified-since",
        ];
        decision.remove_headers.extend(conditions.map(Into::into));
    }
    // Only the body says whether a record is withheld.
    if shaping.is_head {
        decision.set_headers.push((":method".into(), "GET".into()));
    }
}

/// Takes a key out of every place that is meant for one, whether or not it was the one used.
pub fn remove_credential(context: &RequestContext<'_>, decision: &mut Decision) {
    let request = context.request;
    let sources = &context.policy.key_sources;
    for name in &sources.headers {
        if request.headers.get(name).is_some() {
            decision.remove_headers.push(name.clone());
        }
    }
    if sources.must_strip_authorization(request, context.credential_source) {
        decision.remove_headers.push("authorization".into());
    }
    match sources.other_cookies(request) {
        Some(others) if others.is_empty() => decision.remove_headers.push("cookie".into()),
        Some(others) => decision
            .set_headers
            .push(("cookie".into(), header_text(others))),
        None => {}
    }
    // Envoy's own `query_parameters_to_remove` would sort and re-encode the rest of the query.
    if let Some(name) = &sources.query_param
        && let Some(target) = request.target_without(name)
    {
        set_target(target, decision);
    }
}

/// Takes out the overrides that did not pass. Call it after [`remove_credential`], which may have
/// set the path.
pub fn remove_overrides(context: &RequestContext<'_>, decision: &mut Decision) {
    for source in &context.dropped_overrides {
        match source {
            OverrideSource::Header(name) => decision.remove_headers.push(name.clone()),
            OverrideSource::Query => {
                let target = match decision
                    .set_headers
                    .iter()
                    .find(|(name, _)| name == ":path")
                {
                    Some((_, edited)) => edited.as_bytes(),
                    None => context.request.target,
                };
                let request = Request {
                    target,
                    ..Request::default()
                };
                let target =
                    request.target_keeping(|pair| method_parameters(pair).next().is_none());
                set_target(target, decision);
            }
            // Never dropped: only a preflight loses a method override, and only a POST's body is
            // searched for one.
            OverrideSource::Body => {}
        }
    }
}

/// Removes each `x-keyward-*` header of the client's that is not being replaced, in every spelling,
/// since some upstreams read `_` as `-`. Call it last.
pub fn remove_forged_headers(request: &Request<'_>, decision: &mut Decision) {
    for name in request.headers.names() {
        if !is_identity_header(name) {
            continue;
        }
        let mut set_names = decision.set_headers.iter().map(|(set, _)| set.as_bytes());
        if !set_names.any(|set| set.eq_ignore_ascii_case(name)) {
            decision
                .remove_headers
                .push(String::from_utf8_lossy(name).into_owned());
        }
    }
}

fn is_identity_header(name: &[u8]) -> bool {
    name.get(..IDENTITY_PREFIX.len())
        .is_some_and(|start| is_spelling_of(start, IDENTITY_PREFIX))
}

fn set_target(target: Vec<u8>, decision: &mut Decision) {
    decision.set_headers.retain(|(name, _)| name != ":path");
    decision
        .set_headers
        .push((":path".into(), header_text(target)));
}

/// Envoy takes only UTF-8 from ext_authz, so other bytes are percent-encoded.
fn header_text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|raw| percent_encode(raw.as_bytes(), CONTROLS).to_string())
}
