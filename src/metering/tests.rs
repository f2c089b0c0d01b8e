//! Each body is read whole, byte by byte and in two at every place, and must come out the same.

mod requests;

use std::io::Write;
use std::sync::Arc;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};
use serde_json::{Value, json};

use super::ResponseMeter;
use crate::model::meter::Stage::{self, Final, Running};
use crate::policy::meter::Vendor::{self, Anthropic, Gemini, OpenAi};
use crate::policy::meter::{Meter, MeterSource, Tokens, Weights};

fn meter(source: MeterSource, weights: &[(&str, [u64; 3])]) -> Arc<Meter> {
    let weights = weights.iter().map(|(pattern, each)| Weights {
        pattern: pattern.to_string(),
        per_token: Tokens {
            input: each[0],
            cached_input: each[1],
            output: each[2],
        },
    });
    Arc::new(Meter {
        name: "tokens".parse().unwrap(),
        source,
        reserve: 1,
        weights: weights.collect(),
    })
}

/// Its quantity shows input, cached input and output in three digits each.
fn spelled_out(vendor: Vendor) -> Arc<Meter> {
    meter(MeterSource::Vendor(vendor), &[("*", [1_000_000, 1_000, 1])])
}

fn ways_to_cut(body: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    let in_two = (0..body.len()).map(|at| vec![&body[..at], &body[at..]]);
    in_two.chain([vec![body], body.chunks(1).collect()])
}

#[derive(Clone, Copy, Default)]
struct Setting {
    coding: &'static str,
    hides_usage: bool,
    is_cut_off: bool,
}

type Outcome = (Option<(u64, Stage)>, Vec<u8>);

#[track_caller]
fn run(meter: &Arc<Meter>, body: &[u8], setting: Setting) -> Outcome {
    let mut outcomes = ways_to_cut(body).map(|chunks| {
        let mut response = ResponseMeter::new(meter.clone(), setting.coding, setting.hides_usage);
        let mut shown = Vec::new();
        for chunk in chunks {
            shown.extend(response.read_chunk(chunk.into()).unwrap());
        }
        if !setting.is_cut_off {
            response.end_body(&mut shown);
        }
        let reading = response.reading();
        (reading.map(|found| (found.quantity, found.stage)), shown)
    });
    let first = outcomes.next().unwrap();
    for outcome in outcomes {
        assert_eq!(outcome, first);
    }
    first
}

#[track_caller]
fn read(meter: &Arc<Meter>, body: impl ToString) -> Option<(u64, Stage)> {
    let body = body.to_string();
    let (reading, shown) = run(meter, body.as_bytes(), Setting::default());
    assert_eq!(shown, body.as_bytes());
    reading
}

#[track_caller]
fn read_cut_off(meter: &Arc<Meter>, body: &str) -> Option<(u64, Stage)> {
    let setting = Setting {
        is_cut_off: true,
        ..Setting::default()
    };
    run(meter, body.as_bytes(), setting).0
}

fn events(documents: &[Value]) -> String {
    let events = documents.iter().map(|data| format!("data: {data}\n\n"));
    events.collect()
}

const WORD: &str = r#"data: {"choices":[{"delta":{"content":"\"usage\\"}}],"usage":null}"#;
const USAGE: &str = r#"data: {"choices":[],"usage":{"prompt_tokens":7,"completion_tokens":5}}"#;

