//! The REST API from a terminal.

mod coverage;
mod key_lookup;
mod output;
mod plans;
mod recorder;
mod resources;
mod terminal;

use std::io::{Read, Write};
use std::net::TcpListener;

use serde_json::{Value, json};

use self::terminal::Terminal;
use crate::SETUP;
use crate::harness::{Folder, Keyward, Port, start_with_shell};

/// Runs a command that must succeed with `--json`, and parses its output.
#[track_caller]
pub fn json_of(shell: &Folder, args: &str) -> Value {
    let output = shell.run(&format!("{args} --json"), 0);
    // Standard error is in it too, and `set` says there what it removed.
    let (_notices, fields) = output.split_once("{\n").unwrap();
    serde_json::from_str(&format!("{{{fields}")).unwrap()
}

/// Asserts that the output holds each of the parts.
#[track_caller]
pub fn assert_contains_all(output: &str, parts: &[&str]) {
    for part in parts {
        assert!(output.contains(part), "no {part:?} in:\n{output}");
    }
}

#[test]
fn a_plan_is_set_listed_and_replaced() {
    let (_keyward, shell) = start_with_shell(SETUP);
    shell.run("plans set pro --limit minute=60,day=5000 --max-keys 3", 0);
    assert_contains_all(&shell.run("plans list", 0), &["pro", "minute=60, day=5000"]);
    assert_eq!(
        json_of(&shell, "plans set pro --limit hour=9")["limits"],
        json!({"hour": 9})
    );
}

#[test]
fn a_plan_is_deleted_only_once_no_workspace_is_on_it() {
    let (_keyward, shell) = start_with_shell(SETUP);
    shell.run("plans set pro --limit hour=9", 0);
    shell.run("workspaces create globex --plan pro --max-keys 7", 0);
    assert_contains_all(&shell.run("plans delete pro --yes", 1), &["in_use"]);
    let edited = json_of(&shell, "workspaces edit globex --name Globex --clear plan");
    assert_eq!(edited["name"], "Globex");
    assert_eq!(edited["plan"], Value::Null);
    assert_eq!(edited["max_keys"], 7);
    shell.run("plans delete pro --yes", 0);
}

#[test]
fn without_a_terminal_a_workspace_is_deleted_only_with_yes() {
    let (keyward, shell) = start_with_shell(SETUP);
    shell.run("workspaces create globex --max-keys 7", 0);
    assert_contains_all(
        &shell.run("workspaces delete globex", 2),
        &["no terminal", "--yes"],
    );
    assert_eq!(
        json_of(&shell, "workspaces get globex"),
        keyward.admin.get("/v1/workspaces/globex").ok()
    );
    shell.run("workspaces delete globex --yes", 0);
    assert_contains_all(&shell.run("workspaces get globex", 1), &["not_found"]);
}

#[test]
fn a_key_is_created_and_edited_with_flags() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let flags = "--permission a:read,b:read --allowed-ip 10.0.0.0/8 --limit hour=5 \
                 --metadata app=a,b --read-only";
    let key = json_of(
        &shell,
        &format!("keys create --name ci --expires-in 30d {flags}"),
    );
    assert_eq!(key["permissions"], json!(["a:read", "b:read"]));
    assert_eq!(key["limits"], json!({"hour": 5}));
    assert_eq!(key["metadata"], json!({"app": "a,b"}));
    assert!(key["expires_at"].is_string());
    assert_eq!(key["read_only"], true);

    let id = key["id"].as_str().unwrap();
    let edited = json_of(
        &shell,
        &format!("keys edit {id} --read-only=false --clear allowed_ips,limits,metadata"),
    );
    assert_eq!(edited["allowed_ips"], json!([]));
    assert_eq!(edited["limits"], json!({}));
    assert_eq!(edited["metadata"], json!({}));
    assert_eq!(edited["read_only"], false);
    assert_eq!(edited["permissions"], key["permissions"]);
    assert_contains_all(
        &shell.run(&format!("keys edit {id}"), 2),
        &["something to change"],
    );
}

#[test]
fn a_refused_key_has_each_bad_field_on_a_line_of_its_own() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let refused = shell.run(
        "keys create --name ci --allowed-ip nowhere --limit hour=1001",
        1,
    );
    assert_contains_all(
        &refused,
        &[
            "validation_failed",
            "\n  allowed_ips[0]: ",
            "\n  limits.hour: ",
        ],
    );
}

#[test]
fn a_key_is_rotated_revoked_restored_and_deleted() {
    let (keyward, shell) = start_with_shell(SETUP);
    let key = keyward.key_in("acme", json!({}));
    let id = &key.id;
    assert_contains_all(
        &shell.run(&format!("keys quota {id}"), 0),
        &["REMAINING", "hour", "1000"],
    );
    let rotated = shell.run(&format!("keys rotate {id} --overlap 1h"), 0);
    let secret = rotated.lines().last().unwrap();
    assert!(
        secret.starts_with("kw_sk_") && secret != key.secret,
        "{rotated}"
    );

    shell.run(&format!("keys revoke {id}"), 0);
    assert_contains_all(&shell.run("keys list --status active", 0), &["No keys."]);
    assert_eq!(
        json_of(&shell, &format!("keys restore {id}"))["status"],
        "active"
    );
    shell.run(&format!("keys delete {id} --yes"), 0);
    keyward.admin.get(&key.path).refused(404, "not_found");
}

