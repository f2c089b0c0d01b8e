//! Ways in which a profile could show what it should hide.

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{ACME, Client, Issuer, Key, Stack};
use crate::profiles::{document, profile};

const ROUTES: &str = r#"
routes:
  - {path: /page, data_type: playerStats, records: /items}
  - {path: /stats, data_type: playerStats}
  - {path: /events, data_type: matchEvents}
  - {path: "/w/{workspace}/stats", data_type: playerStats}
  - {path: "/s/{site}/stats", data_type: playerStats}
  - {path: "/w/{workspace}/live", live: true, use_case: data_api}"#;
const ROWS: &str = r#"[{"playerId":"42"},{"playerId":"43"}]"#;

#[test]
fn a_none_key_shows_its_maker_nothing_that_the_maker_cannot_see() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let redacting = profile(
        &stack,
        "historical",
        json!({"identity_redaction": {"playerId": true}}),
    );
    let manager =
        stack.key(json!({"permissions": ["keys:manage"], "historical_profile": redacting}));
    let made = stack.admin().with_bearer(&manager.secret).post(
        &format!("{ACME}/keys"),
        json!({"name": "k", "historical_profile": "none"}),
    );
    let none = Key::issued("acme", &made.created());
    let page = || {
        let body = r#"{"player": {"playerId": "p", "level": 3}, "items": [{"playerId": "q"}]}"#;
        stack
            .get("/page")
            .key(&none)
            .upstream_sets("body", body)
            .upstream_sets("x-total-count", "1")
    };
    let response = page().answers(200);
    assert_eq!(response.body, r#"{"items":[]}"#);
    assert_eq!(response.header("x-total-count"), None);
    assert_eq!(
        page().upstream_sets("status", "409").answers(409).body,
        r#"{"player":{"level":3},"items":[{}]}"#
    );
}

#[test]
fn head_is_answered_as_get_is() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let waiting = profile(
        &stack,
        "historical",
        json!({"delay_until_completed_by_type": ["playerStats"]}),
    );
    let key = stack.key(json!({"historical_profile": waiting}));
    // Each client keeps one connection, which a body sent after a HEAD would spoil.
    for client in [
        stack.envoy.client.clone(),
        Client::http2(stack.envoy.port.addr),
    ] {
        for (body, status) in [
            (r#"{"n":1}"#, 404),
            (r#"{"matchCompleted":true}"#, 200),
            ("oops", 502),
            ("[]", 200),
        ] {
            for method in ["HEAD", "GET"] {
                let request = client
                    .request(method, "/stats")
                    .key(&key)
                    .upstream_sets("body", body);
                let response = request.upstream_sets("x-player", "p").answers(status);
                assert_eq!(
                    response.header("x-player").is_some(),
                    status == 200,
                    "{response}"
                );
                assert_eq!(response.body.is_empty(), method == "HEAD", "{response}");
            }
        }
    }
}

#[test]
fn a_condition_on_the_unshaped_body_does_not_reach_the_upstream() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let redacting = profile(
        &stack,
        "historical",
        json!({"identity_redaction": {"teamId": true}}),
    );
    let key = stack.key(json!({"historical_profile": redacting}));
    let request = stack.get("/stats").key(&key).header("if-match", "\"1\"");
    assert_eq!(request.passes().header("if-match"), None);
}

#[test]
fn head_on_a_restricted_stream_ends_with_its_headers() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let key = stack.key(json!({"live_scope": "none"}));
    let feed = stack.upstream.feed();
    feed.send(": hi\n");
    stack
        .request("HEAD", "/w/acme/live")
        .key(&key)
        .events_from(&feed)
        .answers(200);
    stack.request("HEAD", "/w/acme/live").key(&key).answers(502);
}

