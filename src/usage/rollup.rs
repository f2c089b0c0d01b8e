//! Works out what a batch adds to the rollups. It does no I/O: [`super::ingest`] loads what it
//! needs and writes what it changed.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::dedup::DedupSet;
use crate::model::billing_day::BillingSchedule;
use crate::model::entry::{
    BillingOutcome, Bucket, DedupId, KEYS_AT_SITE, RequestCount, SITE_CREDENTIAL, UsageBatch,
    UsageContext, UsageEntry,
};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, MINUTE, Timestamp};
use crate::store::{ActivitySpan, BillDelta, BillId, DayId, DayRow, WHOLE_WORKSPACE};

/// The rollups that one entry adds to.
struct EntryDays {
    credential: DayId,
    workspace: DayId,
    /// For a key's request that was bound to a site. A site's own credential has a rollup already.
    site: Option<DayId>,
}

impl EntryDays {
    fn new(context: &UsageContext) -> Self {
        let day = |credential: String| day_id(context.workspace_id, credential, context.at);
        let is_key = !context.credential.starts_with(SITE_CREDENTIAL);
        let site = if is_key && !context.site.is_empty() {
            Some(day(format!("{KEYS_AT_SITE}{}", context.site)))
        } else {
            None
        };
        Self {
            credential: day(context.credential.clone()),
            workspace: day(WHOLE_WORKSPACE.into()),
            site,
        }
    }

    fn iter(&self) -> impl Iterator<Item = &DayId> {
        [&self.credential, &self.workspace]
            .into_iter()
            .chain(&self.site)
    }
}

fn day_id(workspace: i64, credential: String, at: i64) -> DayId {
    DayId {
        day: Timestamp(at).floor(DAY),
        workspace: WorkspaceId(workspace),
        credential,
    }
}

/// The credentials whose rollups a count adds to.
fn count_credentials(count: &RequestCount) -> [&str; 2] {
    [&count.credential, WHOLE_WORKSPACE]
}

/// One batch's changes. Make it with [`Self::new`], load what is stored into `days` and `streams`,
/// call [`Self::apply`], and then write the public fields.
pub struct RollupUpdate<'b> {
    batch: &'b UsageBatch,
    /// One for each of the batch's entries, in their order.
    entry_days: Vec<EntryDays>,
    /// Only the days in this map are added to.
    pub days: BTreeMap<DayId, DayRow>,
    /// The open streams, and the minutes that each has been billed.
    pub streams: BTreeMap<DedupId, u64>,
    /// A workspace that has none is billed by calendar month.
    pub schedules: HashMap<WorkspaceId, BillingSchedule>,
    pub bills: BTreeMap<BillId<'b>, BillDelta>,
    pub activity: BTreeMap<(WorkspaceId, Cow<'b, str>), ActivitySpan>,
    /// The requests that have ended, for their raw rows.
    pub ended: Vec<&'b UsageEntry>,
}

impl<'b> RollupUpdate<'b> {
    /// Starts with an empty row for each day that the batch adds to.
    pub fn new(batch: &'b UsageBatch) -> Self {
        let entry_days: Vec<EntryDays> = batch
            .entries
            .iter()
            .map(|entry| EntryDays::new(&entry.context))
            .collect();
        let mut days = BTreeMap::new();
        for id in entry_days.iter().flat_map(EntryDays::iter) {
            if !days.contains_key(id) {
                days.insert(id.clone(), DayRow::default());
            }
        }
        for count in batch.counts.iter().filter(|count| count.expected > 0) {
            for credential in count_credentials(count) {
                let id = day_id(count.workspace_id, credential.into(), count.last_at);
                days.entry(id).or_default();
            }
        }
        Self {
            batch,
            entry_days,
            days,
            streams: BTreeMap::new(),
            schedules: HashMap::new(),
            bills: BTreeMap::new(),
            activity: BTreeMap::new(),
            ended: Vec::new(),
        }
    }

    /// Adds what `stored_ids` does not have yet, and puts its ids there.
    pub fn apply(&mut self, stored_ids: &mut DedupSet) {
        let batch = self.batch;
        if stored_ids.insert(batch.dedup_id) {
            for count in &batch.counts {
                self.add_count(count);
            }
        }
        let entry_days = std::mem::take(&mut self.entry_days);
        for (entry, days) in batch.entries.iter().zip(entry_days) {
            let billed_minutes = self.streams.remove(&entry.context.dedup_id);
            let is_new = stored_ids.insert(entry.context.dedup_id);
            // A request that is neither new nor an open stream has ended, so this entry is a copy
            // or came late.
            if is_new || billed_minutes.is_some() {
                self.add_entry(entry, days, billed_minutes);
            }
        }
    }

