//! Data profiles on JSON responses, and managing them.

use serde_json::{Value, json};

use super::DATABASE;
use crate::harness::{ACME, Issuer, Key, Request, Stack, Tweak};
use crate::rest::list;

pub fn document(mut fields: Value) -> Value {
    fields["version"] = 1.into();
    fields
        .as_object_mut()
        .unwrap()
        .entry("enabled")
        .or_insert(true.into());
    fields
}

/// Creates a profile, and returns its id.
pub fn profile(stack: &Stack, kind: &str, fields: Value) -> String {
    let created = stack
        .admin()
        .post(
            &format!("{ACME}/profiles/{kind}"),
            json!({"name": "p", "profile": document(fields)}),
        )
        .created();
    created["id"].as_str().unwrap().into()
}

const ROUTES: &str = "routes: [{path: /plain}, {path: /stats, data_type: playerStats}]";
const STATS: &str =
    r#"[{"playerId":"u1","teamId":"red"},{"playerId":"u2","teamId":"red"},{"playerId":"u3"}]"#;

fn stats(stack: &Stack, key: &Key) -> Request {
    stack.get("/stats").key(key).upstream_sets("body", STATS)
}

#[test]
fn the_example_in_the_docs_works() {
    let blocks: Vec<&str> = include_str!("../../docs/profiles.md")
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block[4..].trim())
        .collect();
    let [config, new_profile, upstream, shown] = blocks[..] else {
        panic!("{blocks:?}")
    };
    let stack = Stack::start_on(DATABASE, config);
    let id = stack
        .admin()
        .request("POST", &format!("{ACME}/profiles/historical"))
        .json(new_profile)
        .created()["id"]
        .clone();
    let (partner, owner) = (
        stack.key(json!({"historical_profile": id})),
        stack.key(json!({})),
    );
    let get = |path, key: &Key, body| {
        stack
            .get(path)
            .key(key)
            .upstream_sets("body", body)
            .upstream_sets("etag", "\"1\"")
            .answers(200)
    };

    let response = get("/orders", &partner, upstream);
    let pseudonym = response.json()["items"][0]["customerId"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        response
            .body
            .replace(&pseudonym, "5f1c0d6b9e2a47c38d41b7a90e63f258"),
        shown
    );
    assert_eq!(
        (response.header("etag"), response.header("cache-control")),
        (None, Some("private"))
    );
    assert_eq!(get("/orders", &partner, upstream).body, response.body);
    assert_eq!(get("/refunds", &partner, "[{\"id\": 2}]").body, "[]");
    let untouched = get("/orders", &owner, upstream);
    assert_eq!(
        (&*untouched.body, untouched.header("etag")),
        (upstream, Some("\"1\""))
    );
    let explained = stack
        .admin()
        .post(
            &format!("{ACME}/explain"),
            json!({"key_id": partner.id, "path": "/orders"}),
        )
        .ok();
    assert_eq!(
        (&explained["allowed"], &explained["profile"]),
        (&json!(true), &id)
    );
}

