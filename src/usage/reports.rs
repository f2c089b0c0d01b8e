//! Reports. They read one row for each day, so their cost does not grow with the number of requests.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use crate::model::names::WorkspaceId;
use crate::model::summary::{Summary, Totals};
use crate::model::time::{DAY, HOUR, Timestamp};
use crate::model::usage::{
    AddressUsage, DailyItem, DayUsage, Days, EndpointUsage, HourUsage, Statistics, Traffic, Usage,
};
use crate::store::{Result, Tx};

const TOP_ADDRESSES: usize = 20;

/// A day has one summary for each credential in the report.
type Summaries = BTreeMap<Timestamp, Vec<Summary>>;

async fn load(
    tx: &mut Tx,
    workspace: WorkspaceId,
    credentials: &[&str],
    days: Days,
) -> Result<Summaries> {
    let mut summaries = Summaries::new();
    for (id, day) in tx.days_of(workspace, credentials, days).await? {
        summaries.entry(id.day).or_default().push(day.summary);
    }
    Ok(summaries)
}

/// One report of these credentials together.
pub async fn usage(
    tx: &mut Tx,
    workspace: WorkspaceId,
    credentials: &[&str],
    days: Days,
    now: Timestamp,
) -> Result<Usage> {
    let month = Days::ending(now, 30);
    let mut summaries = load(tx, workspace, credentials, days).await?;
    if month.first < days.first || month.last > days.last {
        summaries.extend(load(tx, workspace, credentials, month).await?);
    }
    let within = |days: Days| {
        summaries
            .range(days.first..=days.last)
            .flat_map(|(_, summaries)| summaries)
    };
    let requests = |days: Days| within(days).map(|summary| summary.totals.requests).sum();
    let hourly = hourly(&summaries, now);
    let mut whole = Summary::default();
    for summary in within(days) {
        whole.totals += summary.totals;
        summary
            .statuses
            .iter()
            .for_each(|(status, count)| *whole.statuses.entry(*status).or_default() += count);
        summary.endpoints.iter().for_each(|(name, totals)| {
            *whole.endpoints.entry(name.clone()).or_default() += *totals
        });
    }
    let mut endpoints: Vec<_> = whole
        .endpoints
        .into_iter()
        .map(|(endpoint, totals)| EndpointUsage {
            endpoint,
            traffic: totals.into(),
        })
        .collect();
    endpoints.sort_by_key(|usage| Reverse(usage.traffic.requests));

    let traffic = Traffic::from(whole.totals);
    let mut uses = Vec::new();
    for credential in credentials {
        uses.extend(
            tx.activity(workspace, credential)
                .await?
                .into_iter()
                .flatten(),
        );
    }
    let day = |day: Timestamp| DayUsage {
        date: day.date().to_string(),
        traffic: within(Days::ending(day, 1))
            .map(|summary| summary.totals)
            .sum::<Totals>()
            .into(),
    };
    Ok(Usage {
        statistics: Statistics {
            total_requests: traffic.requests,
            last_24h: hourly.iter().map(|hour| hour.traffic.requests).sum(),
            last_7d: requests(Days::ending(now, 7)),
            last_30d: requests(month),
            avg_response_ms: traffic.avg_response_ms,
            success_count: traffic.success_count,
            failure_count: traffic.failure_count,
            first_used_at: uses.iter().min().copied(),
            last_used_at: uses.iter().max().copied(),
        },
        endpoints,
        hourly,
        daily: days.iter().map(day).collect(),
        status_codes: whole
            .statuses
            .into_iter()
            .map(|(status, count)| (status.to_string(), count))
            .collect(),
        top_ips: top_addresses(within(days)),
    })
}

fn hourly(summaries: &Summaries, now: Timestamp) -> Vec<HourUsage> {
    let bucket = |hour: Timestamp| {
        let that_day = summaries.get(&hour.floor(DAY)).into_iter().flatten();
        let totals: Totals = that_day
            .filter_map(|day| day.hours.get(&((hour.0 % DAY / HOUR) as u32)))
            .copied()
            .sum();
        HourUsage {
            hour,
            traffic: totals.into(),
        }
    };
    (-23..=0)
        .map(|back| bucket(now.floor(HOUR).plus(back * HOUR)))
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
    let mut requests: HashMap<String, u64> = HashMap::new();
    for (id, day) in tx
        .days_of(workspace, credentials, Days::ending(now, 2))
        .await?
    {
        *requests.entry(id.credential).or_default() += day.summary.requests_since(id.day, start);
    }
    Ok(requests)
}

fn top_addresses<'a>(summaries: impl Iterator<Item = &'a Summary>) -> Vec<AddressUsage> {
    let mut merged: BTreeMap<&str, (u64, i64)> = BTreeMap::new();
    for address in summaries.flat_map(|summary| &summary.addresses) {
        let known = merged.entry(&address.ip).or_default();
        *known = (known.0 + address.count, known.1.max(address.last_seen));
    }
    let mut top: Vec<_> = merged.into_iter().collect();
    top.sort_by_key(|(_, figures)| Reverse(*figures));
    top.into_iter()
        .take(TOP_ADDRESSES)
        .map(|(ip, (count, last))| AddressUsage {
            ip: ip.into(),
            count,
            last_seen: Timestamp(last),
        })
        .collect()
}

pub async fn daily(
    tx: &mut Tx,
    workspace: WorkspaceId,
    credential: &str,
    days: Days,
) -> Result<Vec<DailyItem>> {
    let mut summaries = load(tx, workspace, &[credential], days).await?;
    let item = |day: Timestamp| {
        let Summary {
            totals,
            expected,
            writes,
            read_bytes,
            write_bytes,
            read_request_bytes,
            ..
        } = summaries
            .get_mut(&day)
            .and_then(Vec::pop)
            .unwrap_or_default();
        let (date, unreported) = (
            day.date().to_string(),
            expected.saturating_sub(totals.requests),
        );
        DailyItem {
            date,
            read_count: totals.requests - writes,
            write_count: writes,
            read_bytes,
            write_bytes,
            unreported,
            read_request_bytes,
        }
    };
    Ok(days.iter().map(item).collect())
}
