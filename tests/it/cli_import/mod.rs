//! Moving keys in from a file.

mod aws;
mod kong;
mod kubernetes;
mod workbooks;

use serde_json::{Value, json};

use crate::SETUP;
use crate::cli_admin::{assert_contains_all, json_of};
use crate::harness::{Folder, Keyward, sha256_hex, start_with_shell};
use crate::rest::list;

pub fn keys(shell: &Folder) -> Vec<Value> {
    json_of(shell, "keys list")["items"]
        .as_array()
        .unwrap()
        .clone()
}

#[track_caller]
pub fn key_named(shell: &Folder, name: &str) -> Value {
    let key = keys(shell).into_iter().find(|key| key["name"] == name);
    key.unwrap_or_else(|| panic!("no key is named {name}"))
}

/// Writes the file, imports it, expects this exit code, and returns the output.
#[track_caller]
pub fn import(shell: &Folder, file: &str, content: impl AsRef<[u8]>, code: i32) -> String {
    shell.write(file, content);
    shell.run(&format!("keys import {file}"), code)
}

/// As [`import`], with flags after the file's name. The output must have these parts and no secret.
#[track_caller]
fn import_saying(shell: &Folder, args: &str, content: impl AsRef<[u8]>, code: i32, parts: &[&str]) {
    shell.write(args.split(' ').next().unwrap(), content);
    let output = shell.run(&format!("keys import {args}"), code);
    assert_contains_all(&output, parts);
    assert!(!output.contains("secret-"), "{output}");
}

/// Asserts that these secrets work, and that the workspace has no other key that does.
#[track_caller]
fn assert_only_these_work(keyward: &Keyward, shell: &Folder, secrets: &[&str]) {
    for secret in secrets {
        keyward.admin.with_bearer(secret).get("/v1/plans").ok();
    }
    let mut active = keys(shell);
    active.retain(|key| key["status"] == "active");
    assert_eq!(active.len(), secrets.len(), "{active:?}");
}

#[test]
fn an_imported_key_keeps_its_secret_and_its_fields() {
    let (keyward, shell) = start_with_shell(SETUP);
    let file = "Name,Key,Allowed IPs,Read Only,limits.hour,metadata.App,Expires At\n\
                billing,old-secret-1,\"10.0.0.0/8, 192.0.2.1\",TRUE,50,Shop,25/03/2099\n";
    shell.write("keys.csv", file);
    assert_contains_all(
        &shell.run("keys import keys.csv --dry-run", 0),
        &["Would import 1 key."],
    );
    assert!(keys(&shell).is_empty());

    assert_contains_all(&shell.run("keys import keys.csv", 0), &["Imported 1 key."]);
    let key = &keys(&shell)[0];
    assert_eq!(key["allowed_ips"], json!(["10.0.0.0/8", "192.0.2.1"]));
    assert_eq!(key["limits"], json!({"hour": 50}));
    assert_eq!(key["metadata"], json!({"App": "Shop"}));
    assert_eq!(key["read_only"], true);
    assert_eq!(key["expires_at"], "2099-03-25T00:00:00Z");
    let revoked = keyward
        .admin
        .post("/v1/keys/revoke", json!({"key": "old-secret-1"}))
        .ok();
    assert_eq!(revoked["id"], key["id"]);
}

