//! A profile that counts as within another never shows more, whatever the upstream answers.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use super::{Fixture, under};
use crate::policy::seeded_proptest_config;
use crate::shaping::{HeaderEdits, ResponseHead, ShapingContext};

const TYPE: &str = "matchEvents";
const INNER_TYPE: &str = "playerEvents";

fn document() -> impl Strategy<Value = Value> {
    let level = select(vec![
        "all",
        "all",
        "all",
        "none",
        "none",
        "registered",
        "self",
        "team",
        "match",
        "host",
    ]);
    let how = || select(vec![json!(true), json!(false), json!(false), json!("hash")]);
    let words = || {
        select(vec![
            vec![],
            vec![],
            vec![],
            vec!["kill"],
            vec!["heal"],
            vec!["kill", "heal"],
        ])
    };
    let switches = (
        prop::bool::weighted(0.9),
        any::<bool>(),
        prop::bool::weighted(0.1),
    );
    let levels = (level.clone(), level);
    (levels, switches, how(), how(), words(), words()).prop_map(
        |((level, inner_level), (enabled, host, waits), player, team, allow, deny)| {
            json!({
                "enabled": enabled,
                "visibility_by_type": {TYPE: level, INNER_TYPE: inner_level},
                "include_host_by_type": {TYPE: host},
                "delay_until_completed_by_type": {TYPE: waits},
                "identity_redaction": {"playerId": player},
                "identity_redaction_by_type": {TYPE: {"teamId": team}},
                "filters": {"allow_event_keys": allow, "deny_event_keys": deny},
            })
        },
    )
}

/// Its text is made unique once it has its place in a body.
fn record() -> impl Strategy<Value = Value> {
    let field = |name: &'static str, values: Vec<Value>| {
        prop::option::weighted(0.7, (Just(name), select(values)))
    };
    let fields = vec![
        field("playerId", vec![json!("me"), json!("rival")]),
        field("hostPlayerId", vec![json!("me"), json!("rival")]),
        field("teamId", vec![json!(7), json!(8)]),
        field("matchId", vec![json!("m1"), json!("m2")]),
        field("matchCompleted", vec![json!(true), json!(false)]),
        field("eventKey", vec![json!("kill"), json!("heal"), json!(null)]),
        field(
            "inner",
            vec![
                json!({"playerId": "deep", "eventKey": "kill"}),
                json!([{"teamId": 9}]),
            ],
        ),
    ];
    fields.prop_map(|fields| fields.into_iter().flatten().collect())
}

#[derive(Debug)]
struct Upstream {
    status: u16,
    content_type: &'static str,
    pointer: &'static str,
    is_write: bool,
    body: Value,
}

fn upstream() -> impl Strategy<Value = Upstream> {
    let status = select(vec![200, 200, 200, 201, 206, 302, 404, 429, 500]);
    let content_type = select(vec![
        "application/json",
        "application/json",
        "application/problem+json",
        "text/plain",
    ]);
    let place = select(vec!["", "/items", "/items", "/player", "/absent"]);
    let body = (
        prop::collection::vec(record(), 0..5),
        record(),
        prop::bool::weighted(0.2),
    );
    (status, content_type, place, any::<bool>(), body).prop_map(
        |(status, content_type, pointer, is_write, body)| {
            let (mut items, mut player, is_bare) = body;
            for (number, record) in items.iter_mut().chain([&mut player]).enumerate() {
                record["n"] = number.into();
            }
            let body = if is_bare {
                items.into()
            } else {
                json!({"player": player, "items": items, "total": 5})
            };
            Upstream {
                status,
                content_type,
                pointer,
                is_write,
                body,
            }
        },
    )
}

/// Each value with the record and the names that lead to it. A pseudonym shows only that its field
/// is there.
fn collect_facts(value: &Value, path: &str, facts: &mut BTreeSet<String>) {
    match value {
        Value::Array(items) => {
            for item in items {
                collect_facts(item, path, facts);
            }
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                collect_facts(field, &format!("{path}#{}/{name}", value["n"]), facts);
            }
        }
        _ => {
            facts.insert(path.into());
            if value.as_str().is_none_or(|text| text.len() != 32) {
                facts.insert(format!("{path}={value}"));
            }
        }
    }
}

/// All that the client learns of the upstream's response.
fn shown(fixture: &Fixture, upstream: &Upstream) -> BTreeSet<String> {
    let status = upstream.status.to_string();
    let headers = [
        (":status", &*status),
        ("content-type", upstream.content_type),
        ("etag", "1"),
        ("x-player-id", "rival"),
    ];
    let head = ResponseHead::new(
        headers.map(|(name, value)| (name.into(), value.into())),
        true,
    );
    let shaping = ShapingContext {
        data_type: Some(TYPE.into()),
        records: upstream.pointer.into(),
        is_write: upstream.is_write,
        ..ShapingContext::default()
    };
    let shaper = fixture.shaper();
    let mut facts = BTreeSet::new();
    let mut removed = Vec::new();
    if !shaper.profile.restricts(TYPE) && !shaper.profile.restricts(INNER_TYPE) {
        collect_facts(&upstream.body, "", &mut facts);
    } else {
        match shaper.shape_body(&shaping, &head, upstream.body.to_string().as_bytes()) {
            Ok(body) => {
                collect_facts(&serde_json::from_str(&body).unwrap(), "", &mut facts);
                removed = shaper.header_edits(&shaping, &head).remove;
            }
            Err(cause) if cause.refuses(&shaping, &head) => return facts,
            Err(cause) => removed = HeaderEdits::for_omitted_body(&shaping, &head, cause).remove,
        }
    }
    facts.extend(
        head.names()
            .filter(|name| !removed.iter().any(|gone| gone == name))
            .map(String::from),
    );
    facts
}

fn shows_no_more_than(narrow: &Fixture, wide: &Fixture) -> bool {
    narrow
        .shaper()
        .profile
        .shows_no_more_than(wide.shaper().profile)
}

proptest! {
    #![proptest_config(seeded_proptest_config(1_500))]

    #[test]
    fn a_narrower_profile_never_shows_more(
        one in document(),
        other in document(),
        upstream in upstream(),
        has_viewer: bool,
    ) {
        let mut fixtures = [
            under(std::slice::from_ref(&one)),
            under(std::slice::from_ref(&other)),
            under(&[one, other]),
        ];
        for fixture in &mut fixtures {
            if !has_viewer {
                fixture.viewer = None;
            }
            fixture.nested.insert("/inner".into(), INNER_TYPE.into());
        }
        let [one, other, both] = &fixtures;
        prop_assert!(shows_no_more_than(both, one) && shows_no_more_than(both, other));
        for (narrow, wide) in [(both, one), (both, other), (one, other), (other, one)] {
            if shows_no_more_than(narrow, wide) {
                let narrow = shown(narrow, &upstream);
                let wide = shown(wide, &upstream);
                let extra = narrow.difference(&wide);
                prop_assert!(narrow.is_subset(&wide), "it also shows {:?}", extra);
            }
        }
    }
}
