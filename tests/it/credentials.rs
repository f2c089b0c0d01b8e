//! Finding the key in a request, and checking whether it is good.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::SETUP;
use crate::harness::{Folder, Keyward, Stack, Tweak, eventually, sha256_hex};

const CONFIG: &str = r#"
auth: {headers: [x-api-key, x-token], query_param: api_key}
routes:
  - {path: "/account/{*rest}", access: session}
  - {path: /open, access: public}
  - {path: "/{*rest}"}"#;

#[test]
fn a_key_is_taken_from_a_header_a_bearer_or_the_query_and_goes_no_further() {
    for stack in Stack::in_both_encodings(SETUP, CONFIG) {
        let key = stack.key(json!({}));
        let other = stack.key(json!({}));
        let ways = [
            stack.get("/x").key(&key),
            stack.get("/x").key(format!("  {key} ")),
            stack.get("/x").key(&key).key(&key),
            stack.get("/x").header("x-token", &key.secret),
            stack.get("/x").header("x-token", &other.secret).key(&key),
            stack.get("/x").bearer(&key),
            stack
                .get("/x")
                .header("authorization", format!("bEARER   {key}")),
            stack.get(&format!("/x?api_key={key}")),
        ];
        for request in ways {
            let seen = request.passes();
            assert_eq!(seen.header("x-keyward-key-id"), Some(key.id.as_str()));
            assert!(!seen.mentions(&key.secret), "{seen:?}");
        }

        assert_eq!(
            stack.get("/open").key(&key).passes().header("x-api-key"),
            None
        );
    }
}

#[test]
fn beside_a_key_header_authorization_is_the_upstreams() {
    for stack in Stack::in_both_encodings(SETUP, CONFIG) {
        let key = stack.key(json!({}));
        let seen = stack.get("/x").key(&key).bearer("theirs").passes();
        assert_eq!(seen.header("authorization"), Some("Bearer theirs"));
        stack
            .get("/x")
            .key("wrong")
            .bearer(&key)
            .refused(401, "key_invalid");
    }
}

#[test]
fn only_the_key_is_removed_from_the_query() {
    for stack in Stack::in_both_encodings(SETUP, CONFIG) {
        let key = stack.key(json!({}));
        for (sent, forwarded) in [
            ("/x?api_key=KEY", "/x"),
            (
                "/x?z=1&flag&api_key=KEY&a=%2f+b&a=",
                "/x?z=1&flag&a=%2f+b&a=",
            ),
            ("/x?api%5Fkey=KEY&my_api_key=1", "/x?my_api_key=1"),
            ("/open?b&api_key=KEY&a", "/open?b&a"),
        ] {
            assert_eq!(
                stack.get(&sent.replace("KEY", &key.secret)).passes().target,
                forwarded
            );
        }
        assert_eq!(
            stack.get("/x?z&a=1&&").key(&key).passes().target,
            "/x?z&a=1&&"
        );
    }
}

#[test]
fn a_missing_wrong_or_ambiguous_key_is_refused() {
    for stack in Stack::in_both_encodings(SETUP, CONFIG) {
        let key = stack.key(json!({}));
        let other = stack.key(json!({}));
        // Both are cached, so that a near miss could be taken for one.
        stack.get("/x").key(&key).passes();
        stack.get("/x").key(&other).passes();

        stack.get("/x").refused(401, "key_missing");
        stack.get("/x").key("").refused(401, "key_missing");
        stack
            .get("/x")
            .header("authorization", "Basic dXNlcjpwYXNz")
            .refused(401, "key_missing");

        let mut mistyped = key.secret.clone();
        let last = mistyped.pop().unwrap();
        mistyped.push(if last == 'a' { 'b' } else { 'a' });
        for wrong in [
            "nonsense",
            &mistyped,
            &key.secret.to_uppercase(),
            &sha256_hex(&key.secret),
            &"k".repeat(513),
        ] {
            stack.get("/x").key(wrong).refused(401, "key_invalid");
        }
        stack
            .get("/x")
            .key(&key)
            .key(&other)
            .refused(401, "key_invalid");
    }
}

