mod narrowing;
mod nested;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hmac::KeyInit;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::config::Config;
use crate::model::form::Input;
use crate::model::names::WorkspaceId;
use crate::model::profile::{Document, ProfileKind};
use crate::policy::profiles::{ProfileSchema, ResolvedProfile};
use crate::policy::seeded;

struct Fixture {
    schema: ProfileSchema,
    documents: Vec<Document>,
    viewer: Option<Viewer>,
    pseudonyms: Pseudonyms,
    nested: BTreeMap<String, String>,
}

/// A profile, and perhaps its override.
fn under(documents: &[Value]) -> Fixture {
    let read = |fields: &Value| {
        let mut document = json!({"version": 1, "enabled": true});
        document
            .as_object_mut()
            .unwrap()
            .extend(fields.as_object().unwrap().clone());
        Input::<Document>::read(&document).valid().unwrap()
    };
    Fixture {
        schema: Config::without_file().policy.profiles,
        documents: documents.iter().map(read).collect(),
        viewer: Some(Viewer {
            id: "me".into(),
            team: Some("7".into()),
            groups: vec!["m1".into()],
            expires_at: 0,
        }),
        pseudonyms: Pseudonyms(hmac::Hmac::new_from_slice(b"key").unwrap()),
        nested: BTreeMap::new(),
    }
}

impl Fixture {
    fn shaper(&self) -> Shaper<'_> {
        let profile = ResolvedProfile {
            schema: &self.schema,
            kind: ProfileKind::Live,
            id: "",
            profile: &self.documents[0],
            overriding: self.documents.get(1),
            visited: None,
        };
        Shaper {
            profile,
            viewer: self.viewer.as_ref(),
            pseudonyms: &self.pseudonyms,
            nested: &self.nested,
        }
    }

    fn shape(&self, pointer: &str, body: &str) -> Result<String, Withheld> {
        self.shaper().shape("matchEvents", pointer, body.as_bytes())
    }

    /// The `n` of each record that passes.
    fn passing(&self, records: &str) -> Vec<u64> {
        let shaped: Vec<Value> = serde_json::from_str(&self.shape("", records).unwrap()).unwrap();
        shaped
            .iter()
            .map(|record| record["n"].as_u64().unwrap())
            .collect()
    }

    fn stream<'a>(&self, chunks: impl IntoIterator<Item = &'a [u8]>) -> (String, u64) {
        let (mut events, now) = (
            EventShaper::new(Budget::of(usize::MAX / 2).reservation(WorkspaceId(1))),
            Instant::now(),
        );
        let out = chunks
            .into_iter()
            .flat_map(|chunk| events.push(chunk, &self.shaper(), now).unwrap())
            .collect();
        (
            String::from_utf8_lossy(Vec::as_slice(&out)).into(),
            events.dropped,
        )
    }
}

fn at_level(level: &str) -> Value {
    json!({"visibility_by_type": {"matchEvents": level}})
}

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
    let with_host = |level| {
        under(&[
            json!({"visibility_by_type": {"matchEvents": level}, "include_host_by_type": {"matchEvents": true}}),
        ])
    };
    assert_eq!(
        [
            with_host("self").passing(RECORDS),
            with_host("none").passing(RECORDS)
        ],
        [vec![0, 4], vec![]]
    );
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

