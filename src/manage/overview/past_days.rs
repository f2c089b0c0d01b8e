//! Remembers the whole installation's totals of past days. Adding one up reads a row for each
//! workspace, and it changes only when an entry comes very late or a workspace is deleted.

use std::time::Duration;

use moka::sync::Cache;

use crate::model::summary::Summary;
use crate::model::time::{DAY, Timestamp};

const KEPT_FOR: Duration = Duration::from_secs(60 * 60);
/// Twice the longest report.
const MAX_DAYS: u64 = 2_000;

pub struct PastDays(Cache<Timestamp, Summary>);

impl Default for PastDays {
    fn default() -> Self {
        let builder = Cache::builder().max_capacity(MAX_DAYS);
        Self(builder.time_to_live(KEPT_FOR).build())
    }
}

impl PastDays {
    pub fn get(&self, day: Timestamp) -> Option<Summary> {
        self.0.get(&day)
    }

    /// Today and yesterday are not kept, since their entries may still be on their way.
    pub fn remember(&self, day: Timestamp, summary: &Summary, now: Timestamp) {
        if day.plus(2 * DAY) <= now {
            self.0.insert(day, summary.clone());
        }
    }
}
