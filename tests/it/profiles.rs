//! Data profiles on JSON responses, and managing them.

use serde_json::{Value, json};

use super::SETUP;
use crate::cli_admin::{assert_contains_all, json_of};
use crate::harness::{ACME, Envoy, Issuer, Key, Request, Stack, Tweak, start_with_shell};
use crate::rest::list;

/// A profile document with these fields. It is enabled unless they say otherwise.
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
    // The page's code blocks, each without the four letters that name its language.
    let blocks: Vec<&str> = include_str!("../../docs/profiles.md")
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block[4..].trim())
        .collect();
    let [config, new_profile, upstream, shown] = blocks[..] else {
        panic!("{blocks:?}")
    };
    let stack = Stack::start_on(SETUP, config);
    let id = stack
        .admin()
        .request("POST", &format!("{ACME}/profiles/historical"))
        .json(new_profile)
        .created()["id"]
        .clone();
    let partner = stack.key(json!({"historical_profile": id}));
    let owner = stack.key(json!({}));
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
    assert_eq!(response.header("etag"), None);
    assert_eq!(response.header("cache-control"), Some("private"));
    assert_eq!(get("/orders", &partner, upstream).body, response.body);
    assert_eq!(get("/refunds", &partner, "[{\"id\": 2}]").body, "[]");
    let untouched = get("/orders", &owner, upstream);
    assert_eq!(untouched.body, upstream);
    assert_eq!(untouched.header("etag"), Some("\"1\""));
    let explained = stack
        .admin()
        .post(
            &format!("{ACME}/explain"),
            json!({"key_id": partner.id, "path": "/orders"}),
        )
        .ok();
    assert_eq!(explained["allowed"], true);
    assert_eq!(explained["profile"], id);
}

/// A stack that trusts an issuer of viewers' tokens, and a key that shows only the viewer's team.
struct TeamView {
    stack: Stack,
    issuer: Issuer,
    profile_id: String,
    key: Key,
}

/// The viewer is the player `u1` of the team `red`.
fn viewer_claims() -> Value {
    json!({"sub": "u1", "team": "red", "workspace": "acme"})
}

impl TeamView {
    fn start() -> Self {
        let issuer = Issuer::start();
        let config = format!("profiles: {{viewer: {{{}}}}}\n{ROUTES}", issuer.trust());
        let stack = Stack::start_on(SETUP, &config);
        let team_only = json!({"visibility_by_type": {"playerStats": "team"}});
        let profile_id = profile(&stack, "historical", team_only);
        let key = stack.key(json!({"historical_profile": profile_id}));
        Self {
            stack,
            issuer,
            profile_id,
            key,
        }
    }

    /// How many records of [`STATS`] the viewer gets with this key.
    fn records_shown(&self, key: &Key) -> usize {
        let token = self.issuer.sign(viewer_claims());
        let records = stats(&self.stack, key).header("x-viewer-token", token).ok();
        records.as_array().unwrap().len()
    }
}

