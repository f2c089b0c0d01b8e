//! `.xlsx` workbooks. LibreOffice saved `keys.xlsx`, and openpyxl `faults.xlsx`.

use serde_json::json;

use super::{import_saying, key_named, keys};
use crate::SETUP;
use crate::harness::start_with_shell;

const KEYS: &[u8] = include_bytes!("samples/keys.xlsx");
const FAULTS: &[u8] = include_bytes!("samples/faults.xlsx");

/// Below a title, the sheet has dates, booleans, formulas and addresses merged over two rows.
#[test]
fn a_workbook_is_read_as_it_looks() {
    let (keyward, shell) = start_with_shell(SETUP);
    let expected = [
        "k.xlsx[Keys]:1: note: The sheet `Old` is hidden",
        "k.xlsx[Keys]:6: warning: This row is hidden",
        "k.xlsx[Keys]:7: note: This key is stored as a number",
        "Imported 4 keys.",
    ];
    import_saying(&shell, "k.xlsx", KEYS, 0, &expected);
    let fields = |name| {
        let key = key_named(&shell, name);
        json!([
            key["allowed_ips"],
            key["read_only"],
            key["limits"],
            key["expires_at"]
        ])
    };
    assert_eq!(
        fields("billing"),
        json!([["10.0.0.0/8"], true, {"hour": 500}, "2099-03-01T00:00:00Z"])
    );
    assert_eq!(
        fields("reports"),
        json!([["10.0.0.0/8"], false, {"hour": 25}, "2099-03-01T14:30:00Z"])
    );
    for (secret, name) in [
        ("secret-of-reports", "reports"),
        ("123456789012345", "digits"),
    ] {
        let found = keyward
            .admin
            .post("/v1/keys/revoke", json!({"key": secret}));
        assert_eq!(found.ok()["name"], name);
    }
}

#[test]
fn a_cell_that_has_lost_its_value_or_is_struck_through_is_named() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let expected = [
        "k.xlsx[Live]:2: key: A spreadsheet has rounded this",
        "k.xlsx[Live]:3: Column C holds an error",
        "k.xlsx[Live]:4: Column C is a formula without a result.",
        "k.xlsx[Live]:5: Column A is struck through.",
        "4 problems",
    ];
    import_saying(&shell, "k.xlsx --sheet live", FAULTS, 1, &expected);
    assert!(keys(&shell).is_empty());
}

#[test]
fn no_sheet_is_guessed_and_no_damaged_workbook_is_read() {
    let (_keyward, shell) = start_with_shell(SETUP);
    for (args, content, problem) in [
        (
            "k.xlsx",
            FAULTS,
            "The sheets `Live`, `Revoked` all hold keys.",
        ),
        (
            "k.xlsx --sheet Keys",
            FAULTS,
            "The sheets are `Live`, `Revoked`.",
        ),
        (
            "k.xlsx",
            &KEYS[..KEYS.len() / 2],
            "a workbook that is damaged",
        ),
        (
            "k.csv --sheet Keys",
            b"name,key\na,secret-1\n",
            "The file is not a workbook.",
        ),
    ] {
        import_saying(&shell, args, content, 1, &[problem]);
    }
    assert!(keys(&shell).is_empty());
}
