//! Reports. They read one row for each day, so their cost does not grow with the number of
//! requests.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use crate::model::names::WorkspaceId;
use crate::model::summary::{Summary, Totals, UNKNOWN_METHOD};
use crate::model::time::{DAY, HOUR, Timestamp};
use crate::model::usage::{
    AddressUsage, DailyItem, DayUsage, Days, EndpointUsage, HourUsage, MethodUsage, Statistics,
    Traffic, Usage,
};
use crate::store::{Detail, Result, Tx};

const TOP_ADDRESSES: usize = 20;

/// Each day has up to one summary for each credential in the report.
struct SummariesByDay(BTreeMap<Timestamp, Vec<Summary>>);

impl SummariesByDay {
    async fn load(
        tx: &mut Tx,
        workspace: WorkspaceId,
        credentials: &[&str],
        days: Days,
        detail: Detail,
    ) -> Result<Self> {
        let mut by_day: BTreeMap<Timestamp, Vec<Summary>> = BTreeMap::new();
        for (id, day) in tx.days_of(workspace, credentials, days, detail).await? {
            by_day.entry(id.day).or_default().push(day.summary);
        }
        Ok(Self(by_day))
    }

    /// Adds the days that it lacks.
    fn fill_in(&mut self, other: Self) {
        for (day, summaries) in other.0 {
            self.0.entry(day).or_insert(summaries);
        }
    }

    fn within(&self, days: Days) -> impl Iterator<Item = &Summary> {
        self.0
            .range(days.first..=days.last)
            .flat_map(|(_, summaries)| summaries)
    }

    fn totals(&self, days: Days) -> Totals {
        self.within(days).map(|summary| summary.totals).sum()
    }

    fn day_usage(&self, day: Timestamp) -> DayUsage {
        DayUsage {
            date: day.date().to_string(),
            traffic: self.totals(Days::ending(day, 1)).into(),
        }
    }

    fn hour_usage(&self, hour: Timestamp) -> HourUsage {
        let hour_of_day = (hour.0 % DAY / HOUR) as u32;
        let that_day = self.0.get(&hour.floor(DAY)).into_iter().flatten();
        let totals: Totals = that_day
            .filter_map(|summary| summary.hours.get(&hour_of_day))
            .copied()
            .sum();
        HourUsage {
            hour,
            traffic: totals.into(),
        }
    }
}

/// One report of these credentials together. Its hours and its `last_*` figures count back from
/// `now`, whatever `days` is.
pub async fn usage(
    tx: &mut Tx,
    workspace: WorkspaceId,
    credentials: &[&str],
    days: Days,
    now: Timestamp,
) -> Result<Usage> {
    let last_30_days = Days::ending(now, 30);
    let mut summaries =
        SummariesByDay::load(tx, workspace, credentials, days, Detail::Everything).await?;
    if last_30_days.first < days.first || last_30_days.last > days.last {
        let recent = SummariesByDay::load(tx, workspace, credentials, last_30_days, Detail::Hours);
        summaries.fill_in(recent.await?);
    }
    let activity = tx.activity(workspace, credentials).await?;

    let traffic = Traffic::from(summaries.totals(days));
    let hourly: Vec<HourUsage> = (-23..=0)
        .map(|offset| summaries.hour_usage(now.floor(HOUR).plus(offset * HOUR)))
        .collect();
    Ok(Usage {
        statistics: Statistics {
            total_requests: traffic.requests,
            last_24h: hourly.iter().map(|hour| hour.traffic.requests).sum(),
            last_7d: summaries.totals(Days::ending(now, 7)).requests,
            last_30d: summaries.totals(last_30_days).requests,
            avg_response_ms: traffic.avg_response_ms,
            success_count: traffic.success_count,
            failure_count: traffic.failure_count,
            first_used_at: activity.map(|span| span.first),
            last_used_at: activity.map(|span| span.last),
        },
        endpoints: merge_endpoints(summaries.within(days)),
        hourly,
        daily: days.iter().map(|day| summaries.day_usage(day)).collect(),
        status_codes: merge_statuses(summaries.within(days))
            .into_iter()
            .map(|(status, count)| (status.to_string(), count))
            .collect(),
        top_ips: top_addresses(summaries.within(days)),
    })
}

/// One credential's requests in each hour of a day.
pub async fn hourly(
    tx: &mut Tx,
    workspace: WorkspaceId,
    credential: &str,
    day: Timestamp,
) -> Result<Vec<HourUsage>> {
    let days = Days::ending(day, 1);
    let summaries = SummariesByDay::load(tx, workspace, &[credential], days, Detail::Hours).await?;
    let hours = (0..24).map(|hour| summaries.hour_usage(days.first.plus(hour * HOUR)));
    Ok(hours.collect())
}