    fn add_count(&mut self, count: &'b RequestCount) {
        let span = ActivitySpan {
            first: Timestamp(count.first_at),
            last: Timestamp(count.last_at),
        };
        for credential in count_credentials(count) {
            let id = day_id(count.workspace_id, credential.into(), count.last_at);
            if let Some(day) = self.days.get_mut(&id) {
                day.summary.expected += count.expected;
            }
            self.add_activity(id.workspace, credential.into(), span);
        }
    }

    fn add_activity(
        &mut self,
        workspace: WorkspaceId,
        credential: Cow<'b, str>,
        span: ActivitySpan,
    ) {
        let known = self.activity.entry((workspace, credential)).or_insert(span);
        known.first = known.first.min(span.first);
        known.last = known.last.max(span.last);
    }

    /// `billed_minutes` is set for a stream that an earlier entry has counted. A request is counted
    /// at its first entry, and its bytes at its last.
    fn add_entry(&mut self, entry: &'b UsageEntry, days: EntryDays, billed_minutes: Option<u64>) {
        let context = &entry.context;
        let at = Timestamp(context.at);
        let is_first_entry = billed_minutes.is_none();
        for id in days.iter() {
            let Some(day) = self.days.get_mut(id) else {
                continue;
            };
            if is_first_entry {
                day.summary.add_request(entry);
                add_address(id, day, context);
            }
            if !entry.open {
                day.summary.add_bytes(entry);
            }
        }
        // Any other rollup gets its activity from the gateway's counts.
        if let Some(site) = days.site {
            let span = ActivitySpan {
                first: at,
                last: at,
            };
            self.add_activity(site.workspace, site.credential.into(), span);
        }
        if is_first_entry {
            let delta = BillDelta {
                requests: 1,
                units: entry.billable_units() as i64,
            };
            self.add_to_bill(context, at, entry.bucket(), entry.outcome(), delta);
        }

        // An open stream's length is read off a clock. Its last entry has the true length, which
        // may be shorter, and then the excess is refunded.
        let billed = billed_minutes.unwrap_or(0);
        let minutes = if entry.open {
            entry.minutes().max(billed)
        } else {
            entry.minutes()
        };
        if minutes >= billed {
            self.bill_minutes(context, billed..minutes, 1);
        } else {
            self.bill_minutes(context, minutes..billed, -1);
        }
        if entry.open {
            self.streams.insert(context.dedup_id, minutes);
        } else {
            self.ended.push(entry);
        }
    }

    /// Bills these minutes of a stream, each in the period in which it starts.
    fn bill_minutes(
        &mut self,
        context: &'b UsageContext,
        mut minutes: Range<u64>,
        units_per_minute: i64,
    ) {
        while !minutes.is_empty() {
            let start = Timestamp(context.at).plus(minutes.start as i64 * MINUTE);
            let (_, next_period) = self.period_at(context, start);
            let ms_left_in_period = (next_period.0 - start.0).max(1) as u64;
            let in_period = ms_left_in_period
                .div_ceil(MINUTE as u64)
                .min(minutes.end - minutes.start);
            let delta = BillDelta {
                requests: 0,
                units: units_per_minute * in_period as i64,
            };
            self.add_to_bill(
                context,
                start,
                Bucket::LiveMinutes,
                BillingOutcome::Accepted,
                delta,
            );
            minutes.start += in_period;
        }
    }

    fn period_at(&self, context: &UsageContext, at: Timestamp) -> (Timestamp, Timestamp) {
        match self.schedules.get(&WorkspaceId(context.workspace_id)) {
            Some(schedule) => schedule.period_at(at),
            None => at.month_bounds(),
        }
    }

    fn add_to_bill(
        &mut self,
        context: &'b UsageContext,
        at: Timestamp,
        bucket: Bucket,
        outcome: BillingOutcome,
        delta: BillDelta,
    ) {
        let period = self.period_at(context, at);
        let is_calendar_month = period == at.month_bounds();
        let id = BillId {
            period_start: period.0,
            period_end: (!is_calendar_month).then_some(period.1),
            workspace: WorkspaceId(context.workspace_id),
            workspace_slug: &context.workspace,
            subscriber: &context.subscriber,
            bucket,
            outcome,
        };
        let bill = self.bills.entry(id).or_default();
        bill.requests += delta.requests;
        bill.units = bill.units.saturating_add(delta.units);
    }
}

fn add_address(id: &DayId, day: &mut DayRow, context: &UsageContext) {
    if context.ip.is_empty() {
        return;
    }
    // A subscriber's addresses stay in its own keys' days, where erasure finds them.
    if !context.subscriber.is_empty() && id.credential != context.credential {
        return;
    }
    day.summary.add_address(&context.ip, context.at);
    day.subscriber.clone_from(&context.subscriber);
}

/// Adds a batch to empty rollups, and encodes them.
#[cfg(any(test, feature = "fuzz"))]
pub fn roll_up_alone(batch: &UsageBatch) {
    let mut update = RollupUpdate::new(batch);
    update.apply(&mut DedupSet::default());
    for day in update.days.values() {
        prost::Message::encode_to_vec(&day.summary);
    }
}
