//! Records inside records.

use serde_json::{Value, json};

use super::under;

/// Shapes one `matchEvents` record, with `playerEvents` at the pointer.
fn shaped(profile: Value, pointer: &str, body: &str) -> String {
    let mut fixture = under(&[profile]);
    fixture.nested.insert(pointer.into(), "playerEvents".into());
    fixture.shape("", body).unwrap()
}

#[test]
fn they_are_filtered_in_whatever_form_the_pointer_finds_them() {
    for (pointer, body, expected) in [
        (
            "/p",
            r#"{"p":[THEIRS,OURS,THEIRS,"id"],"q":[THEIRS]}"#,
            r#"{"p":[OURS],"q":[THEIRS]}"#,
        ),
        (
            "/p",
            r#"[{"p":THEIRS,"n":1},{"p":OURS},{"p":null},{}]"#,
            r#"[{"n":1},{"p":OURS},{"p":null},{}]"#,
        ),
        (
            "/p",
            r#"{"p":[THEIRS],"\u0070":[THEIRS]}"#,
            r#"{"p":[],"\u0070":[]}"#,
        ),
        (
            "/t/p",
            r#"{"t":[{"p":[OURS]},[{"p":[THEIRS]}]]}"#,
            r#"{"t":[{"p":[OURS]},[{"p":[]}]]}"#,
        ),
        (
            "/t/*/p",
            r#"{"t":{"red":{"p":[THEIRS]},"blue":{"p":[OURS]}}}"#,
            r#"{"t":{"red":{"p":[]},"blue":{"p":[OURS]}}}"#,
        ),
        (
            "/p/*",
            r#"{"p":{"ana":THEIRS,"bo":OURS}}"#,
            r#"{"p":{"bo":OURS}}"#,
        ),
        ("/p/1", r#"{"p":[THEIRS,THEIRS]}"#, r#"{"p":[THEIRS]}"#),
    ] {
        let expand = |text: &str| {
            text.replace("OURS", r#"{"teamId":7}"#)
                .replace("THEIRS", r#"{"teamId":8}"#)
        };
        let profile = json!({"visibility_by_type": {"playerEvents": "team"}});
        assert_eq!(
            shaped(profile, pointer, &expand(body)),
            expand(expected),
            "{pointer}"
        );
    }
}

#[test]
fn their_types_redactions_apply_within_them_and_hash_once() {
    let profile = json!({
        "identity_redaction": {"playerId": "hash"},
        "identity_redaction_by_type": {"playerEvents": {"teamId": true, "playerId": "hash"}},
    });
    let body = r#"{"teamId":1,"p":[{"playerId":"a","teamId":2}],"q":{"playerId":"a","teamId":3}}"#;
    let found: Value = serde_json::from_str(&shaped(profile, "/p", body)).unwrap();
    let pseudonym = &found["q"]["playerId"];
    assert_ne!(pseudonym, "a");
    assert_eq!(
        found,
        json!({"teamId": 1, "p": [{"playerId": pseudonym}], "q": {"playerId": pseudonym, "teamId": 3}})
    );
}