/// The busiest first.
fn merge_endpoints<'a>(summaries: impl Iterator<Item = &'a Summary>) -> Vec<EndpointUsage> {
    let mut merged: BTreeMap<&str, BTreeMap<&str, Totals>> = BTreeMap::new();
    for (endpoint, methods) in summaries.flat_map(|summary| &summary.endpoints) {
        let sums = merged.entry(endpoint).or_default();
        for (method, totals) in methods {
            *sums.entry(method).or_default() += *totals;
        }
    }
    let mut endpoints: Vec<EndpointUsage> = merged
        .into_iter()
        .map(|(endpoint, methods)| endpoint_usage(endpoint, methods))
        .collect();
    endpoints.sort_by_key(|usage| Reverse(usage.traffic.requests));
    endpoints
}

fn endpoint_usage(endpoint: &str, mut by_method: BTreeMap<&str, Totals>) -> EndpointUsage {
    let totals: Totals = by_method.values().copied().sum();
    by_method.remove(UNKNOWN_METHOD);
    let mut methods: Vec<MethodUsage> = by_method
        .into_iter()
        .map(|(method, totals)| MethodUsage {
            method: method.into(),
            traffic: totals.into(),
        })
        .collect();
    methods.sort_by_key(|usage| Reverse(usage.traffic.requests));
    EndpointUsage {
        endpoint: endpoint.into(),
        traffic: totals.into(),
        methods,
    }
}

fn merge_statuses<'a>(summaries: impl Iterator<Item = &'a Summary>) -> BTreeMap<u32, u64> {
    let mut merged = BTreeMap::new();
    for (status, count) in summaries.flat_map(|summary| &summary.statuses) {
        *merged.entry(*status).or_default() += count;
    }
    merged
}

/// The busiest first, and of two that are as busy, the more recent.
fn top_addresses<'a>(summaries: impl Iterator<Item = &'a Summary>) -> Vec<AddressUsage> {
    #[derive(Default)]
    struct Merged {
        count: u64,
        last_seen: i64,
    }

    let mut by_ip: BTreeMap<&str, Merged> = BTreeMap::new();
    for address in summaries.flat_map(|summary| &summary.addresses) {
        let merged = by_ip.entry(&address.ip).or_default();
        merged.count += address.count;
        merged.last_seen = merged.last_seen.max(address.last_seen);
    }
    let mut top: Vec<_> = by_ip.into_iter().collect();
    top.sort_by_key(|(_, merged)| Reverse((merged.count, merged.last_seen)));
    top.into_iter()
        .take(TOP_ADDRESSES)
        .map(|(ip, merged)| AddressUsage {
            ip: ip.into(),
            count: merged.count,
            last_seen: Timestamp(merged.last_seen),
        })
        .collect()
}

/// Each credential's requests in this hour and the 23 before it.
pub async fn last_24h(
    tx: &mut Tx,
    workspace: WorkspaceId,
    credentials: &[&str],
    now: Timestamp,
) -> Result<HashMap<String, u64>> {
    let start = now.floor(HOUR).plus(-23 * HOUR);
    let days = tx
        .days_of(workspace, credentials, Days::ending(now, 2), Detail::Hours)
        .await?;
    let mut requests: HashMap<String, u64> = HashMap::new();
    for (id, day) in days {
        *requests.entry(id.credential).or_default() += day.summary.requests_since(id.day, start);
    }
    Ok(requests)
}

/// One credential's reads, writes and bytes for each day, also for a day without any.
pub async fn daily(
    tx: &mut Tx,
    workspace: WorkspaceId,
    credential: &str,
    days: Days,
) -> Result<Vec<DailyItem>> {
    let summaries = SummariesByDay::load(tx, workspace, &[credential], days, Detail::Sums).await?;
    let empty = Summary::default();
    let items = days.iter().map(|day| {
        let summary = summaries.0.get(&day).and_then(|of_day| of_day.last());
        daily_item(day, summary.unwrap_or(&empty))
    });
    Ok(items.collect())
}

fn daily_item(day: Timestamp, summary: &Summary) -> DailyItem {
    DailyItem {
        date: day.date().to_string(),
        read_count: summary.totals.requests - summary.writes,
        write_count: summary.writes,
        read_bytes: summary.read_bytes,
        write_bytes: summary.write_bytes,
        unreported: summary.expected.saturating_sub(summary.totals.requests),
        read_request_bytes: summary.read_request_bytes,
    }
}