#[test]
fn a_deny_list_withholds_a_body_that_wraps_its_events() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let quiet = profile(
        &stack,
        "historical",
        json!({"filters": {"deny_event_keys": ["chat"]}}),
    );
    let key = stack.key(json!({"historical_profile": quiet}));
    stack
        .get("/events")
        .key(&key)
        .upstream_sets("body", r#"{"items": [{"eventKey": "chat"}]}"#)
        .refused(404, "not_found");
    let list = stack
        .get("/events")
        .key(&key)
        .upstream_sets("body", r#"[{"eventKey": "chat"}, {"eventKey": "kill"}]"#);
    assert_eq!(list.ok(), json!([{"eventKey": "kill"}]));
}

/// The workspaces `north` and `south` of one organization, and a key of north's that spans it.
fn north_and_south(config: &str, mut fields: Value) -> (Stack, Key) {
    let stack = Stack::start_on(SETUP, &format!("{config}{ROUTES}"));
    stack
        .admin()
        .post("/v1/orgs", json!({"slug": "corp", "plan": "acme"}))
        .created();
    for slug in ["north", "south"] {
        stack
            .admin()
            .post(
                "/v1/workspaces",
                json!({"slug": slug, "name": slug, "org": "corp"}),
            )
            .created();
    }
    fields["org_wide"] = true.into();
    let key = stack.keyward.key_in("north", fields);
    (stack, key)
}

fn set_souths_default(stack: &Stack, kind: &str, id: &str) {
    stack
        .admin()
        .put(
            &format!("/v1/workspaces/south/profiles/{kind}/default"),
            json!({"id": id}),
        )
        .ok();
}

#[test]
fn another_workspaces_default_applies_to_a_visiting_key_and_to_the_keys_that_it_makes() {
    let (stack, key) = north_and_south("", json!({"permissions": ["keys:manage"]}));
    stack.keyward.site("south", "shop");
    set_souths_default(&stack, "historical", "none");
    let rows = |path| {
        stack
            .get(path)
            .key(&key)
            .upstream_sets("body", ROWS)
            .answers(200)
            .body
    };
    assert_eq!(rows("/w/south/stats"), "[]");
    assert_eq!(rows("/s/shop/stats"), "[]");
    assert_eq!(rows("/w/north/stats"), ROWS);

    let make = |fields| {
        stack
            .admin()
            .with_bearer(&key.secret)
            .post("/v1/workspaces/south/keys", fields)
    };
    make(json!({"name": "k", "historical_profile": "all"}))
        .refused(403, "insufficient_permissions");
    make(json!({"name": "k"})).created();
}

#[test]
fn a_visiting_key_gets_the_visited_workspaces_pseudonyms() {
    let (stack, key) = north_and_south("", json!({}));
    let hashing = document(json!({"identity_redaction": {"playerId": "hash"}}));
    let hashing = json!({"name": "p", "profile": hashing});
    let hashing = stack
        .admin()
        .post("/v1/workspaces/south/profiles/historical", hashing)
        .created();
    set_souths_default(&stack, "historical", hashing["id"].as_str().unwrap());
    let rows = |key: &Key| {
        stack
            .get("/w/south/stats")
            .key(key)
            .upstream_sets("body", ROWS)
            .answers(200)
            .body
    };
    let local_key = stack.keyward.key_in("south", json!({}));
    assert_ne!(rows(&key), ROWS);
    assert_eq!(rows(&key), rows(&local_key));
}

#[test]
fn a_visiting_keys_stream_follows_the_visited_workspace() {
    let (stack, key) = north_and_south("", json!({}));
    let feed = stack.upstream.feed();
    let mut stream = stack
        .get("/w/south/live")
        .key(&key)
        .events_from(&feed)
        .open();
    let event = "event: matchEnd\ndata: {}\n\n";
    feed.send(event);
    assert_eq!(stream.read_until("\n\n"), event);
    set_souths_default(&stack, "live", "none");
    feed.send(format!("{event}: after\n"));
    assert_eq!(stream.read_until("\n"), ": after\n");
    stack
        .admin()
        .patch("/v1/workspaces/south", json!({"org": "default"}))
        .ok();
    assert_eq!(stream.rest(), "");
}

#[test]
fn the_viewer_must_be_of_the_workspace_that_the_request_names() {
    let issuer = Issuer::start();
    let config = format!("profiles: {{viewer: {{{}}}}}", issuer.trust());
    let (stack, key) = north_and_south(&config, json!({"historical_profile": "self"}));
    let as_viewer_of = |workspace| {
        let token = issuer.sign(json!({"sub": "42", "workspace": workspace}));
        stack
            .get("/w/south/stats")
            .key(&key)
            .header("x-viewer-token", token)
            .upstream_sets("body", ROWS)
    };
    as_viewer_of("north").refused(403, "viewer_required");
    assert_eq!(as_viewer_of("south").ok(), json!([{"playerId": "42"}]));
}
