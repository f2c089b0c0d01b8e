//! `auth.schemes`: the forms that a key may have in `Authorization`.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use crate::harness::{ACME, Client, Stack, UpstreamRequest};

const ROUTES: &str =
    "routes: [{path: /x}, {path: /open, access: public}, {path: /me, access: session}]";

fn with_schemes(schemes: &str) -> Stack {
    Stack::start(&format!("auth: {{schemes: {schemes}}}\n{ROUTES}"))
}

fn basic(text: &str) -> String {
    format!("Basic {}", STANDARD.encode(text))
}

fn forms_of(key: &str) -> [String; 6] {
    [
        basic(&format!("api:{key}")),
        basic(&format!("{key}:")),
        basic(key),
        key.into(),
        format!("Token {key}"),
        format!("tOKEN   {key}"),
    ]
}

#[test]
fn each_form_is_taken_and_removed() {
    let stack = with_schemes("[bearer, basic, bare, Token]");
    let key = stack.key(json!({}));
    for form in forms_of(&key.secret)
        .into_iter()
        .chain([format!("Bearer {key}")])
    {
        let seen = stack.get("/x").header("authorization", &form).passes();
        assert_eq!(seen.header("x-keyward-key-id"), Some(&*key.id), "{form}");
        assert_eq!(seen.header("authorization"), None, "{form}");
        let seen = stack.get("/open").header("authorization", &form).passes();
        assert_eq!(seen.header("authorization"), None, "{form}");
        stack
            .get("/me")
            .header("authorization", &form)
            .refused(403, "api_key_not_allowed");
    }
    stack
        .get("/x")
        .header("authorization", basic(&format!("{key}:a password")))
        .refused(401, "key_invalid");
    stack
        .get("/x")
        .header("authorization", format!("Other {key}"))
        .refused(401, "key_missing");
}

#[test]
fn only_a_bearer_is_taken_by_default() {
    let stack = Stack::start(ROUTES);
    for form in forms_of(&stack.key(json!({})).secret) {
        let refusal = stack
            .get("/x")
            .header("authorization", form)
            .refused(401, "key_missing");
        assert_eq!(
            refusal.header("www-authenticate"),
            Some(r#"Bearer realm="keyward""#)
        );
    }
}

#[test]
fn a_list_without_bearer_takes_no_bearer_and_the_admin_token_still_is_one() {
    let stack = with_schemes("[Token]");
    let key = stack.key(json!({"permissions": ["admin"]}));
    let refusal = stack.get("/x").bearer(&key).refused(401, "key_missing");
    assert_eq!(
        refusal.header("www-authenticate"),
        Some(r#"Token realm="keyward""#)
    );
    stack
        .get("/me")
        .bearer(&key)
        .refused(403, "api_key_not_allowed");
    let rest = Client::new(stack.keyward.addr("admin"));
    rest.get(ACME)
        .header("authorization", format!("Token {key}"))
        .ok();
}

#[test]
fn the_upstreams_own_password_reaches_it() {
    let stack = with_schemes("[basic]");
    let login = basic("ana:her password");
    for request in [
        stack.get("/x").key(stack.key(json!({}))),
        stack.get("/open"),
        stack.get("/me"),
    ] {
        let seen = request.header("authorization", &login).passes();
        assert_eq!(seen.header("authorization"), Some(&*login));
    }
}

#[test]
fn a_key_in_a_form_that_is_not_taken_is_still_kept_from_the_upstream() {
    let stack = Stack::start(ROUTES);
    let key = stack.key(json!({}));
    for form in [
        basic(&format!("{key}:X")),
        format!("Token token=\"{key}\""),
        format!("Bearer other, ApiKey {key}"),
    ] {
        for request in [
            stack.get("/x").key(&key),
            stack.get("/open"),
            stack.get("/me"),
        ] {
            let seen = request.header("authorization", &form).passes();
            assert_eq!(seen.header("authorization"), None, "{form}");
        }
    }
}

#[test]
fn an_empty_login_gives_way_to_the_next_place() {
    let stack = Stack::start(&format!(
        "auth: {{schemes: [bearer, basic, bare], query_param: key}}\n{ROUTES}"
    ));
    let target = format!("/x?key={}", stack.key(json!({})));
    for empty in ["Bearer ".into(), basic(":")] {
        stack.get(&target).header("authorization", empty).passes();
    }
}

#[test]
fn a_login_with_many_parameters_is_not_taken_for_bare_keys() {
    let stack = with_schemes("[bare]");
    let digest = concat!(
        r#"Digest username="ana", realm="a", nonce="b", uri="/me", "#,
        r#"qop=auth, nc=00000001, response="c""#
    );
    stack.get("/me").header("authorization", digest).passes();
    let hidden = stack
        .get("/me")
        .header("authorization", digest)
        .header("authorization", stack.key(json!({})).secret);
    hidden.refused(403, "api_key_not_allowed");
}

#[test]
fn a_client_that_waits_to_be_asked_sends_its_password() {
    let stack = with_schemes("[bearer, basic]");
    let key = stack.key(json!({}));
    let url = format!("http://{}/x", stack.envoy.port.addr);
    let curl = Command::new("curl")
        .args(["-s", "--noproxy", "*", "--anyauth"])
        .args(["-u", &format!("{key}:"), &url])
        .output();
    let seen: UpstreamRequest = serde_json::from_slice(&curl.unwrap().stdout).unwrap();
    assert_eq!(seen.header("x-keyward-key-id"), Some(&*key.id));
}