#[test]
fn a_leaked_key_is_revoked_from_standard_input_and_never_put_in_a_url() {
    let (keyward, shell) = start_with_shell(SETUP);
    let key = keyward.key_in("acme", json!({}));
    assert_contains_all(
        &shell.run(&format!("keys revoke {key}"), 2),
        &["revoke-leaked"],
    );

    let terminal = Terminal::of(&keyward).typing(&format!("{key}\r\n"));
    assert_contains_all(&terminal.ok("keys revoke-leaked -w ignored"), &[&key.id]);
    assert_eq!(keyward.admin.get(&key.path).ok()["status"], "revoked");
}

#[test]
fn explain_exits_with_4_for_a_request_that_would_be_refused() {
    let (keyward, shell) = start_with_shell(SETUP);
    let reader = keyward.key_in("acme", json!({"permissions": ["orders:read"]}));
    let other = keyward.key_in("acme", json!({}));
    assert_contains_all(
        &shell.run(&format!("explain {} /orders", reader.id), 0),
        &["Allowed.", "passed"],
    );
    assert_contains_all(
        &shell.run(&format!("explain {} /orders", other.id), 4),
        &["403 insufficient_permissions", "failed"],
    );
}

#[test]
fn a_profile_is_shown_without_control_characters() {
    let (keyward, shell) = start_with_shell(SETUP);
    let fields = json!({
        "name": "Partners",
        "description": "a\u{9b}2J\u{202e}",
        "profile": {"version": 1, "enabled": true},
    });
    let path = "/v1/workspaces/acme/profiles/historical";
    let profile = keyward.admin.post(path, fields).created();

    let shown = shell.run(
        &format!("profiles get {}", profile["id"].as_str().unwrap()),
        0,
    );
    assert!(shown.contains(r"a\u009b2J\u202e"), "{shown:?}");
}

#[test]
fn tables_line_up_and_hold_no_control_characters() {
    let (keyward, shell) = start_with_shell(SETUP);
    let key = keyward.key_in(
        "acme",
        json!({"name": "日本語", "description": "a\u{1b}[2J\u{9b}b\u{202e}"}),
    );
    keyward.key_in("acme", json!({"name": "sixsix"}));
    assert_contains_all(
        &shell.run("keys list", 0),
        &["NAME    PREFIX", "日本語  kw_", "sixsix  kw_"],
    );
    for flag in ["", "--json"] {
        let shown = shell.run(&format!("keys get {} {flag}", key.id), 0);
        assert!(shown.contains("[2J"), "{shown:?}");
        assert!(
            !shown.contains(['\u{1b}', '\u{9b}', '\u{202e}']),
            "{shown:?}"
        );
    }
    assert_eq!(
        json_of(&shell, &format!("keys get {}", key.id)),
        keyward.admin.get(&key.path).ok()
    );
}

#[test]
fn an_argument_cannot_aim_a_call_at_another_resource() {
    let (keyward, shell) = start_with_shell(SETUP);
    shell.run("roles delete .. --yes", 2);
    shell.run("keys delete .. --yes", 1);
    assert_contains_all(
        &shell.run("keys delete ../../acme --yes", 1),
        &["not_found"],
    );
    assert_contains_all(
        &shell.run("workspaces delete acme?x --yes", 1),
        &["not_found"],
    );
    keyward.admin.get("/v1/workspaces/acme").ok();
}

#[test]
fn the_token_is_found_in_a_file_or_in_the_data_folder() {
    let folder = Folder::empty();
    let keyward = Keyward::start_in(&folder, "");
    let list = format!("plans list --url {}", keyward.admin_url());
    assert_contains_all(&folder.run(&list, 0), &["default"]);

    let elsewhere = Folder::empty();
    assert_contains_all(&elsewhere.run(&list, 2), &["KEYWARD_ADMIN_TOKEN"]);
    elsewhere.write("token", folder.read("keyward-data/admin-token"));
    assert_contains_all(
        &elsewhere
            .env("KEYWARD_ADMIN_TOKEN_FILE", "token")
            .run(&list, 0),
        &["default"],
    );
    folder
        .env("KEYWARD_ADMIN_TOKEN", "a-wrong-token")
        .run(&list, 1);
}

#[test]
fn a_server_that_does_not_answer_exits_with_3() {
    let closed = Port::reserve();
    let list = format!("plans list --url http://{}", closed.addr);
    assert_contains_all(&Folder::with_config("").run(&list, 3), &["no answer from"]);
}

/// Runs a command against a proxy that answers with this status, and a `Location` where nothing
/// listens. The command must name the status.
fn assert_exit_code_behind_proxy(status: &str, code: i32) {
    let closed = Port::reserve();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let list = format!("plans list --url http://{}", listener.local_addr().unwrap());
    let answer = format!(
        "HTTP/1.1 {status}\r\nlocation: http://{}/\r\ncontent-length: 0\r\n\r\n",
        closed.addr
    );
    let proxy = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        stream.write_all(answer.as_bytes()).unwrap();
    });
    assert_contains_all(&Folder::with_config("").run(&list, code), &[status]);
    proxy.join().unwrap();
}

#[test]
fn a_bad_gateway_exits_with_3() {
    assert_exit_code_behind_proxy("502 Bad Gateway", 3);
}

#[test]
fn a_redirect_is_not_followed() {
    assert_exit_code_behind_proxy("307 Temporary Redirect", 1);
}

#[test]
fn shell_completions_name_the_subcommands() {
    assert_contains_all(
        &Folder::empty().run("completions bash", 0),
        &["revoke-leaked"],
    );
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let (keyward, _shell) = start_with_shell(SETUP);
    for args in ["workspaces list", "completions bash"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = Terminal::of(&keyward)
            .command(args)
            .stdout(writer)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        assert!(output.stderr.is_empty(), "{output:?}");
    }
}
