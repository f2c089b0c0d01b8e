//! What tables show and leave out, how long lists go on, and what a miss says.

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;

use super::assert_contains_all;
use super::recorder::Recorder;
use super::terminal::Terminal;
use crate::harness::Keyward;

fn start(config: &str) -> (Keyward, Terminal) {
    let keyward = Keyward::start(config);
    keyward.workspace("acme", json!({}));
    let terminal = Terminal::of(&keyward);
    (keyward, terminal)
}

#[test]
fn a_pet_shop_meets_no_use_case_profile_or_site() {
    let (keyward, terminal) = start("routes: [{path: /pets}]");
    for command in [
        "keys create -w acme --name ci",
        "keys edit -w acme ci --read-only",
        "keys rotate -w acme ci",
        "keys get -w acme ci",
        "audit -w acme",
        "plans list",
        "plans get acme",
        "roles list -w acme",
        "gateway",
    ] {
        let shown = terminal.ok(command).to_lowercase();
        for word in [
            "active_match_data",
            "use_case",
            "use case",
            "profile",
            "live_",
            "site",
            "grants",
        ] {
            assert!(!shown.contains(word), "{word} in {command}:\n{shown}");
        }
    }
    let explained = terminal.ok("explain -w acme ci /pets");
    assert!(
        !explained.contains("use_case") && !explained.contains("profile"),
        "{explained}"
    );

    let key = terminal.json("keys get -w acme ci");
    let path = format!("/v1/workspaces/acme/keys/{}", key["id"].as_str().unwrap());
    assert_eq!(key, keyward.admin.get(&path).ok());
}

#[test]
fn a_key_shows_the_use_cases_and_profiles_that_routes_use() {
    let (_keyward, terminal) = start(
        "
use_cases: {exports: false, imports: true}
routes: [{path: /a, use_case: exports}, {path: /b, data_type: playerStats}]",
    );
    let shown = terminal.ok("keys create -w acme --name ci");
    assert_contains_all(&shown, &["exports=false", "historical_profile"]);
    assert!(
        !shown.contains("imports") && !shown.contains("live_profile"),
        "{shown}"
    );
}

#[test]
fn a_server_that_does_not_tell_its_features_gets_every_field_shown() {
    let (keyward, _) = start("routes: [{path: /pets}]");
    let recorder = Recorder::intercepting(&keyward, |call| {
        (call.path == "/v1/features").then(|| StatusCode::NOT_FOUND.into_response())
    });
    let shown = recorder.terminal.ok("keys create -w acme --name ci");
    assert_contains_all(&shown, &["active_match_data", "live_profile", "\nkw_sk_"]);
}

#[test]
fn a_miss_names_what_was_not_found() {
    let (_keyward, terminal) = start("routes: []");
    let id = "01900000-0000-7000-8000-000000000000";
    let in_acme = |kind: &str, name: &str| format!("{kind} `{name}` in the workspace `acme`");
    for (command, missing) in [
        ("workspaces get acne", "workspace `acne`".to_owned()),
        ("keys get ci -w acne", "workspace `acne`".into()),
        ("usage --key ci -w acne", "workspace `acne`".into()),
        ("roles set clerk -w acne", "workspace `acne`".into()),
        ("plans get gold", "plan `gold`".into()),
        ("orgs edit corp --name Corp", "organization `corp`".into()),
        ("webhooks retry d1", "delivery `d1`".into()),
        (&format!("keys get {id} -w acme"), in_acme("key", id)),
        (&format!("explain {id} /a -w acme"), in_acme("key", id)),
        ("roles get clerk -w acme", in_acme("role", "clerk")),
        ("usage --site shop -w acme", in_acme("site", "shop")),
        (
            "subscribers edit ann --status active -w acme",
            in_acme("subscriber", "ann"),
        ),
        ("profiles get late -w acme", in_acme("profile", "late")),
        ("credits end g1 --yes -w acme", in_acme("grant", "g1")),
    ] {
        let expected = format!("error: not_found: There is no {missing}.\n");
        assert_eq!(terminal.fails(command, 1), expected);
    }
    for command in [
        "workspaces edit acme --plan gold",
        "roles set a --grant gold=a -w acme",
    ] {
        assert_contains_all(&terminal.fails(command, 1), &["You gave `gold`."]);
    }
}

#[test]
fn a_list_stops_at_its_limit_and_goes_on_from_the_cursor() {
    let (_keyward, terminal) = start("routes: []");
    let first = terminal.run("roles list -w acme --limit 2");
    assert_eq!(first.stdout.lines().count(), 3, "{first:?}");
    let cursor = first.stderr.split_whitespace().last().unwrap();
    let rest = terminal.json(&format!("roles list -w acme {cursor}"));
    let all = terminal.json("roles list -w acme");
    assert_eq!(rest["items"], json!(all["items"].as_array().unwrap()[2..]));
    assert_eq!(rest["next_cursor"], json!(null));
}

#[test]
fn csv_is_printed_as_the_server_sent_it() {
    let (keyward, terminal) = start("routes: []");
    let path = "/v1/workspaces/acme/usage/daily?from=2026-01-01&to=2026-01-03&format=csv";
    assert_eq!(
        terminal.ok("usage daily -w acme --from 2026-01-01 --to 2026-01-03 --csv"),
        keyward.admin.get(path).answers(200).body
    );
}

#[test]
fn a_filter_before_a_reports_name_applies_or_is_refused() {
    let (_keyward, terminal) = start("routes: []");
    let report = terminal.json("usage --from 2026-01-01 -w acme daily --to 2026-01-03");
    assert_eq!(report["items"].as_array().unwrap().len(), 3);
    for command in [
        "--from 2026-01-01 billing",
        "--site shop daily",
        "--limit 5 requests",
    ] {
        let error = terminal.fails(&format!("usage -w acme {command}"), 2);
        assert_contains_all(&error, &[command.split(' ').next().unwrap()]);
    }
}

#[test]
fn hostile_text_stays_text_in_logs_and_errors() {
    let (keyward, terminal) = start("routes: []");
    let name = "a\u{202e}b";
    for _ in 0..2 {
        let key = keyward.key_in("acme", json!({"name": name}));
        let edit = json!({"description": "\u{1b}[2J\nforged"});
        keyward.admin.patch(&key.path, edit).ok();
    }
    for command in ["audit", &format!("keys get {name}"), "roles get \u{1b}[2J"] {
        let outcome = terminal.run(&format!("{command} -w acme"));
        let shown = outcome.stdout + &outcome.stderr;
        assert!(shown.contains("\\u{"), "{shown}");
        assert!(
            !shown.contains(['\u{1b}', '\u{202e}']) && !shown.contains("\nforged"),
            "{shown}"
        );
    }
}
