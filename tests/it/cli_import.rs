//! Moving keys in from a file.

use serde_json::{Value, json};

use crate::SETUP;
use crate::cli_admin::{assert_contains_all, json_of};
use crate::harness::{Folder, sha256_hex, start_with_shell};

pub fn keys(shell: &Folder) -> Vec<Value> {
    json_of(shell, "keys list")["items"]
        .as_array()
        .unwrap()
        .clone()
}

/// Writes the file, imports it, expects this exit code, and returns the output.
#[track_caller]
pub fn import(shell: &Folder, file: &str, content: impl AsRef<[u8]>, code: i32) -> String {
    shell.write(file, content);
    shell.run(&format!("keys import {file}"), code)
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
