//! Meters the response that passes through a stream, and settles the holds of its meter.

use std::sync::Arc;

use envoy_types::pb::envoy::config::core::v3::Metadata;
use percent_encoding::percent_decode_str;

use crate::gateway::{Gateway, Settling};
use crate::grpc::metadata;
use crate::metering::{CodingError, RequestEditor, ResponseMeter};
use crate::model::entry::UsageContext;
use crate::model::meter::{MeterReading, Stage};
use crate::policy::meter::{Meter, MeterSource};
use crate::quota::{HoldKind, HoldTicket};

/// Headers or trailers. Their names are in lower case.
pub type Fields = [(String, String)];

fn value_of<'a>(fields: &'a Fields, name: &str) -> &'a str {
    let found = fields.iter().find(|(found, _)| found == name);
    found.map_or("", |(_, value)| value.trim())
}

pub struct Tap {
    gateway: Arc<Gateway>,
    meter: Arc<Meter>,
    request: UsageContext,
    ticket: Option<HoldTicket>,
    editor: Option<RequestEditor>,
    /// `None` before the response, and for one that is charged nothing.
    response: Option<ResponseMeter>,
    settled: Option<MeterReading>,
    settling: Option<Settling>,
    /// The last that Envoy was sent.
    reported: Option<MeterReading>,
}

impl Tap {
    /// `None` if the request has no meter. One that has left this replica's config is not read, so
    /// its request is charged an estimate.
    pub fn new(gateway: &Arc<Gateway>, context: &Metadata) -> Option<Box<Self>> {
        let field = |name| metadata::forwarded(context, name).map(str::as_bytes);
        field(metadata::METERING)?;
        let request = UsageContext::from_text(field(metadata::USAGE)?)?;
        let policy = gateway.policy.load();
        let meter = policy.meters.0.get(request.meter.as_ref()?.name.as_str())?;
        Some(Box::new(Self {
            gateway: gateway.clone(),
            meter: meter.clone(),
            request,
            ticket: field(metadata::HOLD).and_then(HoldTicket::from_text),
            editor: None,
            response: None,
            settled: None,
            settling: None,
            reported: None,
        }))
    }

    pub fn read_request_head(&mut self, headers: &Fields) {
        let path = value_of(headers, ":path")
            .split('?')
            .next()
            .unwrap_or_default();
        let path = percent_decode_str(path).decode_utf8_lossy().to_lowercase();
        let is_completion = path.trim_end_matches('/').ends_with("/completions");
        self.editor = Some(RequestEditor::new(is_completion));
    }

    /// Returns what the upstream gets of the chunk.
    pub fn edit_request(&mut self, chunk: Vec<u8>, is_last: bool) -> Vec<u8> {
        let Some(editor) = &mut self.editor else {
            return chunk;
        };
        let mut edited = editor.push(&chunk);
        if is_last {
            editor.finish(&mut edited);
        }
        edited
    }

    pub fn read_head(&mut self, headers: &Fields, has_body: bool) {
        let is_error = value_of(headers, ":status").starts_with(['4', '5']);
        let is_replay = value_of(headers, "idempotent-replayed").eq_ignore_ascii_case("true");
        let hides_usage = self
            .editor
            .as_ref()
            .is_some_and(RequestEditor::has_added_usage);
        if is_replay {
            // The access log's entry settles it at nothing.
            self.ticket = None;
        }
        if is_error && self.meter.source == MeterSource::ResponseBytes {
            return;
        }
        let coding = value_of(headers, "content-encoding").to_ascii_lowercase();
        let mut response = ResponseMeter::new(self.meter.clone(), &coding, hides_usage);
        response.read_fields(headers);
        if !has_body {
            response.end_body(&mut Vec::new());
        }
        self.response = Some(response);
    }

    pub fn decompresses(&self) -> bool {
        self.response
            .as_ref()
            .is_some_and(ResponseMeter::decompresses)
    }

    /// Returns what the client gets of the chunk.
    pub fn read_chunk(&mut self, chunk: Vec<u8>, is_last: bool) -> Result<Vec<u8>, CodingError> {
        let Some(response) = &mut self.response else {
            return Ok(chunk);
        };
        let mut shown = response.read_chunk(chunk)?;
        if is_last {
            response.end_body(&mut shown);
        }
        Ok(shown)
    }

    /// Returns what the client has yet to get of the body.
    pub fn read_trailers(&mut self, trailers: &Fields) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Some(response) = &mut self.response {
            response.read_fields(trailers);
            response.end_body(&mut rest);
        }
        rest
    }

    /// Begins to settle, if the response has given its last word.
    pub async fn settle(&mut self) {
        let last_word = self.response.as_ref().and_then(ResponseMeter::last_word);
        if let Some(quantity) = last_word
            && let Some(ticket) = self.ticket.take()
        {
            let stage = Stage::Settled;
            self.settled = Some(MeterReading { quantity, stage });
            self.settling = self
                .gateway
                .settle(&self.request, &ticket, HoldKind::Meter, quantity)
                .await;
        }
    }

    pub async fn settle_and_wait(&mut self) {
        self.settle().await;
        if let Some(settling) = self.settling.take() {
            settling.wait().await;
        }
    }

    fn reading(&self) -> Option<MeterReading> {
        self.settled.or_else(|| self.response.as_ref()?.reading())
    }

    pub fn has_news(&self) -> bool {
        self.reading() != self.reported
    }

    /// The reading, unless Envoy has it already.
    pub fn take_news(&mut self) -> Option<MeterReading> {
        if !self.has_news() {
            return None;
        }
        self.reported = self.reading();
        self.reported
    }
}
