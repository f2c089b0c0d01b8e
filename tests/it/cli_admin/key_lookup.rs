//! Naming a key by its id, its name, or the start of its prefix or id.

use serde_json::json;

use super::assert_contains_all;
use super::recorder::Recorder;
use super::terminal::Terminal;
use crate::harness::{Key, Keyward, Stack, sha256_hex, wait_until};

const CONFIG: &str = "
routes: [{path: /a}]
keys:
  - {id: deploy, workspace: acme, token: the-token-of-a-static-key}
  - {id: 5f4dcc3b5aa765d61d8327de, workspace: acme, token: the-token-of-another-static-key}";

/// Every way in which a command that changes nothing takes a key.
const READS: [&str; 2] = ["keys quota KEY", "explain KEY /a"];
const REPORTS: [&str; 6] = [
    "usage --key KEY",
    "usage daily --key KEY",
    "usage meters --key KEY",
    "usage requests --key KEY",
    "credits list --key KEY",
    "credits ledger --key KEY",
];

fn start() -> (Keyward, Terminal) {
    let keyward = Keyward::start(CONFIG);
    keyward.workspace("acme", json!({}));
    let terminal = Terminal::of(&keyward);
    (keyward, terminal)
}

fn named(keyward: &Keyward, name: &str) -> Key {
    keyward.key_in("acme", json!({"name": name}))
}

fn line(template: &str, key: &str) -> String {
    format!("{} -w acme --json", template.replace("KEY", key))
}

/// Asserts that each command's last call is about the key with this id.
#[track_caller]
fn assert_finds(
    recorder: &Recorder,
    token: Option<&Key>,
    commands: &[&str],
    typed: &str,
    id: &str,
) {
    let mut terminal = recorder.terminal.clone();
    if let Some(key) = token {
        terminal = terminal.with_token(&key.secret);
    }
    for command in commands {
        terminal.ok(&line(command, typed));
        let last = format!("{:?}", recorder.take().pop().unwrap());
        assert!(last.contains(id), "{command} with {typed}: {last}");
    }
}

#[test]
fn every_command_takes_a_name() {
    let (keyward, _) = start();
    let key = named(&keyward, "Night build");
    named(&keyward, "Night build 2");
    let recorder = Recorder::start(&keyward);
    let writes = [
        "credits grant 5 --key KEY",
        "keys edit KEY --read-only",
        "keys rotate KEY",
    ];
    for commands in [&READS[..], &REPORTS, &writes] {
        assert_finds(&recorder, None, commands, "Night~build", &key.id);
    }
}

#[test]
fn a_key_is_found_by_the_start_of_its_prefix_or_id() {
    let (keyward, terminal) = start();
    let key = named(&keyward, "ci");
    for typed in [
        &key.secret[..10],
        &key.secret[..8],
        &key.id[..8],
        &key.id[..30],
    ] {
        assert_eq!(
            terminal.json(&format!("keys get {typed} -w acme"))["id"],
            key.id
        );
    }
    // Too short a start, and part of a name, are no more than guesses.
    for typed in ["kw_sk_", &key.id[..7], "c"] {
        terminal.fails(&line("keys revoke KEY", typed), 1);
    }
    assert_eq!(keyward.admin.get(&key.path).ok()["status"], "active");
}

#[test]
fn a_name_that_begins_every_prefix_does_not_stand_for_the_key_that_is_left() {
    let (keyward, terminal) = start();
    let settings = json!({"key_prefix": "storefront"});
    keyward.admin.patch("/v1/workspaces/acme", settings).ok();
    named(&keyward, "storefront");
    let other = named(&keyward, "billing");

    terminal.ok("keys delete storefront --yes -w acme");
    terminal.fails("keys delete storefront --yes -w acme", 1);
    keyward.admin.get(&other.path).ok();
}

#[test]
fn a_full_id_costs_no_lookup_and_wins_over_a_name() {
    let (keyward, _) = start();
    let key = named(&keyward, "ci");
    named(&keyward, &key.id);
    let recorder = Recorder::start(&keyward);
    for command in READS.iter().chain(&REPORTS).chain(&["keys revoke KEY"]) {
        recorder.terminal.ok(&line(command, &key.id));
        assert_eq!(recorder.take().len(), 1, "{command}");
    }
    assert_eq!(keyward.admin.get(&key.path).ok()["status"], "revoked");
}

#[test]
fn an_ambiguous_name_lists_the_candidates_and_does_nothing() {
    let (keyward, terminal) = start();
    let twins = [named(&keyward, "ci"), named(&keyward, "ci")];
    for command in [
        "keys revoke ci",
        "keys delete ci --yes",
        "credits grant 5 --key ci",
    ] {
        let error = terminal.fails(&line(command, ""), 1);
        assert_contains_all(&error, &["matches 2 keys", &twins[0].id, &twins[1].id]);
    }
    for key in &twins {
        assert_eq!(keyward.admin.get(&key.path).ok()["status"], "active");
    }
    assert_eq!(terminal.ok("credits list -w acme"), "No balances.\n");
}

#[test]
fn a_namesake_on_a_later_page_makes_a_name_ambiguous() {
    let (keyward, terminal) = start();
    let oldest = named(&keyward, "ci");
    let rows: Vec<_> = (0..500)
        .map(|n| json!({"name": format!("ci {n}"), "sha256": sha256_hex(&n.to_string())}))
        .collect();
    let import = "/v1/workspaces/acme/keys/import";
    keyward.admin.post(import, json!({"keys": rows})).ok();
    named(&keyward, "ci");
    assert_contains_all(&terminal.fails("keys revoke ci -w acme", 1), &[&oldest.id]);
}

