//! Sums and lists across workspaces. They are worked out when they are asked for, so they add
//! nothing to the storing of usage.

use std::collections::HashMap;

use serde::de::DeserializeOwned;

use super::billing::midnights;
use super::old_days::read_old_summary;
use super::query::sql;
use super::usage::{Detail, WHOLE_WORKSPACE};
use super::values::Row;
use super::workspaces::TenantFilter;
use super::{Result, Tx};
use crate::model::entry::BillingOutcome;
use crate::model::names::WorkspaceId;
use crate::model::overview::KeyDueToExpire;
use crate::model::summary::{Summary, Totals};
use crate::model::time::Timestamp;
use crate::model::usage::Period;

/// A workspace's requests in one billing period.
#[derive(Debug, Clone, Copy, Default)]
pub struct PeriodRequests {
    pub all: u64,
    pub rate_limited: u64,
}

/// The breakdowns that the database has joined with `|`. One that has been damaged is left out.
fn split_breakdowns<T: DeserializeOwned>(joined: &str) -> impl Iterator<Item = T> {
    joined
        .split('|')
        .filter_map(|part| serde_json::from_str(part).ok())
}

fn read_day_sum(row: &Row) -> Result<Summary> {
    if row.get::<Option<Vec<u8>>>("summary")?.is_some() {
        return read_old_summary(row);
    }
    let mut sum = Summary {
        totals: Totals {
            requests: row.get("requests")?,
            successes: row.get("successes")?,
            response_ms: row.get("response_ms")?,
        },
        ..Summary::default()
    };
    for statuses in split_breakdowns(&row.get::<String>("statuses")?) {
        sum.merge(Summary {
            statuses,
            ..Summary::default()
        });
    }
    for hours in split_breakdowns(&row.get::<String>("hours")?) {
        sum.merge(Summary {
            hours,
            ..Summary::default()
        });
    }
    Ok(sum)
}

impl Tx {
    /// One day's totals and statuses of all these workspaces together, with the hours unless
    /// `detail` is `Sums`. The database adds them up, since fetching a row costs more than that.
    pub async fn day_of_workspaces(
        &mut self,
        filter: TenantFilter<'_>,
        day: Timestamp,
        detail: Detail,
    ) -> Result<Summary> {
        let hours = match detail {
            Detail::Sums => "''",
            Detail::Hours | Detail::Everything => "coalesce(string_agg(hours, '|'), '')",
        };
        let sums = ["requests", "successes", "response_ms"]
            .map(|name| format!("CAST(coalesce(sum({name}), 0) AS BIGINT) AS {name}"))
            .join(", ");
        let selects = [
            "SELECT summary, 0 AS requests, 0 AS successes, 0 AS response_ms, '' AS statuses, \
             '' AS hours FROM usage_days"
                .to_owned(),
            format!(
                " UNION ALL SELECT NULL, {sums}, coalesce(string_agg(statuses, '|'), ''), {hours} \
                 FROM usage_sums"
            ),
        ];
        let mut query = sql("");
        for select in selects {
            // The list of ids lets the index skip each workspace's keys.
            query = query
                .push(&select)
                .push(" WHERE day = ? AND key_id = ? AND workspace_id IN ")
                .bind(day)
                .bind(WHOLE_WORKSPACE)
                .push("(SELECT w.id FROM workspaces w WHERE TRUE");
            query = filter.narrow(query).push(")");
        }
        let mut sum = Summary::default();
        for part in self.fetch_all(query, read_day_sum).await? {
            sum.merge(part);
        }
        Ok(sum)
    }

    /// The first day for which any usage is stored.
    pub async fn first_day_of_usage(&mut self) -> Result<Option<Timestamp>> {
        let query = sql(
            "SELECT min(day) AS day FROM (SELECT min(day) AS day FROM usage_totals \
             UNION ALL SELECT min(day) FROM usage_days \
             UNION ALL SELECT min(day) FROM usage_deltas) AS firsts",
        );
        self.fetch_one(query).await?.get("day")
    }

    /// It includes their subscribers' requests, and leaves out a workspace that has none.
    pub async fn requests_in_period(
        &mut self,
        workspaces: &[WorkspaceId],
        period: Period,
    ) -> Result<HashMap<WorkspaceId, PeriodRequests>> {
        let query = sql(
            "SELECT workspace_id, CAST(sum(requests) AS BIGINT) AS requests, \
             CAST(sum(CASE WHEN billing_outcome = ? THEN requests ELSE 0 END) AS BIGINT) AS denied \
             FROM billing_sums WHERE month IN ",
        )
        .bind(BillingOutcome::Denied)
        .push_list(&midnights(period.start, period.start.month_bounds().1))
        .push(" AND workspace_id IN ")
        .push_list(workspaces)
        .push(" GROUP BY workspace_id");
        let read = |row: &Row| {
            let requests = PeriodRequests {
                all: row.get("requests")?,
                rate_limited: row.get("denied")?,
            };
            Ok((row.get("workspace_id")?, requests))
        };
        Ok(self.fetch_all(query, read).await?.into_iter().collect())
    }

    /// The keys that expire after `after` and by `until`, soonest first. `after` is a time and a
    /// key's id. Revoked keys and subscribers' keys are left out.
    pub async fn keys_due_to_expire(
        &mut self,
        filter: TenantFilter<'_>,
        after: (Timestamp, &str),
        until: Timestamp,
        limit: u64,
    ) -> Result<Vec<KeyDueToExpire>> {
        let query = sql(
            "SELECT w.slug, w.name AS workspace_name, k.id, k.name, k.prefix, k.expires_at \
             FROM keys k JOIN workspaces w ON w.id = k.workspace_id \
             WHERE k.expires_at <= ? AND (k.expires_at, k.id) > (?, ?) \
             AND k.revoked_at IS NULL AND k.subscriber IS NULL",
        )
        .bind(until)
        .bind(after.0)
        .bind(after.1);
        let query = filter
            .narrow(query)
            .push(" ORDER BY k.expires_at, k.id LIMIT ?")
            .bind(limit);
        let read = |row: &Row| {
            Ok(KeyDueToExpire {
                workspace: row.get("slug")?,
                workspace_name: row.get("workspace_name")?,
                id: row.get("id")?,
                name: row.get("name")?,
                prefix: row.get("prefix")?,
                expires_at: row.get("expires_at")?,
            })
        };
        self.fetch_all(query, read).await
    }
}
