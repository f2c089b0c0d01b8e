//! `.xlsx` workbooks. LibreOffice saved `keys.xlsx`, and openpyxl `faults.xlsx`.

use std::io::{Cursor, Write};

use serde_json::json;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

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

fn text_cell(text: &str) -> String {
    format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#)
}

/// A workbook with one key for each of `cells`, which is the XML under the heading `read_only`.
fn workbook(calculation: &str, shared_strings: &str, cells: &[&str]) -> Vec<u8> {
    let mut rows = format!(
        "<row>{}</row>",
        ["name", "key", "read_only"].map(text_cell).concat()
    );
    for (index, cell) in cells.iter().enumerate() {
        let key = text_cell(&format!("secret-{index}"));
        rows += &format!("<row>{}{key}{cell}</row>", text_cell("k"));
    }
    let link = |kind: &str, target: &str| {
        let kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
        let link = format!(r#"<Relationship Id="a" Type="{kinds}/{kind}" Target="{target}"/>"#);
        format!("<Relationships>{link}</Relationships>")
    };
    let sheets = r#"<sheets><sheet name="S" sheetId="1" r:id="a"/></sheets>"#;
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in [
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        (
            "xl/_rels/workbook.xml.rels",
            link("worksheet", "worksheets/s.xml"),
        ),
        (
            "xl/workbook.xml",
            format!("<workbook>{sheets}<calcPr {calculation}/></workbook>"),
        ),
        (
            "xl/sharedStrings.xml",
            format!("<sst>{shared_strings}</sst>"),
        ),
        (
            "xl/worksheets/s.xml",
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        ),
    ] {
        archive
            .start_file(name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(xml.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn a_formulas_result_is_refused_if_the_workbook_was_not_calculated() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let formulas = [
        "<c><f>TRUE()</f><v>0</v></c>",
        r#"<c t="str"><f>A1</f><v> </v></c>"#,
    ];
    let expected = [
        "k.xlsx[S]:2: Column C is a formula that was not calculated.",
        "k.xlsx[S]:3: Column C is a formula",
    ];
    for stale in [
        r#"fullCalcOnLoad="1""#,
        r#"calcCompleted="false""#,
        r#"calcMode="manual" calcOnSave="0""#,
    ] {
        import_saying(
            &shell,
            "k.xlsx",
            workbook(stale, "", &formulas),
            1,
            &expected,
        );
    }
    let calculated = workbook(r#"calcOnSave="0""#, "", &formulas);
    import_saying(&shell, "k.xlsx", calculated, 0, &["Imported 2 keys."]);
}

#[test]
fn a_cell_with_a_struck_run_of_text_is_refused() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let runs = |format| format!("<r><t>tr</t></r><r><rPr>{format}</rPr><t>ue</t></r>");
    let struck = runs("<strike/>");
    let plain = runs(r#"<b/><strike val="false"/>"#);
    let shared = format!("<si/><si>{plain}</si><si>{struck}</si>");
    let cells = [
        r#"<c t="s"><v>1</v></c>"#,
        r#"<c r="C3" t="s"><v>2</v></c>"#,
        &format!(r#"<c t="inlineStr"><is>{struck}</is></c>"#),
        &format!(r#"<c t="inlineStr"><is>{plain}</is></c>"#),
    ];
    let expected = [
        "k.xlsx[S]:3: Column C is struck through.",
        "k.xlsx[S]:4: Column C is struck through.",
        "2 problems",
    ];
    import_saying(
        &shell,
        "k.xlsx",
        workbook("", &shared, &cells),
        1,
        &expected,
    );
}
