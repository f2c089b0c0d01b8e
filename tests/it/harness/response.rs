//! HTTP responses, whole or streamed, and the assertions on them.

use std::fmt;

use axum::body::{Body, BodyDataStream};
use axum::http::HeaderMap;
use futures_util::StreamExt;
use serde_json::Value;

use super::block_on;
use super::clock::HANG_TIMEOUT;

pub struct Response {
    /// The request, for the message of a failed assertion.
    pub(super) request: String,
    pub status: u16,
    pub(super) headers: HeaderMap,
    pub body: String,
}

impl Response {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error}: {self}"))
    }

    pub fn reason(&self) -> String {
        self.json()["reason"].as_str().unwrap().to_owned()
    }

    /// The value of a header, which must not be repeated.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        assert!(
            self.headers.get_all(name).iter().count() <= 1,
            "{name} is repeated: {self}"
        );
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers
            .get_all(name)
            .iter()
            .map(|value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        let Some(value) = self.header(name) else {
            panic!("no {name}: {self}")
        };
        value.parse().unwrap()
    }

    /// `X-RateLimit-Limit` and `X-RateLimit-Remaining`.
    #[track_caller]
    pub fn quota(&self) -> (u64, u64) {
        (
            self.number("x-ratelimit-limit"),
            self.number("x-ratelimit-remaining"),
        )
    }

    /// Whether any copy of a comma-separated header holds this item, in any case.
    pub fn lists(&self, name: &str, item: &str) -> bool {
        let mut items = self.all(name).flat_map(|value| value.split(','));
        items.any(|listed| listed.trim().eq_ignore_ascii_case(item))
    }

    /// Checks the status, the code, and all that every refusal promises.
    #[track_caller]
    pub fn assert_problem(&self, status: u16, code: &str) {
        assert_eq!(self.status, status, "{self}");
        assert_eq!(
            self.header("content-type"),
            Some("application/problem+json"),
            "{self}"
        );
        let problem = self.json();
        assert_eq!(problem["code"], code, "{self}");
        assert_eq!(problem["status"], status, "{self}");
        assert_eq!(problem["type"], "about:blank", "{self}");
        assert_eq!(
            problem["retryable"],
            matches!(status, 408 | 425 | 429 | 500 | 502..=504),
            "{self}"
        );
        for text in ["title", "reason"] {
            assert!(
                problem[text].as_str().is_some_and(|text| !text.is_empty()),
                "no {text}: {self}"
            );
        }
        let id = self.header("x-keyward-request").unwrap_or_default();
        assert!(
            id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()),
            "bad request id: {self}"
        );
        assert_eq!(problem["instance"], id, "{self}");
        if status == 401 {
            assert!(
                self.header("www-authenticate").is_some(),
                "no challenge: {self}"
            );
        }
    }
}

impl fmt::Display for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "\n> {:.600}\n< {} {:?}\n< {:.2000}",
            self.request, self.status, self.headers, self.body
        )
    }
}

/// A response body that is read piece by piece.
pub struct Stream {
    body: BodyDataStream,
    unread: String,
}

impl Stream {
    pub(super) fn new(body: Body) -> Self {
        Self {
            body: body.into_data_stream(),
            unread: String::new(),
        }
    }

    /// Appends the next piece to `unread`. Returns false once the stream has ended or is cut.
    #[track_caller]
    fn read_more(&mut self) -> bool {
        let piece = block_on(async { tokio::time::timeout(HANG_TIMEOUT, self.body.next()).await })
            .expect("the stream hangs");
        let Some(Ok(piece)) = piece else { return false };
        self.unread.push_str(&String::from_utf8_lossy(&piece));
        true
    }

    /// Waits until more arrives or the stream ends.
    #[track_caller]
    pub fn has_more(&mut self) -> bool {
        while self.unread.is_empty() && self.read_more() {}
        !self.unread.is_empty()
    }

    /// Reads until the stream ends or is cut.
    #[track_caller]
    pub fn rest(mut self) -> String {
        while self.read_more() {}
        self.unread
    }

    /// Reads up to and including this text.
    #[track_caller]
    pub fn read_until(&mut self, text: &str) -> String {
        while !self.unread.contains(text) {
            assert!(
                self.read_more(),
                "the stream ended without {text:?}, after {:?}",
                self.unread
            );
        }
        let end = self.unread.find(text).unwrap() + text.len();
        self.unread.drain(..end).collect()
    }
}
