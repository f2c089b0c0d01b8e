//! Reports across all the workspaces that an admin can see.

mod past_days;
mod quotas;
mod standings;

pub use self::past_days::PastDays;
use super::transaction::AdminTx;
use super::{Call, Result};
use crate::model::form::{Input, Issues};
use crate::model::overview::{ExpiryQuery, KeyDueToExpire, Overview};
use crate::model::page::{BAD_CURSOR, Page};
use crate::model::problem::Problem;
use crate::model::summary::Summary;
use crate::model::time::{DAY, HOUR, Timestamp};
use crate::model::usage::{DayUsage, HourUsage, Range};
use crate::store::Detail;

const DEFAULT_REPORT_DAYS: i64 = 30;
const DEFAULT_EXPIRY_DAYS: u64 = 14;
const REFUSAL_STATUSES: [u32; 4] = [401, 402, 403, 429];

impl Call {
    pub async fn overview(&self, Input { form, mut issues }: Input<Range>) -> Result<Overview> {
        let mut tx = self.begin_overview().await?;
        let days = form.days(DEFAULT_REPORT_DAYS, self.now, &mut issues);
        issues.finish()?;
        let is_one_day = days.first == days.last;
        let detail = if is_one_day {
            Detail::Hours
        } else {
            Detail::Sums
        };
        let first_stored = tx.db.first_day_of_usage().await?;

        let mut whole = Summary::default();
        let mut daily = Vec::new();
        for day in days.iter() {
            let mut summary = Summary::default();
            if first_stored.is_some_and(|first| first <= day) && day <= self.now {
                summary = self.visible_day(&mut tx, day, detail).await?;
            }
            daily.push(DayUsage {
                date: day.date().to_string(),
                traffic: summary.totals.into(),
            });
            whole.merge(summary);
        }
        let mut hourly = Vec::new();
        if is_one_day {
            hourly.extend((0..24).map(|hour| HourUsage {
                hour: days.first.plus(i64::from(hour) * HOUR),
                traffic: whole.hours.get(&hour).copied().unwrap_or_default().into(),
            }));
        }
        let refused = REFUSAL_STATUSES
            .iter()
            .filter_map(|status| whole.statuses.get(status));
        let statuses = whole.statuses.iter();
        Ok(Overview {
            traffic: whole.totals.into(),
            refused_count: refused.sum(),
            daily,
            hourly,
            status_codes: statuses
                .map(|(status, count)| (status.to_string(), *count))
                .collect(),
        })
    }

    async fn visible_day(
        &self,
        tx: &mut AdminTx<'_>,
        day: Timestamp,
        detail: Detail,
    ) -> Result<Summary> {
        let visible = self.actor.tenant_filter();
        if !self.actor.is_root() || !matches!(detail, Detail::Sums) {
            return Ok(tx.db.day_of_workspaces(visible, day, detail).await?);
        }
        if let Some(summary) = self.past_days().get(day) {
            return Ok(summary);
        }
        let summary = tx.db.day_of_workspaces(visible, day, detail).await?;
        self.past_days().remember(day, &summary, self.now);
        Ok(summary)
    }

    pub async fn keys_due_to_expire(
        &self,
        query: Input<ExpiryQuery>,
    ) -> Result<Page<KeyDueToExpire>> {
        let mut tx = self.begin_overview().await?;
        let ExpiryQuery { within_days, page } = query.into_result()?;
        let days = within_days.map_or(DEFAULT_EXPIRY_DAYS, |days| days.0);
        let until = self.now.plus(days as i64 * DAY);
        let after = match page.after() {
            Some(cursor) => parse_expiry_cursor(cursor).ok_or_else(bad_cursor)?,
            None => (self.now, ""),
        };
        let visible = self.actor.tenant_filter();
        let keys = tx
            .db
            .keys_due_to_expire(visible, after, until, page.fetch_limit())
            .await?;
        Ok(page.paginate(keys, |key| format!("{}:{}", key.expires_at.0, key.id)))
    }

    /// Every query in it must keep to `Actor::tenant_filter`.
    async fn begin_overview(&self) -> Result<AdminTx<'_>> {
        self.check_admin_throughout()?;
        self.begin_unchecked_read().await
    }
}

fn parse_expiry_cursor(cursor: &str) -> Option<(Timestamp, &str)> {
    let (millis, id) = cursor.split_once(':')?;
    Some((Timestamp(millis.parse().ok()?), id))
}

fn bad_cursor() -> Problem {
    Issues::single_field_problem("cursor", BAD_CURSOR)
}
