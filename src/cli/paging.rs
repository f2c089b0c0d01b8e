//! Reads a list that the API gives a page at a time, and the flags that bound it.

use std::num::NonZeroUsize;

use clap::Args;
use serde_json::Value;

use super::client::{ApiClient, QueryParams, decode};
use super::error::CliError;

const MAX_PAGE_SIZE: usize = 500;
const FIRST_PAGE_SIZE: &str = "100";

#[derive(Args, Default)]
pub struct PageArgs {
    /// List at most this many
    #[arg(long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,
    /// Go on where a list that reached its --limit stopped
    #[arg(long)]
    cursor: Option<String>,
}

// For a list that may be very long, and whose start is what matters.
#[derive(Args)]
#[command(mut_arg("limit", |limit| limit.default_value(FIRST_PAGE_SIZE)))]
pub struct FirstPageArgs {
    #[command(flatten)]
    pub page: PageArgs,
}

impl FirstPageArgs {
    /// Whether the flags ask for nothing but what they would without being given.
    pub fn is_default(&self) -> bool {
        self.page.cursor.is_none() && self.page.limit == FIRST_PAGE_SIZE.parse().ok()
    }
}

impl PageArgs {
    /// One reply, as if the API had put all the items on one page.
    pub fn fetch(
        &self,
        api: &ApiClient,
        path: &[&str],
        query: &QueryParams<'_>,
    ) -> Result<Value, CliError> {
        self.fetch_list_in("items", api, path, query)
    }

    /// The same, for a reply that has its list in another field.
    pub fn fetch_list_in(
        &self,
        field: &str,
        api: &ApiClient,
        path: &[&str],
        query: &QueryParams<'_>,
    ) -> Result<Value, CliError> {
        self.fetch_matching(field, api, path, query, |_| true)
    }

    /// The same, with only the items that `keep` accepts. The others are dropped page by page.
    pub fn fetch_matching(
        &self,
        field: &str,
        api: &ApiClient,
        path: &[&str],
        query: &QueryParams<'_>,
        keep: impl Fn(&Value) -> bool,
    ) -> Result<Value, CliError> {
        let limit = self.limit.map_or(usize::MAX, NonZeroUsize::get);
        let mut items = Vec::new();
        let mut cursor = self.cursor.clone();
        loop {
            let size = (limit - items.len()).min(MAX_PAGE_SIZE).to_string();
            let mut page_query = query.to_vec();
            page_query.push(("limit", &size));
            if let Some(cursor) = &cursor {
                page_query.push(("cursor", cursor));
            }
            let mut reply = api.get(path, &page_query)?;
            let Some(Value::Array(page)) = reply.get_mut(field) else {
                return Err(api.unexpected_reply());
            };
            items.extend(page.drain(..).filter(&keep));

            let next_cursor: Option<String> = decode(&reply["next_cursor"])?;
            if next_cursor.is_none() || items.len() >= limit {
                reply[field] = items.into();
                return Ok(reply);
            }
            // A cursor that does not advance would keep this loop going for ever.
            if next_cursor == cursor {
                return Err(api.unexpected_reply());
            }
            cursor = next_cursor;
        }
    }
}