#[test]
fn levels_follow_the_viewers_token_and_profiles_fall_back_in_order() {
    let issuer = Issuer::start();
    let stack = Stack::start_on(
        DATABASE,
        &format!("profiles: {{viewer: {{{}}}}}\n{ROUTES}", issuer.trust()),
    );
    let claims = json!({"sub": "u1", "team": "red", "workspace": "acme"});
    let token = issuer.sign(claims.clone());
    let seen = |key: &Key| {
        stats(&stack, key)
            .header("x-viewer-token", &token)
            .ok()
            .as_array()
            .unwrap()
            .len()
    };
    let team = profile(
        &stack,
        "historical",
        json!({"visibility_by_type": {"playerStats": "team"}}),
    );
    let (key, follower) = (
        stack.key(json!({"historical_profile": team})),
        stack.key(json!({})),
    );
    assert_eq!([seen(&key), seen(&follower)], [2, 3]);

    stats(&stack, &key).refused(403, "viewer_required");
    let expired = issuer.sign(json!({"workspace": "acme", "exp": 1}));
    for bad in [
        Issuer::start().sign(claims),
        expired,
        issuer.sign(json!({"workspace": "globex"})),
        issuer.sign(json!({})),
        "x".into(),
    ] {
        stats(&stack, &key)
            .header("x-viewer-token", bad)
            .refused(403, "viewer_required");
    }
    let one = stack
        .get("/stats")
        .key(&key)
        .header("x-viewer-token", &token)
        .upstream_sets("body", r#"{"teamId":"blue"}"#);
    assert_eq!(
        one.origin("https://app.test")
            .refused(404, "not_found")
            .header("access-control-allow-origin"),
        Some("https://app.test")
    );

    let overriding = |level| {
        let overrides =
            json!({"historical": document(json!({"visibility_by_type": {"playerStats": level}}))});
        stack.key(json!({"type": "publishable", "historical_profile": team, "profile_overrides": overrides}))
    };
    assert_eq!(
        [seen(&overriding("self")), seen(&overriding("all"))],
        [1, 2]
    );

    let (all, own) = (
        format!("{ACME}/profiles/historical"),
        format!("{ACME}/profiles/historical/{team}"),
    );
    stack
        .admin()
        .put(&format!("{all}/default"), json!({"id": "team"}))
        .ok();
    assert_eq!([seen(&key), seen(&follower)], [2, 1]);
    assert_eq!(
        list(stack.admin(), &all, "id"),
        ["all", "none", "self", "team", &team]
    );
    assert_eq!(
        list(stack.admin(), &all, "is_default"),
        [false, false, false, true, false]
    );
    stack
        .admin()
        .patch(
            &own,
            json!({"profile": document(json!({"enabled": false}))}),
        )
        .ok();
    assert_eq!(seen(&key), 0);
    stack.admin().delete(&own).refused(409, "in_use");
    stack
        .admin()
        .delete(&format!("{own}?force=true"))
        .answers(204);
    assert_eq!(
        (
            seen(&key),
            &stack.admin().get(&key.path).ok()["historical_profile"]
        ),
        (1, &Value::Null)
    );
    stack
        .admin()
        .put(&format!("{all}/default"), json!({"id": null}))
        .ok();
    assert_eq!(seen(&key), 3);
    assert_eq!(
        list(stack.admin(), &format!("{ACME}/audit"), "action")[..3],
        ["profile.default_set", "profile.deleted", "key.updated"]
    );
}

#[test]
fn what_cannot_be_shaped_is_not_sent() {
    let stack = Stack::start_on(DATABASE, ROUTES);
    let key = stack.key(
        json!({"historical_profile": profile(&stack, "historical", json!({"identity_redaction": {"playerId": true}}))}),
    );
    for (header, value) in [
        ("content-encoding", "gzip"),
        ("content-type", "text/html"),
        ("content-type", "application/json; charset=utf-16"),
        ("status", "206"),
        ("body", "[{\"playerId\":\"u1\""),
    ] {
        assert!(
            !stats(&stack, &key)
                .upstream_sets(header, value)
                .refused(502, "unshapeable_response")
                .body
                .contains("u1")
        );
    }
    let failure = stack
        .get("/stats")
        .key(&key)
        .upstream_sets("status", "500")
        .upstream_sets("body", r#"{"error":{"playerId":"u1"}}"#);
    assert_eq!(failure.answers(500).body, r#"{"error":{}}"#);
    stack.request("HEAD", "/stats").key(&key).answers(200);
    stack
        .get("/stats")
        .key(&key)
        .upstream_sets("status", "204")
        .answers(204);
    let asked = stack
        .get("/stats")
        .key(&key)
        .header("accept-encoding", "gzip")
        .header("range", "bytes=0-1")
        .passes();
    assert_eq!(
        (asked.header("accept-encoding"), asked.header("range")),
        (None, None)
    );
    stats(&stack, &key)
        .header("connection", "upgrade")
        .header("upgrade", "websocket")
        .refused(403, "upgrade_not_allowed");

    for (mebibytes, status) in [(3, 200), (17, 502)] {
        let feed = stack.upstream.feed();
        let request = stack.get("/stats").key(&key).body_from(&feed);
        feed.send(format!(
            r#"{{"playerId":"u1","text":"{}"}}"#,
            "x".repeat(mebibytes << 20)
        ));
        drop(feed);
        let body = request.answers(status).body;
        assert!(!body.contains("u1") && (status == 502 || body.len() == (3 << 20) + 11));
    }

    let bare = crate::harness::Envoy::start(
        stack.keyward.addr("grpc"),
        stack.upstream.addr,
        &[Tweak::AuthzOnly],
    );
    bare.client
        .get("/stats")
        .key(&key)
        .header("keyward_shaping", "true")
        .refused(503, "shaping_not_wired");
    bare.client.get("/stats").key(stack.key(json!({}))).passes();
}

#[test]
fn a_bad_profile_is_named_field_by_field_and_nobody_hands_out_a_wider_one() {
    let stack = Stack::start_on(DATABASE, ROUTES);
    let (live, keys) = (format!("{ACME}/profiles/live"), format!("{ACME}/keys"));
    let bad = json!({
        "version": 2, "visibility_by_type": {"timeline": "all"}, "identity_redaction": {"deviceId": true}, "delays_seconds": {"matchEnd": 3601},
        "identity_redaction_by_type": {"matchEnd": {"teamId": "blur"}}, "delay_until_completed_by_type": {"matchEnd": true}, "filters": {"allow": []},
    });
    let paths = "version enabled visibility_by_type.timeline identity_redaction.deviceId delays_seconds.matchEnd identity_redaction_by_type.matchEnd.teamId delay_until_completed_by_type filters.allow";
    let paths: Vec<String> = paths
        .split(' ')
        .map(|path| format!("profile.{path}"))
        .collect();
    stack
        .admin()
        .post(&live, json!({"name": "p", "profile": bad}))
        .invalid(&paths.iter().map(|path| &**path).collect::<Vec<_>>());
    stack
        .admin()
        .patch(&format!("{live}/all"), json!({"name": "mine"}))
        .invalid(&["id"]);
    let id = profile(
        &stack,
        "live",
        json!({"filters": {"deny_event_keys": ["Kill", "kill"]}}),
    );
    assert_eq!(
        stack.admin().get(&format!("{live}/{id}")).ok()["profile"]["filters"]["deny_event_keys"],
        json!(["kill"])
    );
    let misplaced = json!({"name": "k", "historical_profile": id, "profile_overrides": {"live": document(json!({}))}});
    stack
        .admin()
        .post(&keys, misplaced)
        .invalid(&["historical_profile", "profile_overrides"]);

    let manager = stack.admin().with_bearer(
        &stack
            .key(json!({"role": "owner", "historical_profile": "team", "live_scope": "self"}))
            .secret,
    );
    assert_eq!(
        manager
            .post(&keys, json!({"name": "k", "live_scope": "none"}))
            .created()["historical_profile"],
        "team"
    );
    for wider in [
        json!({"name": "k", "historical_profile": null}),
        json!({"name": "k", "live_scope": "team"}),
        json!({"name": "k", "live_profile": id}),
    ] {
        manager
            .post(&keys, wider)
            .refused(403, "insufficient_permissions");
    }

    let shell = stack.keyward.shell().env("KEYWARD_WORKSPACE", "acme");
    shell.write(
        "p.json",
        document(json!({"delays_seconds": {"matchEnd": 30}})).to_string(),
    );
    let made = crate::cli_admin::json_of(
        &shell,
        "profiles create --kind live --name Late --file p.json",
    );
    shell.run(
        &format!(
            "profiles default --kind live {}",
            made["id"].as_str().unwrap()
        ),
        0,
    );
    crate::cli_admin::says(
        &shell.run("profiles list --kind live", 0),
        &["Late", "team"],
    );
    assert!(
        shell
            .run(
                &format!(
                    "profiles delete --kind live --yes {}",
                    made["id"].as_str().unwrap()
                ),
                1
            )
            .contains("in_use")
    );
    shell.write(
        "bad.yaml",
        "routes: [{path: /a, data_type: nonesuch, records: items}]",
    );
    crate::cli_admin::says(
        &shell.run("check --config bad.yaml", 1),
        &["routes[0].data_type", "routes[0].records"],
    );
}

#[test]
fn a_document_in_camel_case_is_stored_as_the_usual_one() {
    let stack = Stack::start_on(DATABASE, "routes: []");
    let create = |name: &str, profile| {
        stack.admin().post(
            &format!("{ACME}/profiles/historical"),
            json!({"name": name, "profile": profile}),
        )
    };
    let camel = json!({
        "version": 1, "enabled": true, "visibilityByType": {"matchList": "team"}, "includeHostByType": ["timeline"],
        "identityRedaction": {"playerId": "hash"}, "identityRedactionByType": {"timeline": {"teamId": true}},
        "overrides": {"denyEventKeys": ["Chat"], "allowEventCategories": ["combat"]},
        "historicalOptions": {"delayTillMatchCompletedByType": {"matchEvents": true}},
    });
    let usual = json!({
        "version": 1, "enabled": true, "visibility_by_type": {"matchList": "team"}, "include_host_by_type": ["timeline"],
        "identity_redaction": {"playerId": "hash"}, "identity_redaction_by_type": {"timeline": {"teamId": true}},
        "filters": {"deny_event_keys": ["Chat"], "allow_event_categories": ["combat"]},
        "delay_until_completed_by_type": {"matchEvents": true},
    });
    assert_eq!(
        create("camel", camel).created()["profile"],
        create("usual", usual).created()["profile"]
    );

    let mixed = json!({"version": 1, "enabled": true, "filters": {}, "overrides": {}, "historicalOptions": {"delay": 1}});
    create("mixed", mixed).invalid(&["profile.overrides", "profile.historicalOptions.delay"]);
}

#[test]
fn the_team_profile_shows_no_aggregate_type_unless_the_config_names_it() {
    let stack = Stack::start_on(DATABASE, "routes: [{path: /top, data_type: leaderboards}]");
    stack
        .get("/top")
        .key(stack.key(json!({"historical_profile": "team"})))
        .refused(403, "viewer_required");
}