#[test]
fn a_session_route_refuses_keys_and_passes_the_upstreams_own_login() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({"permissions": ["admin"]}));

    stack
        .get("/account/me")
        .key(&key)
        .refused(403, "api_key_not_allowed");
    stack
        .get("/account/me")
        .key("not even a key")
        .refused(403, "api_key_not_allowed");
    stack
        .get("/account/me?api_key=anything")
        .refused(403, "api_key_not_allowed");
    stack
        .get("/account/me")
        .bearer(&key)
        .refused(403, "api_key_not_allowed");

    let anonymous = stack.get("/account/me").passes();
    assert!(anonymous.identity_headers().is_empty());
    for login in ["a.session.token".to_owned(), "j".repeat(2000)] {
        let seen = stack.get("/account/me").bearer(&login).passes();
        assert_eq!(
            seen.header("authorization"),
            Some(format!("Bearer {login}").as_str())
        );
        assert!(seen.identity_headers().is_empty());
    }
}

#[test]
fn a_warm_key_stops_at_once_when_it_is_revoked() {
    let stack = Stack::start_on(SETUP, r#"routes: [{path: "/{*rest}"}]"#);
    for _ in 0..10 {
        let key = stack.key(json!({}));
        stack.get("/x").key(&key).passes();
        stack.keyward.revoke(&key);
        stack.get("/x").key(&key).refused(401, "key_revoked");
    }
}

#[test]
fn the_query_is_no_place_for_a_key_unless_the_config_says_so() {
    let stack = Stack::start_on(SETUP, r#"routes: [{path: "/{*rest}"}]"#);
    let key = stack.key(json!({}));
    stack
        .get(&format!("/x?api_key={key}"))
        .refused(401, "key_missing");
}

#[test]
fn a_warm_key_stops_at_once_when_it_expires() {
    let stack = Stack::start_on(SETUP, r#"routes: [{path: "/{*rest}"}]"#);
    let expiry = Timestamp::from_second(Timestamp::now().as_second()).unwrap()
        + SignedDuration::from_secs(3);
    let key = stack.key(json!({"expires_at": expiry.to_string()}));
    let refusal = eventually("the key to expire", || {
        let overdue = Timestamp::now() > expiry;
        let response = stack.get("/x").key(&key).send();
        if response.status != 200 {
            return Some(response);
        }
        assert!(!overdue, "an expired key passed");
        None
    });
    assert!(Timestamp::now() >= expiry, "refused early: {refusal}");
    refusal.assert_problem(401, "key_expired");
    assert!(refusal.reason().contains(&expiry.to_string()), "{refusal}");
    assert_eq!(stack.admin().get(&key.path).ok()["status"], "expired");
}

fn start_with_static_keys() -> Stack {
    let config = format!(
        r#"routes: [{{path: "/{{*rest}}", permission: "proxy:write"}}]
keys:
  - {{id: plain, token: any shape at all, org: initech, workspace: ghost, role: developer}}
  - {{id: from-env, token_env: CI_KEY, workspace: acme, role: deployer, limits: {{day: 3}}}}
  - {{id: hashed, sha256: "{}", workspace: acme, permissions: ["proxy:write"]}}
  - {{id: misspelt, token: misspelt-role-token, workspace: ghost, role: develper}}"#,
        sha256_hex("a-hashed-token")
    );
    let folder = Folder::with_config(&config).env("CI_KEY", "a-token-from-ci");
    Stack::around(Keyward::start_in(&folder.set_up_for(SETUP), ""), &[])
}

#[test]
fn a_static_key_needs_no_row_for_its_workspace() {
    let stack = start_with_static_keys();
    let seen = stack.get("/x").key("any shape at all").passes();
    assert_eq!(seen.header("x-keyward-key-id"), Some("plain"));
    assert_eq!(seen.header("x-keyward-org"), Some("initech"));
    assert_eq!(seen.header("x-keyward-workspace"), Some("ghost"));
    stack
        .get("/x")
        .key("misspelt-role-token")
        .refused(403, "insufficient_permissions");
}

#[test]
fn a_static_key_gets_its_workspaces_roles_and_plan_or_brings_its_own_limits() {
    let stack = start_with_static_keys();
    stack
        .keyward
        .put_plan("acme", json!({"limits": {"day": 1}}));

    stack
        .get("/x")
        .key("a-token-from-ci")
        .refused(403, "insufficient_permissions");
    stack
        .admin()
        .put(
            "/v1/workspaces/acme/roles/deployer",
            json!({"permissions": ["proxy:write"]}),
        )
        .ok();
    assert_eq!(
        stack.get("/x").key("a-token-from-ci").answers(200).quota(),
        (3, 2)
    );
    assert_eq!(
        stack.get("/x").key("a-hashed-token").answers(200).quota(),
        (1, 0)
    );
}

/// Envoy fails open here, so a gRPC error or a panic would show as a 200.
#[test]
fn odd_bytes_get_an_ordinary_decision() {
    for stack in Stack::with_each(
        SETUP,
        CONFIG,
        &[&[Tweak::FailOpen], &[Tweak::FailOpen, Tweak::HeadersAsMap]],
    ) {
        let key = stack.key(json!({}));
        let long = vec![b'a'; 30_000];
        let commas = vec![b','; 3000];

        for value in [
            &b"\xff"[..],
            b"caf\xc3\xa9\xc3",
            b"%",
            b"\"\\",
            b"https://[",
            &long,
            &commas,
        ] {
            for name in [
                "user-agent",
                "origin",
                "referer",
                "cookie",
                "x-forwarded-for",
                "x-site-id",
                "x-keyward-org",
            ] {
                stack
                    .get("/x")
                    .header(name, value)
                    .refused(401, "key_missing");
                let seen = stack.get("/x").header(name, value).key(&key).passes();
                assert_eq!(seen.header("x-keyward-org"), Some("default"), "{name}");
            }
        }
        stack
            .get("/x")
            .header("x-api-key", b"\xff\xfe")
            .refused(401, "key_invalid");
        stack
            .get("/x")
            .header("authorization", b"Bearer \xff")
            .refused(401, "key_invalid");
        stack
            .get("/x")
            .header("authorization", b"Beare\xc3\xa9")
            .refused(401, "key_missing");
        stack.get("/x?api_key=%ff%00%").refused(401, "key_invalid");
        for path in [
            "/%",
            "/%f",
            "/%zz",
            "/%ff%fe",
            "/x?%&=&&",
            &"/a".repeat(5000),
        ] {
            stack.get(path).refused(401, "key_missing");
        }
        assert!(!stack.keyward.log().contains("panicked"));
    }
}

#[test]
fn a_key_that_is_sent_in_both_headers_is_removed_from_both() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    let key = stack.key(json!({}));
    let seen = stack.get("/x").key(&key).bearer(&key).passes();
    assert!(!seen.mentions(&key.secret));
}

#[test]
fn one_of_several_headers_carries_a_providers_credential() {
    let stack = Stack::start_on(
        SETUP,
        "routes: [{path: /x, require_any_header: [Authorization, x-goog-api-key]}]",
    );
    let key = stack.key(json!({}));
    let seen = stack.get("/x").key(&key).bearer("theirs").passes();
    assert_eq!(seen.header("authorization"), Some("Bearer theirs"));
    let seen = stack
        .get("/x")
        .bearer(&key)
        .header("x-goog-api-key", "g")
        .passes();
    assert_eq!(seen.header("x-goog-api-key"), Some("g"));

    let reason = stack
        .get("/x")
        .key(&key)
        .header("x-goog-api-key", "")
        .refused(403, "header_required")
        .reason();
    assert_eq!(
        reason,
        "This route requires one of the headers `Authorization`, `x-goog-api-key`."
    );
    // Our own key is removed, so it is not the provider's.
    stack.get("/x").bearer(&key).refused(403, "header_required");
    stack
        .get("/x")
        .key(&key)
        .bearer(&key)
        .refused(403, "header_required");
    stack
        .get("/x")
        .key(&key)
        .bearer("theirs")
        .header("x-goog-api-key", &key.secret)
        .refused(403, "header_required");
}

#[test]
fn a_request_without_a_key_is_told_where_to_send_one() {
    for (auth, place) in [
        ("{headers: [api_key]}", "in the header `api_key`"),
        (
            "{headers: []}",
            "in the header `Authorization`, after `Bearer`",
        ),
        (
            "{headers: [], schemes: [basic]}",
            "as the password of HTTP Basic authentication",
        ),
    ] {
        let stack = Stack::start_on(SETUP, &format!("auth: {auth}\nroutes: [{{path: /x}}]"));
        assert_eq!(
            stack.get("/x").refused(401, "key_missing").json()["reason"],
            format!("This route needs an API key. Send it {place}.")
        );
    }
}
