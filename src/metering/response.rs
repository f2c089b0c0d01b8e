//! Meters one response, from its headers, its body or its trailers.

use std::sync::Arc;

use super::body::BodyReader;
use super::coding::{CodingError, Decoder};
use crate::model::meter::{MAX_QUANTITY, MeterReading, Stage, parse_quantity};
use crate::policy::meter::{Meter, MeterSource};

pub struct ResponseMeter(Reader);

enum Reader {
    Header { name: String, quantity: Option<u64> },
    Bytes { count: u64, has_ended: bool },
    Body(Box<Body>),
}

struct Body {
    /// `None` once the body has turned out not to be decodable.
    decoder: Option<Decoder>,
    reader: BodyReader,
    hides_usage: bool,
}

impl ResponseMeter {
    /// With `hides_usage`, the client gets the body without OpenAI's event of usage. That takes a
    /// `coding`, the body's Content-Encoding, that can be decoded.
    pub fn new(meter: Arc<Meter>, coding: &str, hides_usage: bool) -> Self {
        Self(match &meter.source {
            MeterSource::Header(name) => Reader::Header {
                name: name.clone(),
                quantity: None,
            },
            MeterSource::ResponseBytes => Reader::Bytes {
                count: 0,
                has_ended: false,
            },
            MeterSource::Vendor(_) | MeterSource::Json(_) => {
                let decoder = Decoder::new(coding).inspect_err(report).ok();
                let hides_usage = hides_usage && decoder.is_some();
                Reader::Body(Box::new(Body {
                    decoder,
                    reader: BodyReader::new(meter, hides_usage),
                    hides_usage,
                }))
            }
        })
    }

    /// Whether the client gets the body decompressed, so that its Content-Encoding no longer holds.
    pub fn decompresses(&self) -> bool {
        match &self.0 {
            Reader::Body(body) => {
                body.hides_usage && !matches!(body.decoder, Some(Decoder::Identity))
            }
            Reader::Header { .. } | Reader::Bytes { .. } => false,
        }
    }

    /// Takes the headers, and later the trailers. A header that is repeated has no one value.
    pub fn read_fields(&mut self, fields: &[(String, String)]) {
        if let Reader::Header { name, quantity } = &mut self.0
            && quantity.is_none()
        {
            let mut copies = fields.iter().filter(|(found, _)| found == name);
            if let (Some((_, value)), None) = (copies.next(), copies.next()) {
                *quantity = parse_quantity(value.as_bytes());
            }
        }
    }

    /// Returns what the client gets of the chunk. It fails only if the client cannot have the rest.
    pub fn read_chunk(&mut self, chunk: Vec<u8>) -> Result<Vec<u8>, CodingError> {
        match &mut self.0 {
            Reader::Header { .. } => Ok(chunk),
            Reader::Bytes { count, .. } => {
                *count = MAX_QUANTITY.min(*count + chunk.len() as u64);
                Ok(chunk)
            }
            Reader::Body(body) => body.read_chunk(chunk),
        }
    }

    /// The upstream has ended the body. Adds to `last_chunk` what the client has yet to get.
    pub fn end_body(&mut self, last_chunk: &mut Vec<u8>) {
        match &mut self.0 {
            Reader::Header { .. } => {}
            Reader::Bytes { has_ended, .. } => *has_ended = true,
            Reader::Body(body) if body.decoder.is_some() => {
                body.reader.figures.end_body();
                body.reader.flush(last_chunk);
            }
            Reader::Body(_) => {}
        }
    }

    /// `None` until a quantity has been read.
    pub fn reading(&self) -> Option<MeterReading> {
        match &self.0 {
            Reader::Header { quantity, .. } => quantity.map(MeterReading::complete),
            Reader::Bytes { count, has_ended } if *has_ended => {
                Some(MeterReading::complete(*count))
            }
            Reader::Bytes { count, .. } => Some(MeterReading {
                quantity: *count,
                stage: Stage::Running,
            }),
            Reader::Body(body) => body.reader.figures.reading(),
        }
    }

    /// The final quantity, once nothing that follows can change it.
    pub fn last_word(&self) -> Option<u64> {
        if let Reader::Body(body) = &self.0
            && !body.reader.figures.is_done()
        {
            return None;
        }
        let reading = self.reading()?;
        (reading.stage == Stage::Final).then_some(reading.quantity)
    }
}

impl Body {
    fn read_chunk(&mut self, chunk: Vec<u8>) -> Result<Vec<u8>, CodingError> {
        let Some(decoder) = &mut self.decoder else {
            return Ok(chunk);
        };
        let mut shown = Vec::new();
        let outcome = decoder.push(&chunk, |decoded| self.reader.push(decoded, &mut shown));
        if self.hides_usage {
            return outcome.map(|()| shown);
        }
        if let Err(error) = outcome {
            report(&error);
            self.decoder = None;
        }
        Ok(chunk)
    }
}

fn report(error: &CodingError) {
    tracing::debug!("a response cannot be metered: {error}");
}
