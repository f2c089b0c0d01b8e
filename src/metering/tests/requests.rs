//! What the upstream gets of a request for a completion.

use serde_json::{Value, json};

use super::ways_to_cut;
use crate::metering::RequestEditor;

fn edit_chunks(chunks: &[&[u8]], is_completion: bool) -> (String, bool) {
    let mut editor = RequestEditor::new(is_completion);
    let mut output: Vec<u8> = chunks.iter().flat_map(|chunk| editor.push(chunk)).collect();
    editor.finish(&mut output);
    (String::from_utf8(output).unwrap(), editor.has_added_usage())
}

#[track_caller]
fn assert_edit(body: &str, expected: &str) {
    for chunks in ways_to_cut(body.as_bytes()) {
        assert_eq!(
            edit_chunks(&chunks, true),
            (expected.into(), body != expected)
        );
    }
}

#[test]
fn a_streamed_request_gains_the_option_and_keeps_every_other_byte() {
    assert_edit(
        "{ \"stream\" : true, \"n\": 1.0, \"x\": NaN }\n",
        "{ \"stream\" : true, \"n\": 1.0, \"x\": NaN ,\"stream_options\":{\"include_usage\":true}}\n",
    );
    assert_edit(
        "\u{feff}{\"stream\":true}",
        "\u{feff}{\"stream\":true,\"stream_options\":{\"include_usage\":true}}",
    );
    assert_edit(
        r#"{"str\u0065am":1}"#,
        r#"{"str\u0065am":1,"stream_options":{"include_usage":true}}"#,
    );
}

#[test]
fn the_clients_own_options_are_edited_where_they_stand() {
    assert_edit(
        r#"{"stream_options":{"a":1,"include_usage":false},"stream":true}"#,
        r#"{"stream_options":{"a":1,"include_usage":true},"stream":true}"#,
    );
    assert_edit(
        r#"{"stream":true,"stream_options":null}"#,
        r#"{"stream":true,"stream_options":{"include_usage":true}}"#,
    );
    assert_edit(
        r#"{"stream":true,"stream_options":{"include_usage":true},"stream_options":{}}"#,
        r#"{"stream":true,"stream_options":{"include_usage":true},"stream_options":{"include_usage":true}}"#,
    );
}

#[test]
fn any_other_body_goes_on_unchanged() {
    let bodies = [
        r#"{"stream":true,"stream_options":{"include_usage":true}}"#,
        r#"{"stream":false,"stream_options":null}"#,
        r#"{"messages":[{"stream":true}]}"#,
        r#"[{"stream":true}]"#,
        r#"{"stream":true,"stream_options":{}"#,
        r#"{"stream":true,"stream_options":{},"model":oops}"#,
        r#"{"stream":true} {}"#,
        r#"{"stream":true} x"#,
        "--boundary",
        "",
    ];
    for body in bodies {
        assert_edit(body, body);
    }
}

#[test]
fn away_from_a_completions_path_only_a_body_with_messages_is_edited() {
    let is_edited = |body: Value| edit_chunks(&[body.to_string().as_bytes()], false).1;
    assert!(is_edited(json!({"stream": true, "messages": []})));
    assert!(!is_edited(json!({"stream": true, "input": "hello"})));
}

#[test]
fn a_long_body_is_not_held_and_still_gets_the_option() {
    let long = "x".repeat(200_000);
    let bodies = [
        json!({"stream": true, "stream_options": {}, "tools": long}),
        json!({"stream_options": {}, "tools": long, "stream": true}),
        json!({"stream_options": {"x": long}, "stream": true}),
    ];
    for body in bodies.map(|body| body.to_string()) {
        let (start, _) = body.as_bytes().split_at(150_000);
        assert!(RequestEditor::new(true).push(start).len() > 110_000);

        let (edited, has_added_usage) = edit_chunks(&[body.as_bytes()], true);
        let edited: Value = serde_json::from_str(&edited).unwrap();
        assert_eq!(edited["stream_options"]["include_usage"], true);
        assert!(has_added_usage);
    }
}