#[test]
fn every_way_to_save_the_file_gives_the_same_key() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let utf16 = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let by_hash = json!({"name": "Zoë", "sha256": sha256_hex("secret-1"), "allowed_ips": null});
    let files: [(&str, Vec<u8>); 8] = [
        ("bom.csv", "\u{feff}name,key\r\nZoë,secret-1\r\n".into()),
        ("utf16.txt", utf16("\u{feff}name\tkey\r\nZoë\tsecret-1\r\n")),
        (
            "excel.csv",
            b"sep=;\r\nname;key;\r\nZo\xeb;secret-1;\r\n;;\r\n".into(),
        ),
        (
            "title.csv",
            "[Export] Keys, March\n\n NAME , Key \n\nZoë, secret-1 \nname,key\n".into(),
        ),
        ("list.json", format!("{:#}", json!([by_hash])).into()),
        (
            "wrapped.json",
            format!("{:#}", json!({"keys": [by_hash]})).into(),
        ),
        ("lines.jsonl", format!("{by_hash}\n\n").into()),
        (
            "plain.json",
            r#"[{"name": "Zoë", "key": "secret-1"}]"#.into(),
        ),
    ];
    for (file, content) in files {
        assert_contains_all(&import(&shell, file, content, 0), &["Imported 1 key."]);
        let key = keys(&shell).remove(0);
        assert_eq!(key["name"], "Zoë", "{file}");
        assert_contains_all(
            &import(&shell, "again.json", by_hash.to_string(), 0),
            &["Already there: 1."],
        );
        shell.run(
            &format!("keys delete {} --yes", key["id"].as_str().unwrap()),
            0,
        );
    }
}

#[test]
fn every_bad_csv_row_is_named_by_its_line_and_no_secret_is_shown() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let file = "name,key,sha256,expires_at,description\n\
                good,secret-1,,,\"two\nlines\"\n\n\
                twin,secret-1\n\
                rounded,,1.2E+45\n\
                vague,secret-2,,01/02/2099\n\
                ,secret-3\n\
                Total,5\n\
                wide,secret-4,,,a,b\n\
                open,secret-5,,,\"never closed\n\
                swallowed,secret-6\n";
    let output = import(&shell, "k.csv", file, 1);
    let expected = [
        "k.csv:5: key: The same key is on line 2.",
        "k.csv:6: sha256: A spreadsheet has rounded",
        "k.csv:7: expires_at: 01/02/2099 could be 2099-02-01 or 2099-01-02.",
        "k.csv:8: name: ",
        "k.csv:9: key: This is too short",
        "k.csv:10: Column 6 has a value but no heading.",
        "k.csv:11: A quotation mark",
        "7 problems",
    ];
    assert_contains_all(&output, &expected);
    assert!(!output.contains("secret-"), "{output}");
    assert!(keys(&shell).is_empty(), "{output}");
}

#[test]
fn every_bad_json_row_is_named_by_its_line_and_no_secret_is_shown() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let lines = r#"{"name":"a","key":"secret-1"}
{"name":
"secret-2"
{"key":"secret-3"}
"#;
    let output = import(&shell, "k.jsonl", lines, 1);
    assert_contains_all(
        &output,
        &[
            "k.jsonl:2: This is not valid JSON",
            "k.jsonl:3: Expected an object",
            "k.jsonl:4: name: ",
        ],
    );
    assert!(!output.contains("secret-"), "{output}");

    let list = r#"[
{"name":"a","key":"secret-1"},

{"name":"b","name":"c","key":"secret-2"}
]"#;
    assert_contains_all(
        &import(&shell, "k.json", list, 1),
        &["k.json:4: name: This field is given twice."],
    );
}

#[test]
fn a_column_that_is_not_understood_stops_the_import() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let output = import(
        &shell,
        "k.csv",
        "name,key,alowed_ips,limits.huor,Name\na,secret-1,10.0.0.1,5,b\n",
        1,
    );
    assert_contains_all(
        &output,
        &[
            "k.csv:1: alowed_ips: ",
            "Did you mean `allowed_ips`?",
            "Did you mean `hour`?",
            "sets this too",
        ],
    );
    assert!(keys(&shell).is_empty());
}

#[test]
fn a_file_without_a_header_is_refused_and_its_first_row_is_not_shown() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let output = import(&shell, "k.csv", "a,secret-1\n", 1);
    assert_contains_all(&output, &["no header"]);
    assert!(!output.contains("secret-1"), "{output}");
    assert!(keys(&shell).is_empty());
}

