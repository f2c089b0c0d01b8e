//! Filtering and redacting the records of one body.

use super::*;

const RECORDS: &str = r#"[
    {"n": 0, "playerId": "me", "eventKey": "Kill", "eventCategory": "fight", "eventValue": 1, "matchCompleted": true},
    {"n": 1, "playerId": "mate", "teamId": 7, "eventKey": "heal", "eventCategory": "fight", "matchCompleted": "true"},
    {"n": 2, "playerId": "rival", "teamId": "8", "matchId": "m1", "eventKey": ["kill"], "eventValue": null},
    {"n": 3, "playerId": "guest", "hostPlayerId": "m\u0065", "eventKey": "heal", "eventKey": "kill"},
    {"n": 4, "playerId": "boss", "hostPlayerId": "boss"},
    {"n": 5, "playerId": "rival", "player\u0049d": "me", "teamId": null, "nested": {"teamId": 7}}
]"#;

#[test]
fn each_level_passes_its_own_records() {
    let everyone = [0, 1, 2, 3, 4, 5];
    for (level, expected) in [
        ("all", &everyone[..]),
        ("none", &[]),
        ("registered", &everyone),
        ("self", &[0]),
        ("team", &[1]),
        ("match", &[2]),
        ("host", &[3]),
    ] {
        assert_eq!(
            under(&[at_level(level)]).passing(RECORDS),
            expected,
            "{level}"
        );
        assert_eq!(
            Fixture {
                viewer: None,
                ..under(&[at_level(level)])
            }
            .passing(RECORDS)
            .is_empty(),
            level != "all"
        );
    }
}

#[test]
fn the_hosts_own_records_can_be_included_at_any_level_but_none() {
    let with_host = |level| {
        under(&[json!({
            "visibility_by_type": {"matchEvents": level},
            "include_host_by_type": {"matchEvents": true},
        })])
    };
    assert_eq!(
        [
            with_host("self").passing(RECORDS),
            with_host("none").passing(RECORDS)
        ],
        [vec![0, 4], vec![]]
    );
}

#[test]
fn a_disabled_profile_passes_nothing() {
    assert!(
        under(&[json!({"enabled": false})])
            .passing(RECORDS)
            .is_empty()
    );
}

#[test]
fn filters_ignore_case_and_deny_comes_last() {
    for (filters, expected) in [
        (json!({"allow_event_keys": ["KILL", "heal"]}), &[0, 1][..]),
        (
            json!({"allow_event_keys": ["kill", "heal"], "deny_event_keys": ["Heal"]}),
            &[0],
        ),
        (json!({"deny_event_keys": ["kill"]}), &[1]),
        (
            json!({"allow_event_categories": ["Fight"], "deny_event_values": ["1"]}),
            &[1],
        ),
        (
            json!({"deny_event_categories": ["trade"], "deny_event_values": ["1"]}),
            &[1],
        ),
        (json!({"allow_event_values": ["1"]}), &[0]),
    ] {
        let fixture = under(&[json!({"filters": filters})]);
        assert_eq!(fixture.passing(RECORDS), expected, "{filters}");
        assert!(
            fixture.shaper().profile.restricts("playerEvents")
                && !fixture.shaper().profile.restricts("matchResults")
        );
    }
}

#[test]
fn only_completed_records_pass_where_completion_is_required() {
    assert_eq!(
        under(&[json!({"delay_until_completed_by_type": {"matchEvents": true}})]).passing(RECORDS),
        [0]
    );
}

