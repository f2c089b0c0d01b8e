//! Links from counts to the rows of the request log that they count.

use super::range::iso_date;
use crate::console::request::PageRequest;
use crate::console::view::with_query;
use crate::model::time::{HOUR, Timestamp};
use crate::model::usage::{Days, LogRetention};

/// Each method gives `None` where the log can no longer have a row.
pub struct LogLinks<'a> {
    path: String,
    key_id: &'a str,
    retention: LogRetention,
}

impl<'a> LogLinks<'a> {
    /// To the log of the request's workspace, or else of the platform.
    pub fn new(request: &PageRequest, key_id: Option<&'a str>) -> Self {
        Self {
            path: request.link("/requests"),
            key_id: key_id.unwrap_or_default(),
            retention: request.call.log_retention(),
        }
    }

    pub fn days(&self, days: Days) -> Option<String> {
        self.filtered(days, ("", ""))
    }

    /// `filter` is a parameter of the log and its value, such as `("status", "403")`.
    pub fn filtered(&self, days: Days, filter: (&str, &str)) -> Option<String> {
        if !self.retention.keeps(days.last) {
            return None;
        }
        Some(self.url(filter, &iso_date(days.first), &iso_date(days.last)))
    }

    pub fn hour(&self, hour: Timestamp) -> Option<String> {
        if !self.retention.keeps(hour) {
            return None;
        }
        let end = hour.plus(HOUR - 1);
        Some(self.url(("", ""), &hour.to_string(), &end.to_string()))
    }

    fn url(&self, filter: (&str, &str), from: &str, to: &str) -> String {
        let params = [("key_id", self.key_id), filter, ("from", from), ("to", to)];
        with_query(&self.path, params)
    }
}