fn chat_stream(line_break: &str, has_usage: bool) -> String {
    let usage = has_usage.then_some(USAGE);
    let opening = [": hello", r#"data:{"choices":[]}"#, WORD];
    let all = opening.into_iter().chain(usage).chain(["data: [DONE]"]);
    all.map(|event| [event, line_break, line_break].concat())
        .collect()
}

#[test]
fn openais_cached_tokens_are_a_part_of_its_input() {
    let chat = json!({"choices": [{"message": {"usage": {"prompt_tokens": 900}}}], "usage": {
        "prompt_tokens": 30, "completion_tokens": 5, "total_tokens": 35,
        "prompt_tokens_details": {"cached_tokens": 20}}});
    let response = json!({"object": "response", "error": null, "usage": {
        "input_tokens": 30, "output_tokens": 5, "input_tokens_details": {"cached_tokens": 20}}});
    for body in [chat, response] {
        assert_eq!(read(&spelled_out(OpenAi), body), Some((10_020_005, Final)));
    }
}

#[test]
fn an_embedding_has_only_input() {
    let body = json!({"data": [{"embedding": [0.5, -1e-7]}], "usage": {"prompt_tokens": 8}});
    assert_eq!(read(&spelled_out(OpenAi), body), Some((8_000_000, Final)));
}

#[test]
fn no_spelling_of_a_relays_usage_hides_a_token() {
    let cases = [
        (
            json!({"prompt_tokens": 40, "completion_tokens": 6, "input_tokens": 0, "output_tokens": 0}),
            40_000_006,
        ),
        (
            json!({"prompt_tokens": 10, "completion_tokens": 20, "total_tokens": 530}),
            10_000_520,
        ),
        (
            json!({"completion_tokens": 20, "total_tokens": 30}),
            10_000_020,
        ),
        (json!({"total_tokens": 30}), 30_000_000),
    ];
    for (usage, expected) in cases {
        assert_eq!(
            read(&spelled_out(OpenAi), json!({"usage": usage})),
            Some((expected, Final))
        );
    }
}

#[test]
fn zeros_neither_erase_a_figure_nor_stand_for_the_content_after_them() {
    let meter = spelled_out(OpenAi);
    let zeros = json!({"choices": [], "usage": {"prompt_tokens": 0, "completion_tokens": 0}});
    let counted = json!({"choices": [{}], "usage": {"prompt_tokens": 3, "completion_tokens": 4}});
    assert_eq!(
        read(&meter, events(&[counted, zeros.clone()])),
        Some((3_000_004, Final))
    );
    let body = events(&[zeros, json!({"choices": [{}]})]);
    assert_eq!(read_cut_off(&meter, &body), Some((0, Running)));
    assert_eq!(read(&meter, &body), Some((0, Running)));

    let [start, _, mut delta, stop] = anthropic_events();
    delta["usage"] = json!({"input_tokens": 0, "cache_read_input_tokens": 0, "output_tokens": 9});
    assert_eq!(
        read(&spelled_out(Anthropic), events(&[start, delta, stop])),
        Some((12_030_009, Final))
    );
}

#[test]
fn anthropics_compactions_are_on_top_and_its_other_iterations_are_not() {
    let iterations = json!([
        {"input_tokens": 100, "output_tokens": 7, "cache_creation": {"type": "a"}, "type": "compaction"},
        {"type": "message", "input_tokens": 10, "output_tokens": 20},
        {"type": "compaction", "input_tokens": 200, "cache_read_input_tokens": 5, "output_tokens": 1},
    ]);
    let body = json!({"type": "message", "usage": {"iterations": iterations, "input_tokens": 10, "output_tokens": 20}});
    assert_eq!(
        read(&spelled_out(Anthropic), body),
        Some((310_005_028, Final))
    );
}

#[test]
fn a_chat_stream_is_read_and_filtered_with_any_line_break() {
    for line_break in ["\n", "\r\n", "\r"] {
        let body = chat_stream(line_break, true);
        assert_eq!(read(&spelled_out(OpenAi), &body), Some((7_000_005, Final)));

        let setting = Setting {
            hides_usage: true,
            ..Setting::default()
        };
        let (reading, shown) = run(&spelled_out(OpenAi), body.as_bytes(), setting);
        assert_eq!(reading, Some((7_000_005, Final)));
        assert_eq!(shown, chat_stream(line_break, false).as_bytes());
    }
}

#[test]
fn usage_beside_content_is_shown_and_is_a_running_figure() {
    let chunk = |output: u64| json!({"usage": {"prompt_tokens": 1, "completion_tokens": output}, "choices": [{}]});
    let body = events(&[chunk(1), chunk(2)]);
    let setting = Setting {
        hides_usage: true,
        is_cut_off: true,
        ..Setting::default()
    };
    let outcome = run(&spelled_out(OpenAi), body.as_bytes(), setting);
    assert_eq!(outcome, (Some((1_000_002, Running)), body.into()));
}

#[test]
fn half_an_event_goes_on_once_it_shows_content() {
    let mut response = ResponseMeter::new(spelled_out(OpenAi), "", true);
    let half = &WORD.as_bytes()[..30];
    assert_eq!(response.read_chunk(half.into()).unwrap(), half);
}

#[test]
fn each_closing_event_of_a_response_has_its_usage() {
    for kind in ["completed", "incomplete", "failed"] {
        let body = events(&[
            json!({"type": "response.created", "response": {"usage": null}}),
            json!({"response": {"usage": {"input_tokens": 3, "output_tokens": 4}},
                "type": format!("response.{kind}")}),
        ]);
        let reading = read_cut_off(&spelled_out(OpenAi), &body);
        assert_eq!(reading, Some((3_000_004, Final)));
    }
}

fn anthropic_events() -> [Value; 4] {
    [
        json!({"type": "message_start", "message": {"type": "message", "model": "m", "usage": {
            "input_tokens": 10, "output_tokens": 1,
            "cache_creation_input_tokens": 2, "cache_read_input_tokens": 30}}}),
        json!({"type": "message_delta", "delta": {"stop_reason": null},
            "usage": {"output_tokens": 4}}),
        json!({"type": "message_delta", "delta": {"stop_reason": "end_turn"},
            "usage": {"input_tokens": null, "output_tokens": 9}}),
        json!({"type": "message_stop"}),
    ]
}

#[test]
fn anthropics_deltas_replace_and_its_cache_tokens_are_on_top() {
    let meter = spelled_out(Anthropic);
    let all = anthropic_events();
    let after = |count: usize| read_cut_off(&meter, &events(&all[..count]));
    assert_eq!(after(1), Some((12_030_001, Running)));
    assert_eq!(after(2), Some((12_030_004, Running)));
    assert_eq!(after(3), Some((12_030_009, Final)));
    assert_eq!(after(4), Some((12_030_009, Final)));
    assert_eq!(read(&meter, &all[0]["message"]), Some((12_030_001, Final)));
}

#[test]
fn a_stream_that_ends_in_an_error_or_after_its_start_has_no_final_figure() {
    let meter = spelled_out(Anthropic);
    let [start, delta, ..] = anthropic_events();
    let error = json!({"type": "error", "error": {"type": "overloaded_error"}});
    assert_eq!(
        read(&meter, events(std::slice::from_ref(&start))),
        Some((12_030_001, Running))
    );
    assert_eq!(
        read(&meter, events(&[start, delta, error])),
        Some((12_030_004, Running))
    );
}

#[test]
fn geminis_last_figure_wins_in_events_and_in_a_list() {
    let chunks = [
        json!({"usageMetadata": {"promptTokenCount": 9}}),
        json!({"candidates": [{"finishReason": "STOP"}], "usageMetadata": {"promptTokenCount": 9,
            "cachedContentTokenCount": 4, "candidatesTokenCount": 6, "thoughtsTokenCount": 20}}),
    ];
    let meter = spelled_out(Gemini);
    for body in [
        events(&chunks),
        json!(chunks).to_string(),
        chunks[1].to_string(),
    ] {
        assert_eq!(read(&meter, body), Some((5_004_026, Final)));
    }
    assert_eq!(
        read(&meter, format!("[{},", chunks[0])),
        Some((9_000_000, Running))
    );
}

#[test]
fn a_reported_zero_is_a_figure_and_a_bad_count_is_none() {
    let with = |count: &str| {
        let body = format!(r#"{{"usage":{{"prompt_tokens":0,"completion_tokens":{count}}}}}"#);
        read(&meter(MeterSource::Vendor(OpenAi), &[]), body)
    };
    assert_eq!(with("0"), Some((0, Final)));
    let long = format!("0.{}1e300", "0".repeat(290));
    for bad in ["-5", "\"5\"", "1e13", "true", "[5]", "NaN", &long] {
        assert_eq!(with(bad), None, "{bad}");
    }
    for body in [
        "",
        "{}",
        r#"{"usage":{}}"#,
        r#"{"usage":{"prompt_tokens":1"#,
        "<html>",
    ] {
        assert_eq!(read(&spelled_out(OpenAi), body), None, "{body}");
    }
}

#[test]
fn the_first_pattern_that_fits_the_model_weighs_its_tokens() {
    let weights = [("large-*", [15, 15, 75]), ("*l*", [1, 1, 5])];
    let meter = meter(MeterSource::Vendor(OpenAi), &weights);
    let with = |model: &str, output: u64| {
        let usage = json!({"prompt_tokens": 2, "completion_tokens": output});
        read(&meter, json!({"usage": usage, "model": model}))
    };
    assert_eq!(with("large-2", 1), Some((105, Final)));
    assert_eq!(with("small", 1), Some((7, Final)));
    assert_eq!(with("other", 1), None);
    assert_eq!(with("large-2", 1_000_000_000_000), None);
}

#[test]
fn a_pointer_finds_its_number_and_no_other() {
    let at = |pointer: &str, body: &str| read(&meter(MeterSource::Json(pointer.into()), &[]), body);
    let body = r#"{"a":[1,{"b/c":2,"n":"3"}],"ab":4,"\u0078":5,"deep":{"ab":6}}"#;
    assert_eq!(at("/a/1/b~1c", body), Some((2, Final)));
    assert_eq!(at("/ab", body), Some((4, Final)));
    assert_eq!(at("/x", body), Some((5, Final)));
    for pointer in ["/a/1/n", "/a", "/a/2", "/b"] {
        assert_eq!(at(pointer, body), None, "{pointer}");
    }
    assert_eq!(at("", "\u{feff}17"), Some((17, Final)));
    assert_eq!(at("/n", "{\"n\":1}\n{\"n\":8}\n"), Some((8, Final)));
    assert_eq!(at("/n", "data: {\"n\":\ndata: 3}\n\n"), Some((3, Final)));
}

fn gzip(body: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(body).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_compressed_stream_passes_as_it_is_unless_an_event_must_be_left_out() {
    let plain = chat_stream("\n", true);
    let mut deflate = ZlibEncoder::new(Vec::new(), Compression::fast());
    deflate.write_all(plain.as_bytes()).unwrap();
    let bodies = [
        ("gzip", gzip(plain.as_bytes())),
        ("deflate", deflate.finish().unwrap()),
    ];
    for (coding, body) in bodies {
        let mut setting = Setting {
            coding,
            ..Setting::default()
        };
        let figure = Some((7_000_005, Final));
        assert_eq!(
            run(&spelled_out(OpenAi), &body, setting),
            (figure, body.clone())
        );
        setting.hides_usage = true;
        let without_usage = chat_stream("\n", false).into();
        assert_eq!(
            run(&spelled_out(OpenAi), &body, setting),
            (figure, without_usage)
        );
    }
}

#[test]
fn a_body_that_cannot_be_decoded_passes_unread() {
    let body = chat_stream("\n", true);
    for coding in ["gzip", "br"] {
        let setting = Setting {
            coding,
            ..Setting::default()
        };
        let outcome = run(&spelled_out(OpenAi), body.as_bytes(), setting);
        assert_eq!(outcome, (None, body.clone().into()));
    }
}

#[test]
fn a_chunk_that_inflates_without_end_is_given_up() {
    let bomb = gzip(&vec![b'{'; 1 << 20]).repeat(17);
    let mut response = ResponseMeter::new(spelled_out(OpenAi), "gzip", true);
    assert!(response.read_chunk(bomb).is_err());
}
