//! Shaping streams of server-sent events.

use super::*;

const STREAM: &str = concat!(
    "\u{feff}: hello\nretry: 5\n\n",
    "id: 1\r\nevent: matchEvents\r\n",
    "data: {\"playerId\":\r\ndata: \"é\", \"n\": 1}\r\nleak: é\r\n\r\n",
    "data: {\"playerId\": \"é\"}\r\r",
    "event: unheardOf\ndata: {}\n\n",
    "event: matchEnd\ndata: not json\n\n",
    "event: matchStart\ndata: {}\n\n",
    "event: matchStart\nevent: matchEnd\ndata: {}\n\n",
    "event:matchEnd\rdata:{}\r\r",
    ":bye\nevent: matchEnd\ndata: {}\n",
);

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
}

#[test]
fn an_oversized_event_is_dropped_and_the_stream_goes_on() {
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
    let delayed = under(&[json!({"delays_seconds": {"matchEvents": 30}})]);
    let start = Instant::now();
    let event = |name: &str, n: u8| format!("event: {name}\ndata: {{\"n\":{n}}}\n\n");
    let budget = MemoryBudget::new(2_000);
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

const ANY_LINE: &str =
    "(event: matchEnd|data: \\{\"playerId\": \"é\"\\}|data|id: 1|: hi|\u{feff}||)(\n|\r|\r\n)";

proptest! {
    #![proptest_config(seeded_proptest_config(400))]

    #[test]
    fn the_output_is_the_same_however_the_input_is_cut(
        lines in prop::collection::vec(ANY_LINE, 0..24),
        size in 1_usize..9,
    ) {
        let text = lines.concat();
        let fixture = for_streams();
        let whole = fixture.stream([text.as_bytes()]);
        prop_assert!(!whole.0.contains('é'));
        let chunks = text.as_bytes().chunks(size).flat_map(|chunk| [chunk, &[]]);
        prop_assert_eq!(fixture.stream(chunks), whole);
    }
}
