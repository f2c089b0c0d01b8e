//! A file that holds dead or damaged keys makes no live ones.

use serde_json::json;

use super::SETUP;
use crate::cli_admin::assert_contains_all;
use crate::cli_import::{import, keys};
use crate::harness::{Keyward, sha256_hex, start_with_shell};

#[test]
fn a_key_that_any_column_says_is_off_is_imported_as_revoked() {
    let (keyward, shell) = start_with_shell(SETUP);
    let files = [
        ("a.csv", "Name,Key,Enabled\noff,OFF,FALSE\non,ON,TRUE\n"),
        (
            "b.csv",
            "name;key;Status\noff;OFF;Suspended\non;ON;active\n",
        ),
        (
            "c.csv",
            "name,key,is_active,deleted_at,expires_at\n\
             off,OFF,1,2024-01-01,2020-01-01\n\
             on,ON,1,NULL,\n",
        ),
        (
            "d.csv",
            "name,key,metadata.enabled\noff,OFF,false\non,ON,true\n",
        ),
        (
            "e.json",
            r#"[{"name": "off", "key": "OFF", "disabled": true},
                {"name": "on", "key": "ON", "disabled": null}]"#,
        ),
    ];
    for (file, content) in files {
        let [off, on] = ["dddd4444", "eeee5555"].map(|start| format!("{start}-{file}"));
        let output = import(
            &shell,
            file,
            content.replace("OFF", &off).replace("ON", &on),
            0,
        );
        assert_contains_all(&output, &["Imported 2 keys.", "so revoked: 1."]);
        keyward
            .admin
            .with_bearer(&off)
            .get("/v1/plans")
            .refused(401, "key_revoked");
        keyward.admin.with_bearer(&on).get("/v1/plans").ok();
    }
}

#[test]
fn what_may_be_a_dead_or_damaged_key_is_named_with_its_line() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let file = "name,key,permissions,allowed_ips,expires_at,enabled\n\
                hidden,[REDACTED],,,,yes\n\
                template,${API_KEY},,,,yes\n\
                masked,sk_live_xxxxxxxx1234,,,,yes\n\
                short,secret-1,orders:read\n\
                null,secret-2,NULL,,,yes\n\
                unsure,secret-3,,,,\n\
                hashed,sha512$$ab12cd34ef56,,,,yes\n\
                cut,secret-4,,,,\"y";
    let expected = [
        "k.csv:2: key: This is a placeholder",
        "k.csv:3: key: This is a placeholder",
        "k.csv:4: key: This looks like a masked key",
        "k.csv:5: This row has 3 cells under 6 headings, and none for \
         `allowed_ips`, `expires_at`, `enabled`.",
        "k.csv:6: permissions: This is how an export prints the lack of a value.",
        "k.csv:7: enabled: Expected true or false",
        "k.csv:8: key: This looks like a stored hash",
        "k.csv:9: A quotation mark opens here and is not closed",
        "8 problems",
    ];
    assert_contains_all(&import(&shell, "k.csv", file, 1), &expected);
    let hashed = format!("name,sha256\nhidden,{}\n", sha256_hex("[REDACTED]"));
    assert_contains_all(
        &import(&shell, "k.csv", hashed, 1),
        &["k.csv:2: sha256: This is a placeholder"],
    );
    assert!(keys(&shell).is_empty());
}

#[test]
fn a_tenant_waits_its_turn_and_is_then_told_the_line_of_a_taken_key() {
    let keyward = Keyward::start_on(SETUP, "auth: {guessing: {lookups_per_second: 200}}");
    keyward.workspace("acme", json!({}));
    keyward.workspace("globex", json!({}));
    let theirs = keyward.key_in("globex", json!({}));
    let manager = keyward.key_in("acme", json!({"permissions": ["keys:manage"]}));
    let shell = keyward.shell();
    let shell = shell
        .env("KEYWARD_WORKSPACE", "acme")
        .env("KEYWARD_ADMIN_TOKEN", manager);
    let rows: String = (0..300)
        .map(|number| format!("k,secret-{number}\n"))
        .collect();
    let output = import(&shell, "k.csv", format!("name,key\n{rows}k,{theirs}\n"), 1);
    assert_contains_all(
        &output,
        &[
            "Waiting ",
            "k.csv:302: sha256: This hash is in use elsewhere",
        ],
    );
}