#[test]
fn a_viewer_sees_only_the_records_of_their_team() {
    let view = TeamView::start();
    let unrestricted = view.stack.key(json!({}));
    assert_eq!(view.records_shown(&view.key), 2);
    assert_eq!(view.records_shown(&unrestricted), 3);

    let refusal = view
        .stack
        .get("/stats")
        .key(&view.key)
        .header("x-viewer-token", view.issuer.sign(viewer_claims()))
        .upstream_sets("body", r#"{"teamId":"blue"}"#)
        .origin("https://app.test")
        .refused(404, "not_found");
    assert_eq!(
        refusal.header("access-control-allow-origin"),
        Some("https://app.test")
    );
}

#[test]
fn a_team_profile_needs_a_valid_viewer_token_of_the_workspace() {
    let TeamView {
        stack, issuer, key, ..
    } = TeamView::start();
    let with_token = |token| stats(&stack, &key).header("x-viewer-token", token);
    with_token(issuer.sign(viewer_claims())).ok();

    stats(&stack, &key).refused(403, "viewer_required");
    for bad in [
        Issuer::start().sign(viewer_claims()),
        issuer.sign(json!({"workspace": "acme", "exp": 1})),
        issuer.sign(json!({"workspace": "globex"})),
        issuer.sign(json!({})),
        "x".into(),
    ] {
        with_token(bad).refused(403, "viewer_required");
    }
}

#[test]
fn a_viewer_whose_nested_workspace_claim_cannot_be_read_is_no_viewer() {
    let issuer = Issuer::start();
    let viewer = format!("{}, claims: {{workspace: tenant.ws}}", issuer.trust());
    let stack = Stack::start_on(
        SETUP,
        &format!("profiles: {{viewer: {{{viewer}}}}}\n{ROUTES}"),
    );
    let team_only = json!({"visibility_by_type": {"playerStats": "team"}});
    let key = stack.key(json!({"historical_profile": profile(&stack, "historical", team_only)}));
    let with_tenant = |tenant| {
        let token = issuer.sign(json!({"team": "red", "tenant": tenant}));
        stats(&stack, &key).header("x-viewer-token", token)
    };
    with_tenant(json!({"ws": "acme"})).ok();
    for tenant in [json!([{"ws": "acme"}]), json!("acme"), json!(null)] {
        with_tenant(tenant).refused(403, "viewer_required");
    }
}

#[test]
fn a_keys_override_narrows_its_profile_and_never_widens_it() {
    let view = TeamView::start();
    let overriding = |level| {
        let visibility = document(json!({"visibility_by_type": {"playerStats": level}}));
        view.stack.key(json!({
            "type": "publishable",
            "historical_profile": view.profile_id,
            "profile_overrides": {"historical": visibility},
        }))
    };
    assert_eq!(view.records_shown(&overriding("self")), 1);
    assert_eq!(view.records_shown(&overriding("all")), 2);
}

#[test]
fn a_key_falls_back_from_its_profile_to_the_default_and_then_to_everything() {
    let view = TeamView::start();
    let admin = view.stack.admin();
    let follower = view.stack.key(json!({}));
    let profiles = format!("{ACME}/profiles/historical");
    let default = format!("{profiles}/default");
    let own = format!("{profiles}/{}", view.profile_id);
    assert_eq!(view.records_shown(&view.key), 2);
    assert_eq!(view.records_shown(&follower), 3);

    admin.put(&default, json!({"id": "team"})).ok();
    assert_eq!(view.records_shown(&view.key), 2);
    assert_eq!(view.records_shown(&follower), 1);
    assert_eq!(
        list(admin, &profiles, "id"),
        ["all", "none", "self", "team", &view.profile_id]
    );
    assert_eq!(
        list(admin, &profiles, "is_default"),
        [false, false, false, true, false]
    );

    let disabled = document(json!({"enabled": false}));
    admin.patch(&own, json!({"profile": disabled})).ok();
    assert_eq!(view.records_shown(&view.key), 0);

    admin.delete(&own).refused(409, "in_use");
    admin.delete(&format!("{own}?force=true")).answers(204);
    assert_eq!(view.records_shown(&view.key), 1);
    assert_eq!(
        admin.get(&view.key.path).ok()["historical_profile"],
        Value::Null
    );

    admin.put(&default, json!({"id": null})).ok();
    assert_eq!(view.records_shown(&view.key), 3);
    assert_eq!(
        list(admin, &format!("{ACME}/audit"), "action")[..3],
        ["profile.default_set", "profile.deleted", "key.updated"]
    );
}

/// A stack, and a key whose profile removes `playerId`.
fn start_with_redacting_key() -> (Stack, Key) {
    let stack = Stack::start_on(SETUP, ROUTES);
    let redaction = json!({"identity_redaction": {"playerId": true}});
    let key = stack.key(json!({"historical_profile": profile(&stack, "historical", redaction)}));
    (stack, key)
}

#[test]
fn what_cannot_be_shaped_is_not_sent() {
    let (stack, key) = start_with_redacting_key();
    for (header, value) in [
        ("content-encoding", "gzip"),
        ("content-type", "text/html"),
        ("content-type", "application/json; charset=utf-16"),
        ("status", "206"),
        ("body", "[{\"playerId\":\"u1\""),
    ] {
        let request = stats(&stack, &key).upstream_sets(header, value);
        let refusal = request.refused(502, "unshapeable_response");
        assert!(!refusal.body.contains("u1"));
    }

    let with_text_of = |mebibytes: usize| {
        let feed = stack.upstream.feed();
        let text = "x".repeat(mebibytes << 20);
        feed.send(format!(r#"{{"playerId":"u1","text":"{text}"}}"#));
        stack.get("/stats").key(&key).body_from(&feed)
    };
    let shaped = with_text_of(3).answers(200).body;
    assert!(!shaped.contains("u1"));
    assert_eq!(shaped.len(), (3 << 20) + r#"{"text":""}"#.len());
    assert!(!with_text_of(17).answers(502).body.contains("u1"));
}

#[test]
fn an_error_is_shaped_too_and_a_response_without_a_body_passes() {
    let (stack, key) = start_with_redacting_key();
    let with_status = |status| {
        stack
            .get("/stats")
            .key(&key)
            .upstream_sets("status", status)
    };

    let failure = with_status("500").upstream_sets("body", r#"{"error":{"playerId":"u1"}}"#);
    assert_eq!(failure.answers(500).body, r#"{"error":{}}"#);
    stack.request("HEAD", "/stats").key(&key).answers(200);
    with_status("204").answers(204);
}

#[test]
fn a_caller_cannot_ask_for_a_response_that_escapes_shaping() {
    let (stack, key) = start_with_redacting_key();
    let seen = stack
        .get("/stats")
        .key(&key)
        .header("accept-encoding", "gzip")
        .header("range", "bytes=0-1")
        .passes();
    assert_eq!(seen.header("accept-encoding"), None);
    assert_eq!(seen.header("range"), None);

    stats(&stack, &key)
        .header("connection", "upgrade")
        .header("upgrade", "websocket")
        .refused(403, "upgrade_not_allowed");
}

#[test]
fn an_envoy_without_the_shaping_filter_serves_no_restricted_key() {
    let (stack, key) = start_with_redacting_key();
    let bare = Envoy::start(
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
fn a_bad_profile_or_use_of_one_is_named_field_by_field() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let admin = stack.admin();
    let live = format!("{ACME}/profiles/live");
    let bad = json!({
        "version": 2,
        "visibility_by_type": {"timeline": "all"},
        "identity_redaction": {"deviceId": true},
        "delays_seconds": {"matchEnd": 3601},
        "identity_redaction_by_type": {"matchEnd": {"teamId": "blur"}},
        "delay_until_completed_by_type": {"matchEnd": true},
        "filters": {"allow": []},
    });
    admin
        .post(&live, json!({"name": "p", "profile": bad}))
        .invalid(&[
            "profile.version",
            "profile.enabled",
            "profile.visibility_by_type.timeline",
            "profile.identity_redaction.deviceId",
            "profile.delays_seconds.matchEnd",
            "profile.identity_redaction_by_type.matchEnd.teamId",
            "profile.delay_until_completed_by_type",
            "profile.filters.allow",
        ]);
    admin
        .patch(&format!("{live}/all"), json!({"name": "mine"}))
        .invalid(&["id"]);

    let misplaced = json!({
        "name": "k",
        "historical_profile": profile(&stack, "live", json!({})),
        "profile_overrides": {"live": document(json!({}))},
    });
    admin
        .post(&format!("{ACME}/keys"), misplaced)
        .invalid(&["historical_profile", "profile_overrides"]);

    let shell = stack.keyward.shell();
    shell.write(
        "bad.yaml",
        "routes: [{path: /a, data_type: nonesuch, records: items}]",
    );
    assert_contains_all(
        &shell.run("check --config bad.yaml", 1),
        &["routes[0].data_type", "routes[0].records"],
    );
}

#[test]
fn event_keys_are_stored_once_and_in_lower_case() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let id = profile(
        &stack,
        "live",
        json!({"filters": {"deny_event_keys": ["Kill", "kill"]}}),
    );
    let stored = stack
        .admin()
        .get(&format!("{ACME}/profiles/live/{id}"))
        .ok();
    assert_eq!(
        stored["profile"]["filters"]["deny_event_keys"],
        json!(["kill"])
    );
}

#[test]
fn nobody_hands_out_a_wider_profile_than_their_own() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let keys = format!("{ACME}/keys");
    let filtering = profile(
        &stack,
        "live",
        json!({"filters": {"deny_event_keys": ["kill"]}}),
    );
    let restricted = json!({"role": "owner", "historical_profile": "team", "live_scope": "self"});
    let manager = stack.keyward.client_with_key("acme", restricted);

    let narrower = manager.post(&keys, json!({"name": "k", "live_scope": "none"}));
    assert_eq!(narrower.created()["historical_profile"], "team");
    for wider in [
        json!({"name": "k", "historical_profile": null}),
        json!({"name": "k", "live_scope": "team"}),
        json!({"name": "k", "live_profile": filtering}),
    ] {
        manager
            .post(&keys, wider)
            .refused(403, "insufficient_permissions");
    }
}

#[test]
fn the_cli_makes_a_profile_the_default_and_then_cannot_delete_it() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let delaying = document(json!({"delays_seconds": {"matchEnd": 30}}));
    shell.write("p.json", delaying.to_string());
    let made = json_of(
        &shell,
        "profiles create --kind live --name Late --file p.json",
    );
    let id = made["id"].as_str().unwrap();

    shell.run(&format!("profiles default --kind live {id}"), 0);
    assert_contains_all(
        &shell.run("profiles list --kind live", 0),
        &["Late", "team"],
    );
    assert_contains_all(
        &shell.run(&format!("profiles delete --kind live --yes {id}"), 1),
        &["in_use"],
    );
}

#[test]
fn a_document_in_camel_case_is_stored_as_the_usual_one() {
    let stack = Stack::start_on(SETUP, "routes: []");
    let create = |name: &str, profile| {
        stack.admin().post(
            &format!("{ACME}/profiles/historical"),
            json!({"name": name, "profile": profile}),
        )
    };
    let camel = json!({
        "version": 1,
        "enabled": true,
        "visibilityByType": {"matchList": "team"},
        "includeHostByType": ["timeline"],
        "identityRedaction": {"playerId": "hash"},
        "identityRedactionByType": {"timeline": {"teamId": true}},
        "overrides": {"denyEventKeys": ["Chat"], "allowEventCategories": ["combat"]},
        "historicalOptions": {"delayTillMatchCompletedByType": {"matchEvents": true}},
    });
    let usual = json!({
        "version": 1,
        "enabled": true,
        "visibility_by_type": {"matchList": "team"},
        "include_host_by_type": ["timeline"],
        "identity_redaction": {"playerId": "hash"},
        "identity_redaction_by_type": {"timeline": {"teamId": true}},
        "filters": {"deny_event_keys": ["Chat"], "allow_event_categories": ["combat"]},
        "delay_until_completed_by_type": {"matchEvents": true},
    });
    assert_eq!(
        create("camel", camel).created()["profile"],
        create("usual", usual).created()["profile"]
    );

    let mixed = json!({
        "version": 1,
        "enabled": true,
        "filters": {},
        "overrides": {},
        "historicalOptions": {"delay": 1},
    });
    create("mixed", mixed).invalid(&["profile.overrides", "profile.historicalOptions.delay"]);
}

#[test]
fn the_team_profile_shows_no_aggregate_type_unless_the_config_names_it() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /top, data_type: leaderboards}]");
    stack
        .get("/top")
        .key(stack.key(json!({"historical_profile": "team"})))
        .refused(403, "viewer_required");
}