#[test]
fn a_long_file_is_checked_whole_by_the_server_and_can_be_run_again() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let file = |count| {
        let rows: String = (0..count).map(|n| format!("k{n},secret-{n},\n")).collect();
        format!("name,key,role\n{rows}")
    };
    let bad_last_row = file(1_200) + "last,secret-last,nobody\n";
    assert_contains_all(
        &import(&shell, "k.csv", bad_last_row, 1),
        &["k.csv:1202: role: "],
    );
    assert!(keys(&shell).is_empty());

    import(&shell, "k.csv", file(300), 0);
    assert_contains_all(
        &import(&shell, "k.csv", file(1_200), 0),
        &["Imported 900 keys. Already there: 300."],
    );
    assert_eq!(keys(&shell).len(), 1_200);
}

#[test]
fn large_rows_are_sent_in_batches_that_fit_the_body_limit() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let metadata: Value = (0..16)
        .map(|n| (format!("m{n}"), "€".repeat(256)))
        .collect();
    let row = |n| json!({"name": "k", "key": format!("secret-{n}"), "metadata": metadata});
    shell.write("k.json", (0..400).map(row).collect::<Value>().to_string());
    assert_eq!(
        json_of(&shell, "keys import k.json --dry-run")["imported"],
        400
    );
}

#[test]
fn text_that_windows_1252_would_garble_is_refused() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let cyrillic = b"name,key\n\xca\xeb\xfe\xf7,secret-1\n";
    assert_contains_all(
        &import(&shell, "k.csv", cyrillic, 1),
        &["Line 2 is not valid UTF-8."],
    );
    let mixed = b"name,key\nZo\xc3\xab,secret-1\nZo\xeb,secret-2\n";
    assert_contains_all(
        &import(&shell, "k.csv", mixed, 1),
        &["Line 3 is not valid UTF-8."],
    );
}

#[test]
fn a_workspace_column_spreads_the_keys_once_every_workspace_has_checked_them() {
    let (keyward, _) = start_with_shell(SETUP);
    keyward.workspace("globex", json!({}));
    let shell = keyward.shell();
    let names_in = |slug: &str| {
        let path = format!("/v1/workspaces/{slug}/keys");
        list(&keyward.admin, &path, "name")
    };
    let good = "name,key,Workspace,role\na,secret-1,acme,\ng,secret-2,globex,\n";
    for (row, problem) in [
        ("x,secret-3,initech,", "k.csv:4: workspace: not_found"),
        ("x,secret-3,globex,nobody", "k.csv:4: role: "),
        (
            "x,secret-3,Acme Inc,",
            "k.csv:4: workspace: This is no slug.",
        ),
        ("x,secret-3,,", "k.csv:4: workspace: This is empty."),
        (
            "x,secret-1,globex,",
            "k.csv:4: key: The same key is on line 2.",
        ),
    ] {
        let output = import(&shell, "k.csv", format!("{good}{row}\n"), 1);
        assert_contains_all(&output, &[problem, "1 problem,"]);
        assert!(names_in("acme").is_empty(), "{row}");
    }

    shell.write("k.csv", good);
    let one = json!({"imported": 1, "skipped": 0});
    assert_eq!(
        json_of(&shell, "keys import k.csv")["workspaces"],
        json!({"acme": one, "globex": one})
    );
    assert_eq!([names_in("acme"), names_in("globex")], [["a"], ["g"]]);
}

#[test]
fn a_row_without_a_workspace_goes_to_that_of_the_flag_with_a_warning() {
    let (keyward, shell) = start_with_shell(SETUP);
    keyward.workspace("globex", json!({}));
    let file = r#"[{"name": "g", "key": "secret-1", "workspace": "globex"},
                   {"name": "a", "key": "secret-2"}]"#;
    assert_contains_all(
        &import(&shell, "k.json", file, 0),
        &[
            "k.json:2: warning: This row names no workspace, so it goes to `acme`.",
            "globex: Imported 1 key.",
        ],
    );
    assert_eq!(keys(&shell)[0]["name"], "a");
}

#[test]
fn a_file_without_workspaces_needs_the_flag() {
    let (keyward, _) = start_with_shell(SETUP);
    let output = import(&keyward.shell(), "k.csv", "name,key\na,secret-1\n", 2);
    assert_contains_all(&output, &["name a workspace with --workspace"]);
}

