//! Cursor-based paging: what a client asks for, and the page that it gets.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;
use serde_json::Value;
use utoipa::openapi::Schema;

use super::form::{Field, Int, Issues, form, text_schema};

pub const BAD_CURSOR: &str = "Expected the `next_cursor` of an earlier page.";

/// The sort key of the last item seen. A page starts there through an index, so its cost does not
/// grow with the list.
pub struct Cursor(pub String);

impl Cursor {
    pub fn encode(sort_key: &str) -> String {
        URL_SAFE_NO_PAD.encode(sort_key)
    }

    fn decode(text: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        if !bytes.iter().all(u8::is_ascii_graphic) {
            return None;
        }
        String::from_utf8(bytes).ok().map(Self)
    }
}

impl Field for Cursor {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let cursor = value.as_str().and_then(Self::decode);
        issues.check(cursor.ok_or(BAD_CURSOR))
    }

    fn schema() -> Schema {
        text_schema().into()
    }
}

form! {
    pub struct PageQuery {
        /// 100 unless given.
        limit: Int<1, 500>,
        /// The `next_cursor` of the page before.
        cursor: Cursor,
    }
}

impl PageQuery {
    fn size(&self) -> usize {
        self.limit.map_or(100, |limit| limit.0 as usize)
    }

    /// How many items to fetch: one more than a page, to learn whether another page follows.
    pub fn fetch_limit(&self) -> u64 {
        self.size() as u64 + 1
    }

    /// The sort key that the page starts after. `None` for the first page.
    pub fn after(&self) -> Option<&str> {
        self.cursor
            .as_ref()
            .map(|cursor| cursor.0.as_str())
            .filter(|key| !key.is_empty())
    }

    /// Makes a page of the items that follow the cursor. Pass at least [`Self::fetch_limit`] of
    /// them, if there are that many, or the page is taken for the last.
    pub fn paginate<T>(&self, mut items: Vec<T>, sort_key: impl Fn(&T) -> String) -> Page<T> {
        let mut next_cursor = None;
        if items.len() > self.size() {
            items.truncate(self.size());
            next_cursor = items.last().map(|last| Cursor::encode(&sort_key(last)));
        }
        Page { items, next_cursor }
    }
}

#[derive(Debug, Serialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Null on the last page.
    pub next_cursor: Option<String>,
}

impl<T> Page<T> {
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page {
            items: self.items.into_iter().map(convert).collect(),
            next_cursor: self.next_cursor,
        }
    }
}
