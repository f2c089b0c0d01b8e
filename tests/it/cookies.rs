//! `auth.cookie`: a key in a cookie.

use serde_json::json;

use super::SETUP;
use crate::harness::{Client, Stack};

const CONFIG: &str = "
auth: {cookie: api_key}
routes: [{path: /x}, {path: /open, access: public}, {path: /me, access: session}]";

#[test]
fn the_key_is_taken_and_only_its_cookie_is_removed() {
    for stack in Stack::in_both_encodings(SETUP, CONFIG) {
        let key = stack.key(json!({}));
        let ours = format!("api_key={key}");
        for (lines, forwarded) in [
            (vec![ours.clone()], None),
            (vec![ours.clone(), ours.clone()], None),
            (vec![r#"a="1""#.into(), ours.clone()], Some(r#"a="1""#)),
            (
                vec![format!("theme=a,b; {ours}; my_api_key=1")],
                Some("theme=a,b; my_api_key=1"),
            ),
            (
                vec!["a=1".into(), format!("api_key=\"{key}\""), "b=2".into()],
                Some("a=1; b=2"),
            ),
        ] {
            let send = |path| {
                lines.iter().fold(stack.get(path), |request, line| {
                    request.header("cookie", line)
                })
            };
            let seen = send("/x").passes();
            assert_eq!(seen.header("x-keyward-key-id"), Some(&*key.id));
            assert_eq!(seen.header("cookie"), forwarded);
            assert_eq!(send("/open").passes().header("cookie"), forwarded);
            assert!(send("/x").send().lists("vary", "cookie"));
        }
        stack
            .get("/x")
            .header("cookie", format!("{ours}; api_key=other"))
            .refused(401, "key_invalid");
        stack
            .get("/x")
            .header("cookie", format!("my_{ours}"))
            .refused(401, "key_missing");
    }
}

#[test]
fn a_key_that_the_caller_chose_beats_the_cookie() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let [chosen, stored] = [(); 2].map(|()| stack.key(json!({})));
    let seen = stack
        .get("/x")
        .bearer(&chosen)
        .header("cookie", format!("api_key={stored}"))
        .passes();
    assert_eq!(seen.header("x-keyward-key-id"), Some(&*chosen.id));
    assert_eq!(seen.header("cookie"), None);
}

#[test]
fn a_session_route_refuses_the_cookie_alone_and_removes_it_beside_a_login() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let cookie = format!("api_key={}", stack.key(json!({})));
    stack
        .get("/me")
        .header("cookie", &cookie)
        .refused(403, "api_key_not_allowed");
    let seen = stack
        .get("/me")
        .header("cookie", format!("{cookie}; login=1"))
        .passes();
    assert_eq!(seen.header("cookie"), Some("login=1"));
}

#[test]
fn the_rest_api_takes_no_cookie() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let cookie = format!("api_key={}", stack.key(json!({"permissions": ["admin"]})));
    let rest = Client::new(stack.keyward.addr("admin"));
    rest.get("/v1/me")
        .header("cookie", cookie)
        .refused(401, "key_missing");
}