#[test]
fn what_is_kept_stays_as_it_was_and_what_is_in_doubt_is_not_sent() {
    let fixture = under(&[
        json!({"visibility_by_type": {"matchEvents": "self"}, "identity_redaction": {"playerId": true, "teamId": "hash"}}),
    ]);
    let body = r#" {"z": 12345678901234567890123.10, "a/b": {"list": [{"playerId": "x"}, {"playerId": "me", "s": "\"playerId\": \\"}, 3]},
                    "player\u0049d": {"a": []}, "teamId": null, "e": [[], {}]} "#;
    let expected = r#"{"z":12345678901234567890123.10,"a/b":{"list":[{"s":"\"playerId\": \\"}]},"teamId":null,"e":[[],{}]}"#;
    assert_eq!(fixture.shape("/a~1b/list", body).unwrap(), expected);
    assert_eq!(
        fixture.shape("", r#"{"playerId": "x"}"#),
        Err(Withheld::Hidden)
    );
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

const STREAM: &str = "\u{feff}: hello\nretry: 5\n\nid: 1\r\nevent: matchEvents\r\ndata: {\"playerId\":\r\ndata: \"é\", \"n\": 1}\r\nleak: é\r\n\r\n\
                      data: {\"playerId\": \"é\"}\r\revent: unheardOf\ndata: {}\n\nevent: matchEnd\ndata: not json\n\n\
                      event: matchStart\ndata: {}\n\nevent: matchStart\nevent: matchEnd\ndata: {}\n\nevent:matchEnd\rdata:{}\r\r:bye\nevent: matchEnd\ndata: {}\n";

fn for_streams() -> Fixture {
    under(&[
        json!({"visibility_by_type": {"matchStart": "none"}, "identity_redaction": {"playerId": true}}),
    ])
}

#[test]
fn a_stream_keeps_its_ids_and_comments_and_drops_what_cannot_be_shaped() {
    let expected = ": hello\nretry: 5\n\nid: 1\nevent: matchEvents\ndata: {\"n\":1}\n\nevent:matchEnd\ndata: {}\n\n:bye\n";
    assert_eq!(
        for_streams().stream([STREAM.as_bytes()]),
        (expected.into(), 4)
    );
    assert_eq!(
        for_streams().stream(STREAM.as_bytes().chunks(1)),
        (expected.into(), 4)
    );
    let huge = format!(
        "event: matchEnd\ndata: \"{}\"\n: inside\n\n: after\n",
        "x".repeat(MAX_BYTES)
    );
    assert_eq!(
        for_streams().stream(huge.as_bytes().chunks(1 << 20)),
        (": after\n".into(), 1)
    );
}

#[test]
fn a_delay_holds_up_only_its_own_type_and_only_so_much() {
    let (delayed, start) = (
        under(&[json!({"delays_seconds": {"matchEvents": 30}})]),
        Instant::now(),
    );
    let event = |name: &str, n: u8| format!("event: {name}\ndata: {{\"n\":{n}}}\n\n");
    let budget = Budget::of(2_000);
    let mut events = EventShaper::new(budget.reservation(WorkspaceId(1)));
    let mut push = |text: String, fixture: &Fixture, seconds| {
        events
            .push(
                text.as_bytes(),
                &fixture.shaper(),
                start + Duration::from_secs(seconds),
            )
            .ok()
            .map(|out| String::from_utf8(out).unwrap())
    };
    assert_eq!(
        push(event("matchEvents", 1) + &event("matchEnd", 2), &delayed, 0),
        Some(event("matchEnd", 2))
    );
    assert_eq!(
        push(event("matchEvents", 3), &delayed, 29),
        Some(String::new())
    );
    assert_eq!(
        push(String::new(), &delayed, 30),
        Some(event("matchEvents", 1))
    );
    // An edit reaches what is held, and keeps its order.
    assert_eq!(
        push(event("matchEvents", 4), &under(&[json!({})]), 31),
        Some(event("matchEvents", 3) + &event("matchEvents", 4))
    );
    push(event("matchEvents", 5), &delayed, 32);
    assert_eq!(
        push(String::new(), &under(&[at_level("none")]), 33),
        Some(String::new())
    );
    assert_eq!(push(event("matchEvents", 6).repeat(20), &delayed, 34), None);
    drop(events);
    assert!(budget.reservation(WorkspaceId(1)).resize(1_000));
}

/// JSON as text, with every spelling of a name, repeats, and white space. Only `playerId` ever holds `SECRET`.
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
        Value::Array(items) => items.iter_mut().for_each(without_player),
        Value::Object(fields) => {
            fields.remove("playerId");
            fields.values_mut().for_each(without_player);
        }
        _ => {}
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn a_redacted_value_never_appears_and_nothing_else_changes(inner in json_text()) {
        let body = format!("[{inner}]");
        let shaped = |how: Value| under(&[json!({"identity_redaction": {"playerId": how}})]).shape("", &body).unwrap();
        let (removed, hashed) = (shaped(json!(true)), shaped(json!("hash")));
        prop_assert!(!removed.contains("SECRET") && !hashed.contains("SECRET"));
        let [mut expected, removed, mut hashed] = [&body, &removed, &hashed].map(|text| serde_json::from_str::<Value>(text).unwrap());
        without_player(&mut expected);
        without_player(&mut hashed);
        prop_assert_eq!([&removed, &hashed], [&expected; 2]);
    }

    #[test]
    fn the_output_is_the_same_however_the_input_is_cut(
        lines in prop::collection::vec("(event: matchEnd|data: \\{\"playerId\": \"é\"\\}|data|id: 1|: hi|\u{feff}||)(\n|\r|\r\n)", 0..24),
        size in 1_usize..9,
    ) {
        let (text, fixture) = (lines.concat(), for_streams());
        let whole = fixture.stream([text.as_bytes()]);
        prop_assert!(!whole.0.contains('é'));
        prop_assert_eq!(fixture.stream(text.as_bytes().chunks(size).flat_map(|chunk| [chunk, &[]])), whole);
    }
}
