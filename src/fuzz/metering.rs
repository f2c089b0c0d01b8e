//! The targets for what meters read. The first byte of an input says how it is cut into chunks.

use std::sync::Arc;

use serde_json::Value;

use crate::metering::{RequestEditor, ResponseMeter};
use crate::model::meter::{MAX_QUANTITY, MeterName};
use crate::policy::meter::{Meter, MeterSource, Tokens, Vendor, Weights};

pub const RESPONSE_SEEDS: &[&[u8]] = &[
    b"\x03data: {\"choices\":[{}]}\r\n\r\ndata:{\"model\":\"a\",\"choices\":[],\"usage\":\
      {\"prompt_tokens\":7,\"prompt_tokens_details\":{\"cached_tokens\":1}}}\n\ndata: [DONE]\n\n",
    b"\x01event: a\ndata: {\"type\":\"message_start\",\"message\":{\"usage\":{\"input_tokens\":1}}}\
      \n\ndata: {\"delta\":{\"stop_reason\":\"a\"},\"usage\":{\"output_tokens\":2e3}}\n\n",
    b"\x02[{\"candidates\":[{\"finishReason\":\"a\"}],\"usageMetadata\":{\"promptTokenCount\":9}}]",
    b"\x00{\"a\":[1,{\"b\":2.5}],\"\\u0061\":[null,{\"b\":3}]}",
    b"\x05\x1f\x8b\x08\0\0\0\0\0\0\x03\x01\x02\0\xfd\xff{}\x43\xbf\xa6\xa3\x02\0\0\0",
];
pub const REQUEST_SEEDS: &[&[u8]] = &[
    b"\x02{\"messages\":[{\"a\":\"\\\"\"}],\"stream\":true}",
    b"\x00{\"stream_options\":{\"include_usage\":false,\"a\":1}, \"stream\": true }\n",
];

/// However a body is cut, the reading is the same and in range. The client gets the body as it
/// came, or with the usage hidden no more than that. A pointer finds what a parser finds.
pub fn response(bytes: &[u8]) {
    let Some((size, body)) = bytes.split_first() else {
        return;
    };
    let vendors = Vendor::ALL.iter().copied().map(MeterSource::Vendor);
    for source in vendors.chain([MeterSource::Json("/a/1/b".into())]) {
        let meter = meter(source);
        let read = |size: usize, coding: &str, hides_usage: bool| {
            let mut response = ResponseMeter::new(meter.clone(), coding, hides_usage);
            let mut shown = Vec::new();
            for chunk in body.chunks(size) {
                shown.extend(response.read_chunk(chunk.into()).unwrap());
            }
            response.end_body(&mut shown);
            (response.reading(), shown)
        };
        let size = usize::from(*size) + 1;
        let (reading, shown) = read(usize::MAX, "", false);
        assert_eq!(shown, body);
        assert!(reading.is_none_or(|reading| reading.quantity <= MAX_QUANTITY));

        let filtered = read(size, "", true);
        assert_eq!(filtered, read(usize::MAX, "", true));
        assert_eq!(filtered.0, reading);
        assert!(filtered.1.len() <= body.len());
        assert_eq!(read(size, "gzip", false).1, body);

        if let MeterSource::Json(pointer) = &meter.source
            && let Ok(document) = serde_json::from_slice::<Value>(body)
            && let Some(number) = document.pointer(pointer).and_then(Value::as_u64)
            && number <= MAX_QUANTITY
        {
            assert_eq!(reading.unwrap().quantity, number);
        }
    }
}

fn meter(source: MeterSource) -> Arc<Meter> {
    let weights = Weights {
        pattern: "*".into(),
        per_token: Tokens {
            input: 1_000_000_000,
            cached_input: 0,
            output: 1,
        },
    };
    Arc::new(Meter {
        name: MeterName::requests(),
        source,
        reserve: 1,
        weights: vec![weights],
    })
}

/// A body goes on unchanged, or as the same JSON with `include_usage`. A streamed one has that.
pub fn request(bytes: &[u8]) {
    let Some((size, body)) = bytes.split_first() else {
        return;
    };
    let mut editor = RequestEditor::new(true);
    let chunks = body.chunks(usize::from(*size) + 1);
    let mut edited: Vec<u8> = chunks.flat_map(|chunk| editor.push(chunk)).collect();
    editor.finish(&mut edited);
    assert!(editor.has_added_usage() || edited == body);

    let Ok(Value::Object(mut before)) = serde_json::from_slice(body) else {
        return;
    };
    let Ok(Value::Object(mut after)) = serde_json::from_slice(&edited) else {
        panic!("the edit broke the JSON");
    };
    // Parsers differ on whether `Stream` is `stream`.
    if before.keys().any(|name| *name != name.to_ascii_lowercase()) {
        return;
    }
    before.remove("stream_options");
    let options = after.remove("stream_options").unwrap_or_default();
    assert_eq!(before, after);
    if before.get("stream") == Some(&Value::Bool(true)) {
        assert_eq!(options["include_usage"], true);
    }
}