#[test]
fn an_expired_key_is_skipped_and_one_that_still_works_here_is_pointed_out() {
    let (_keyward, shell) = start_with_shell(SETUP);
    import(&shell, "k.csv", "name,key\nkept,secret-1\n", 0);
    let id = keys(&shell)[0]["id"].as_str().unwrap().to_owned();
    let file = "name,key,expires_at\n\
                kept,secret-1,2020-01-01\n\
                old,secret-2,2020-01-01\n\
                older,secret-3,2019-01-01\n\
                new,secret-4,2099-01-01\n";
    let expected = [
        "k.csv:2: warning: This key has expired, but the workspace has it already",
        &format!("`keys revoke {id}` ends it."),
        "k.csv:3: note: This key has expired, so it is skipped. The same for line 4.",
        "Imported 1 key. Already there: 1. Expired, and so skipped: 3.",
        "Warnings above: 1.",
    ];
    assert_contains_all(&import(&shell, "k.csv", file, 0), &expected);
    assert_eq!(keys(&shell).len(), 2);
}

#[test]
fn flags_fill_in_what_the_file_leaves_out() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let file = "name,key,role,permissions,allowed_ips,limits.hour\n\
                own,secret-1,member,a:b,10.0.0.1,5\n\
                bare,secret-2,,,,\n";
    shell.write("k.csv", file);
    let refusal = shell.run("keys import k.csv --allowed-ip nowhere", 1);
    assert_contains_all(&refusal, &["the flag for `allowed_ips[0]` is not valid"]);

    let flags =
        "--role viewer --permission orders:read --allowed-ip 10.0.0.2 --limit hour=9,day=20";
    shell.run(&format!("keys import k.csv {flags}"), 0);
    let fields = |name| {
        let key = key_named(&shell, name);
        json!([
            key["role"],
            key["permissions"],
            key["allowed_ips"],
            key["limits"]
        ])
    };
    assert_eq!(
        fields("own"),
        json!(["member", ["a:b", "orders:read"], ["10.0.0.1"], {"hour": 5, "day": 20}])
    );
    assert_eq!(
        fields("bare"),
        json!(["viewer", ["orders:read"], ["10.0.0.2"], {"hour": 9, "day": 20}])
    );
}

#[test]
fn a_second_import_warns_of_the_settings_that_it_does_not_apply() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let file = "name,key,permissions\nweb,secret-1,a:read b:read\n";
    import(&shell, "k.csv", file, 0);
    let reordered = "name,key,permissions\nrenamed,secret-1,b:read a:read\n";
    assert!(!import(&shell, "k.csv", reordered, 0).contains("warning"));

    let flags = "k.csv --limit hour=5 --allowed-ip 10.0.0.0/8";
    let expected = [
        "k.csv:2: warning: The workspace has this key already",
        "`allowed_ips`",
        "`limits`",
    ];
    import_saying(&shell, flags, file, 0, &expected);
    let columns = "name,key,read_only,expires_at\nweb,secret-1,true,2099-01-01\n";
    import_saying(
        &shell,
        "k.csv",
        columns,
        0,
        &["keeps its own `read_only`, `expires_at`."],
    );
    assert_eq!(key_named(&shell, "web")["read_only"], false);
}

#[test]
fn a_deleted_key_that_would_work_again_is_warned_of() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let file = "name,key\nweb,secret-1\n";
    assert!(!import(&shell, "k.csv", file, 0).contains("warning"));
    let key = key_named(&shell, "web");
    shell.run(
        &format!("keys delete {} --yes", key["id"].as_str().unwrap()),
        0,
    );
    let expected = ["k.csv:2: warning: This key was deleted"];
    import_saying(&shell, "k.csv --dry-run", file, 0, &expected);
    let off = "name,key,status\nweb,secret-1,revoked\n";
    assert!(!import(&shell, "k.csv", off, 0).contains("warning"));
}
