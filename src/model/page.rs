//! Paged lists.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;
use serde_json::Value;
use utoipa::openapi::Schema;

use super::form::{Field, Int, Issues, form, text_schema};

/// The sort key of the last item seen. A page starts there through an index, so its cost does not grow with the list.
pub struct Cursor(pub String);

impl Field for Cursor {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let bytes = value
            .as_str()
            .and_then(|text| URL_SAFE_NO_PAD.decode(text).ok());
        let key = bytes
            .and_then(|bytes| String::from_utf8(bytes).ok())
            .filter(|key| key.bytes().all(|byte| byte.is_ascii_graphic()));
        issues.check(
            key.map(Self)
                .ok_or("Expected the `next_cursor` of an earlier page."),
        )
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

    /// One more than a page, to learn whether another follows.
    pub fn fetch(&self) -> u64 {
        self.size() as u64 + 1
    }

    pub fn after(&self) -> Option<&str> {
        self.cursor
            .as_ref()
            .map(|cursor| cursor.0.as_str())
            .filter(|key| !key.is_empty())
    }

    /// Makes a page of the items that follow the cursor.
    pub fn cut<T>(&self, mut items: Vec<T>, sort_key: impl Fn(&T) -> String) -> Page<T> {
        let more = items.len() > self.size();
        items.truncate(self.size());
        let next_cursor = items
            .last()
            .filter(|_| more)
            .map(|last| URL_SAFE_NO_PAD.encode(sort_key(last)));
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