#[test]
fn a_deny_list_withholds_what_it_cannot_judge() {
    let lists = [
        ("deny_event_keys", "eventKey"),
        ("deny_event_categories", "eventCategory"),
        ("deny_event_values", "eventValue"),
    ];
    for (list, field) in lists {
        let fixture = under(&[json!({"filters": {list: ["chat"]}})]);
        for hidden in [
            json!({"items": [{field: "chat"}]}),
            json!({"eventKey": "page", "items": [{field: " Chat"}]}),
            json!({}),
        ] {
            assert_eq!(
                fixture.shape("", &hidden.to_string()),
                Err(Withheld::Hidden),
                "{hidden}"
            );
        }
        let beside = json!({"page": {"items": [], "latest": {field: "chat"}, "total": 1}, "included": [{field: "chat"}]});
        assert_eq!(
            fixture.shape("/page/items", &beside.to_string()).unwrap(),
            r#"{"page":{"items":[],"total":1}}"#
        );
        assert_eq!(fixture.shape("", r#"[{"eventKey": null}]"#).unwrap(), "[]");
        let mixed = json!([[{field: "chat"}], "chat", {"eventKey": "kill", "n": 1}]).to_string();
        assert_eq!(
            fixture.shape("", &mixed).unwrap(),
            r#"[{"eventKey":"kill","n":1}]"#
        );
    }
}

#[test]
fn none_shows_only_the_way_to_an_empty_list() {
    let body = r#"{"player": {"playerId": "p"}, "a/b": [7, {"items": [{}], "total": 1}]}"#;
    for nothing in [at_level("none"), json!({"enabled": false})] {
        assert_eq!(
            under(&[nothing]).shape("/a~1b/1/items", body).unwrap(),
            r#"{"a/b":[null,{"items":[]}]}"#
        );
    }
}

fn own_records_redacted() -> Fixture {
    under(&[json!({
        "visibility_by_type": {"matchEvents": "self"},
        "identity_redaction": {"playerId": true, "teamId": "hash"},
    })])
}

#[test]
fn what_is_kept_stays_as_it_was_written() {
    let fixture = own_records_redacted();
    let body = r#" {"z": 12345678901234567890123.10, "a/b": {"list": [{"playerId": "x"}, {"playerId": "me", "s": "\"playerId\": \\"}, 3]},
                    "player\u0049d": {"a": []}, "teamId": null, "e": [[], {}]} "#;
    let expected = r#"{"z":12345678901234567890123.10,"a/b":{"list":[{"s":"\"playerId\": \\"}]},"teamId":null,"e":[[],{}]}"#;
    assert_eq!(fixture.shape("/a~1b/list", body).unwrap(), expected);
}

#[test]
fn a_single_record_that_fails_is_hidden() {
    let fixture = own_records_redacted();
    assert_eq!(
        fixture.shape("", r#"{"playerId": "x"}"#),
        Err(Withheld::Hidden)
    );
}

#[test]
fn a_pseudonym_depends_on_the_value_and_not_on_its_spelling() {
    let fixture = own_records_redacted();
    let hashed = |id: &str| {
        fixture
            .shape("", &format!(r#"{{"playerId": "me", "teamId": {id}}}"#))
            .unwrap()
    };
    assert!(
        hashed("7") == hashed("\"\\u0037\"")
            && hashed("7") != hashed("8")
            && hashed("7").len() == 45
    );
}

#[test]
fn a_body_that_is_in_doubt_is_not_sent() {
    let fixture = own_records_redacted();
    let deep = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
    for (pointer, body) in [
        ("", ""),
        ("", "7"),
        ("", "[1,]"),
        ("", "{}{}"),
        ("", &deep),
        ("/a", "{}"),
        ("/a", r#"{"a": null}"#),
        ("/a", r#"{"a": [], "a": []}"#),
    ] {
        assert!(
            matches!(fixture.shape(pointer, body), Err(Withheld::Unshapeable(_))),
            "{body:.20}"
        );
    }
}

/// JSON as text, with every spelling of a name, repeats, and white space. Only `playerId` ever
/// holds `SECRET`.
fn json_text() -> impl Strategy<Value = String> {
    let leaf = prop::sample::select(vec![
        "1e3",
        "null",
        "true",
        r#""a\"b""#,
        r#""\\""#,
        r#""]},:""#,
        r#""playerId""#,
        "[]",
        "{ }",
    ])
    .prop_map(String::from);
    leaf.prop_recursive(5, 40, 4, |inner| {
        let name = prop::sample::select(vec!["playerId", "player\\u0049d", "\\u0070layerId"]);
        let secret = (name, inner.clone(), any::<bool>()).prop_map(|(name, value, nested)| {
            if nested {
                format!("\"{name}\"\n: [{value}, \"SECRET\"]")
            } else {
                format!("\"{name}\":\"SECRET\"")
            }
        });
        let member = prop_oneof![
            secret,
            ("[ab]", inner.clone()).prop_map(|(name, value)| format!("\"{name}\" :\t{value}"))
        ];
        prop_oneof![
            prop::collection::vec(inner, 0..4)
                .prop_map(|items| format!("[ {} ]", items.join(" ,"))),
            prop::collection::vec(member, 0..4)
                .prop_map(|members| format!("{{{}}}", members.join(",\r\n"))),
        ]
    })
}

fn without_player(value: &mut Value) {
    match value {
        Value::Array(items) => {
            for item in items {
                without_player(item);
            }
        }
        Value::Object(fields) => {
            fields.remove("playerId");
            for field in fields.values_mut() {
                without_player(field);
            }
        }
        _ => {}
    }
}

proptest! {
    #![proptest_config(seeded_proptest_config(400))]

    #[test]
    fn a_redacted_value_never_appears_and_nothing_else_changes(inner in json_text()) {
        let body = format!("[{inner}]");
        let shaped = |how: Value| {
            let fixture = under(&[json!({"identity_redaction": {"playerId": how}})]);
            fixture.shape("", &body).unwrap()
        };
        let removed = shaped(json!(true));
        let hashed = shaped(json!("hash"));
        prop_assert!(!removed.contains("SECRET") && !hashed.contains("SECRET"));

        let [mut expected, removed, mut hashed] =
            [&body, &removed, &hashed].map(|text| serde_json::from_str::<Value>(text).unwrap());
        without_player(&mut expected);
        without_player(&mut hashed);
        prop_assert_eq!([&removed, &hashed], [&expected; 2]);
    }
}