#[test]
fn a_destructive_command_says_which_key_a_name_led_to() {
    let (keyward, terminal) = start();
    let key = named(&keyward, "ci");
    let label = format!("the key {} (ci)", key.id);
    terminal.ok("credits grant 5 --key ci -w acme");
    for command in ["keys revoke ci", "credits remove --key ci --yes"] {
        assert_contains_all(&terminal.ok(&format!("{command} -w acme")), &[&label]);
    }
    assert_contains_all(&terminal.fails("keys delete ci -w acme", 2), &[&label]);
    let deleted = terminal.run("keys delete ci -w acme --yes --json");
    assert_eq!(deleted.stdout, "");
    assert_eq!(deleted.stderr, format!("Deleted {label}.\n"));
}

#[test]
fn a_static_keys_id_wins_over_a_stored_keys_name() {
    let (keyward, terminal) = start();
    let namesake = named(&keyward, "deploy");
    let recorder = Recorder::start(&keyward);
    for id in ["deploy", "5f4dcc3b5aa765d61d8327de"] {
        assert_finds(&recorder, None, &READS, id, id);
        assert_finds(&recorder, None, &REPORTS[..2], id, id);
    }
    assert_contains_all(
        &terminal.fails("keys revoke deploy -w acme", 1),
        &["static key"],
    );
    assert_eq!(keyward.admin.get(&namesake.path).ok()["status"], "active");
}

#[test]
fn a_lookup_needs_no_permission_beyond_the_commands_own() {
    let (keyward, _) = start();
    let key = named(&keyward, "ci");
    let analyst = keyward.key_in("acme", json!({"permissions": ["analytics:read"]}));
    let reader = json!({"permissions": ["keys:manage"], "read_only": true});
    let reader = keyward.key_in("acme", reader);
    let recorder = Recorder::start(&keyward);
    for (typed, id) in [("ci", key.id.as_str()), ("deploy", "deploy")] {
        assert_finds(&recorder, Some(&analyst), &REPORTS, typed, id);
        assert_finds(&recorder, Some(&reader), &["keys quota KEY"], typed, id);
    }
}

#[test]
fn a_static_key_that_has_left_the_config_still_has_its_usage() {
    let mut stack = Stack::start(CONFIG);
    stack.get("/a").key("the-token-of-a-static-key").passes();

    let reads = |keyward: &Keyward| {
        let report = Terminal::of(keyward).json("usage daily --key deploy -w acme");
        let days = report["items"].as_array().unwrap().iter();
        days.map(|day| day["read_count"].as_u64().unwrap())
            .sum::<u64>()
    };
    wait_until("usage to be stored", || reads(&stack.keyward) == 1);
    stack.keyward.stop("TERM");
    stack
        .keyward
        .folder
        .write("keyward.yaml", "routes: [{path: /a}]");
    stack.keyward.start_again();
    assert_eq!(reads(&stack.keyward), 1);
}

#[test]
fn a_name_that_no_key_has_is_an_error_in_every_report() {
    let (_keyward, terminal) = start();
    for command in READS.iter().chain(&REPORTS) {
        let error = terminal.fails(&line(command, "nope"), 1);
        assert_contains_all(&error, &["There is no key `nope` in the workspace `acme`."]);
    }
}

#[test]
fn a_pasted_secret_is_in_no_url_and_no_message() {
    let (keyward, _) = start();
    let key = named(&keyward, "ci");
    let recorder = Recorder::start(&keyward);
    let assert_kept_secret = |command: &str, secret: &str| {
        let outcome = recorder.terminal.run(&line(command, secret));
        assert_ne!(outcome.code, 0, "{command}");
        let mut seen = format!("{outcome:?}");
        for call in recorder.take() {
            seen += &format!("\n{}?{}", call.path, call.query);
        }
        assert!(!seen.contains(&secret[10..20]), "{command}: {seen}");
    };
    let cut_short = &key.secret[..50];
    let of_other_gateways = [
        "Zx8Qm2Lp9Rt4Vw7Yb1Nc6Hd3Jf5Kg0Sa",
        "3f2b8c1e-9d4a-4e7b-a6c5-0b1d2e3f4a5b",
    ];
    for secret in [key.secret.as_str(), cut_short]
        .iter()
        .chain(&of_other_gateways)
    {
        for command in ["keys delete KEY", "explain KEY /a", "usage daily --key KEY"] {
            assert_kept_secret(command, secret);
        }
    }
    for command in [
        "keys list --search KEY",
        "keys revoke-leaked KEY",
        "subscribers delete KEY",
        "audit --target KEY",
    ] {
        assert_kept_secret(command, &key.secret);
    }
}

#[test]
fn a_name_that_looks_like_a_secret_is_still_found() {
    let (keyward, _) = start();
    let name = "3f2b8c1e-9d4a-4e7b-a6c5-0b1d2e3f4a5b";
    let key = named(&keyward, name);
    let recorder = Recorder::start(&keyward);
    assert_finds(
        &recorder,
        None,
        &["keys get KEY", "usage --key KEY"],
        name,
        &key.id,
    );
}
