//! Follows a meter's quantity through the JSON documents of one response.

use std::sync::Arc;

use super::json::{JsonScanner, MAX_TEXT_BYTES, Token};
use super::vendors::{Counts, Document};
use crate::model::meter::{MeterReading, Stage, parse_quantity};
use crate::policy::meter::{Meter, MeterSource, Vendor};

pub struct Figures {
    meter: Arc<Meter>,
    json: JsonScanner,
    /// Where the path of the document that is being read starts. Gemini streams a list of them.
    document_root: usize,
    is_list_of_documents: bool,
    document: Document,
    counts: Counts,
    model: String,
    /// The last that was readable.
    quantity: Option<u64>,
    /// Whether `quantity` is the whole, if the body ends here as it should.
    may_be_final: bool,
    is_final: bool,
    /// The upstream has closed its stream, so nothing after this counts.
    is_done: bool,
    /// The last document had counts and nothing else.
    was_only_usage: bool,
}

impl Figures {
    pub fn new(meter: Arc<Meter>) -> Self {
        Self {
            meter,
            json: JsonScanner::default(),
            document_root: 0,
            is_list_of_documents: false,
            document: Document::default(),
            counts: Counts::default(),
            model: String::new(),
            quantity: None,
            may_be_final: false,
            is_final: false,
            is_done: false,
            was_only_usage: false,
        }
    }

    pub fn reading(&self) -> Option<MeterReading> {
        let stage = if self.is_final {
            Stage::Final
        } else {
            Stage::Running
        };
        let quantity = self.quantity?;
        Some(MeterReading { quantity, stage })
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// Whether the event so far is known to hold more than usage.
    pub fn has_content(&self) -> bool {
        self.document.has_content() || self.json.is_invalid() || self.is_done
    }

    pub fn push(&mut self, mut input: &[u8]) {
        while !self.is_done
            && let Some(token) = self.json.next(&mut input)
        {
            self.read(token);
        }
    }

    /// Returns whether the event had counts and nothing else.
    pub fn end_event(&mut self) -> bool {
        self.json.reset();
        self.document = Document::default();
        std::mem::take(&mut self.was_only_usage)
    }

    /// The upstream has said that there is no more.
    pub fn close(&mut self) {
        self.is_final |= self.may_be_final;
        self.is_done = true;
    }

    /// The body has ended, and was not cut off by the proxy.
    pub fn end_body(&mut self) {
        if !self.is_done
            && let Some(token) = self.json.finish()
        {
            self.read(token);
        }
        let is_inside_a_document = !self.json.is_between_documents() && !self.json.is_invalid();
        if is_inside_a_document {
            self.may_be_final = false;
        }
        self.close();
    }

    fn read(&mut self, token: Token) {
        let wants_inside = match &self.meter.source {
            MeterSource::Vendor(vendor) => self.read_for_vendor(*vendor, token),
            MeterSource::Json(pointer) => match pointer.as_bytes().strip_prefix(self.json.path()) {
                Some([]) => {
                    self.read_number(token);
                    false
                }
                rest => rest.is_some_and(|rest| rest[0] == b'/'),
            },
            MeterSource::Header(_) | MeterSource::ResponseBytes => false,
        };
        if token == Token::Open && wants_inside {
            self.json.enter();
        }
    }

    fn read_number(&mut self, token: Token) {
        let text = self.json.text();
        match token {
            Token::Name | Token::Close => {}
            Token::Bare if text == b"null" => {}
            Token::Bare if text.len() <= MAX_TEXT_BYTES => self.set_quantity(parse_quantity(text)),
            Token::Bare | Token::String | Token::Open => self.set_quantity(None),
        }
    }

    /// After one that cannot be read, the one before stands, though only as a lower bound.
    fn set_quantity(&mut self, quantity: Option<u64>) {
        self.quantity = quantity.or(self.quantity);
        self.may_be_final = quantity.is_some();
        self.is_final = false;
    }

    /// Returns whether to enter the token's container.
    fn read_for_vendor(&mut self, vendor: Vendor, token: Token) -> bool {
        let depth = self.json.depth();
        if token == Token::Open && depth == 1 {
            self.is_list_of_documents = self.json.is_in_list();
            if self.is_list_of_documents {
                return true;
            }
        }
        let outer_depth = usize::from(self.is_list_of_documents);
        if token == Token::Open && depth == outer_depth + 1 {
            self.document_root = self.json.path().len();
            self.document = Document::default();
            return true;
        }
        if token == Token::Close && depth == outer_depth {
            self.end_document(vendor);
        }
        if depth <= outer_depth {
            return false;
        }
        let path = &self.json.path()[self.document_root..];
        self.document.read(vendor, path, token, &self.json)
    }

    fn end_document(&mut self, vendor: Vendor) {
        if let Some(model) = self.document.model.take().filter(|name| !name.is_empty()) {
            self.model = model;
        }
        if self.document.has_counts() {
            self.counts.update(self.document.counts);
            let mut quantity = None;
            if !self.document.has_bad_count
                && let Some(tokens) = self.counts.tokens(vendor)
            {
                quantity = self.meter.weigh(tokens, &self.model);
            }
            self.set_quantity(quantity);
            self.may_be_final &= !self.document.is_opening();
            self.is_final = self.may_be_final && self.document.is_final(vendor);
        } else if self.document.is_error {
            self.may_be_final = false;
        } else if self.document.has_choice {
            // The usage that came before was not the last word, and without output it is not the whole.
            self.is_final = false;
            self.may_be_final &= self.counts.has_output();
        }
        self.was_only_usage = self.document.has_counts() && !self.document.has_content();
        if self.document.is_last() {
            self.close();
        }
    }
}
