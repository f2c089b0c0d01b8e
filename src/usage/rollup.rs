//! Works out what a batch adds to the rollups. It does no I/O: [`super::ingest`] loads what it
//! needs and writes what it changed.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::dedup::DedupSet;
use crate::model::billing_day::BillingSchedule;
use crate::model::entry::{
    BillingOutcome, Bucket, DedupId, KEYS_AT_SITE, RequestCount, UsageBatch, UsageContext,
    UsageEntry,
};
use crate::model::meter::{MAX_QUANTITY, MeterUse, REQUESTS};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, MINUTE, Timestamp};
use crate::store::{
    ActivitySpan, BillDelta, BillId, DayDelta, DayId, DayRow, MeterDayId, WHOLE_WORKSPACE,
};

/// Whose day a rollup is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject<'b> {
    Credential(&'b str),
    Workspace,
    /// The keys' requests that were bound to this site. Its own credential has a rollup already.
    KeysAtSite(&'b str),
}

impl<'b> Subject<'b> {
    /// Those that an entry adds to.
    fn all_of(context: &'b UsageContext) -> impl Iterator<Item = Self> {
        let is_key_at_site = context.key_id().is_some() && !context.site.is_empty();
        [Self::Credential(&context.credential), Self::Workspace]
            .into_iter()
            .chain(is_key_at_site.then_some(Self::KeysAtSite(&context.site)))
    }

    fn stored_name(self) -> String {
        match self {
            Self::Credential(credential) => credential.into(),
            Self::Workspace => WHOLE_WORKSPACE.into(),
            Self::KeysAtSite(site) => format!("{KEYS_AT_SITE}{site}"),
        }
    }
}

/// One batch's changes.
#[derive(Default)]
pub struct RollupUpdate<'b> {
    /// A workspace that has none is billed by calendar month.
    schedules: HashMap<WorkspaceId, BillingSchedule>,
    /// By workspace, subject and day.
    days: foldhash::HashMap<(i64, Subject<'b>, Timestamp), DayDelta>,
    /// The open streams, and the minutes that each has been billed.
    pub streams: BTreeMap<DedupId, u64>,
    pub bills: BTreeMap<BillId<'b>, BillDelta>,
    pub meters: BTreeMap<MeterDayId<'b>, MeterUse>,
    /// Those that are not in their credentials' days.
    pub deferred_counts: Vec<&'b RequestCount>,
    /// The requests that have ended, for their raw rows and the export.
    pub ended: Vec<&'b UsageEntry>,
}

impl<'b> RollupUpdate<'b> {
    pub fn new(
        open_streams: BTreeMap<DedupId, u64>,
        schedules: HashMap<WorkspaceId, BillingSchedule>,
    ) -> Self {
        Self {
            schedules,
            streams: open_streams,
            ..Self::default()
        }
    }

    /// Adds up those that `stored_ids` does not have yet, and puts their ids there.
    pub fn add_counts(&mut self, batch: &'b UsageBatch, stored_ids: &mut DedupSet) {
        let mut is_batch_new = None;
        for count in &batch.counts {
            let is_new = match count.dedup_id {
                Some(own_id) => stored_ids.insert(own_id),
                None => *is_batch_new.get_or_insert_with(|| stored_ids.insert(batch.dedup_id)),
            };
            if !is_new {
                continue;
            }
            self.add_count(count, Subject::Workspace);
            if batch.defers_counts {
                self.deferred_counts.push(count);
            } else {
                self.add_count(count, Subject::Credential(&count.credential));
            }
        }
    }

    /// As [`Self::add_counts`].
    pub fn add_entries(&mut self, entries: &'b [UsageEntry], stored_ids: &mut DedupSet) {
        for entry in entries {
            let billed_minutes = self.streams.remove(&entry.context.dedup_id);
            let is_new = stored_ids.insert(entry.context.dedup_id);
            // A request that is neither new nor an open stream has ended, so this entry is a copy
            // or came late.
            if is_new || billed_minutes.is_some() {
                self.add_entry(entry, billed_minutes);
            }
        }
    }

    /// In the order of their ids, which is that of the indexes.
    pub fn take_days(&mut self) -> Vec<DayDelta> {
        let mut days: Vec<DayDelta> = std::mem::take(&mut self.days).into_values().collect();
        days.sort_unstable_by(|one, other| one.id.cmp(&other.id));
        days
    }

    /// Also notes the use.
    fn day(&mut self, workspace: i64, subject: Subject<'b>, used: ActivitySpan) -> &mut DayRow {
        let day = used.last.floor(DAY);
        let delta = self
            .days
            .entry((workspace, subject, day))
            .or_insert_with(|| DayDelta {
                id: DayId {
                    workspace: WorkspaceId(workspace),
                    credential: subject.stored_name(),
                    day,
                },
                row: DayRow::default(),
                activity: used,
            });
        delta.activity.merge(used);
        &mut delta.row
    }

    fn add_count(&mut self, count: &RequestCount, subject: Subject<'b>) {
        let used = ActivitySpan {
            first: Timestamp(count.first_at),
            last: Timestamp(count.last_at),
        };
        let summary = &mut self.day(count.workspace_id, subject, used).summary;
        summary.expected = summary.expected.saturating_add(count.expected);
    }

    /// `billed_minutes` is set for a stream that an earlier entry has counted. A request is counted
    /// at its first entry, and its bytes at its last.
    fn add_entry(&mut self, entry: &'b UsageEntry, billed_minutes: Option<u64>) {
        let context = &entry.context;
        let at = Timestamp(context.at);
        let is_first_entry = billed_minutes.is_none();
        let used = ActivitySpan {
            first: at,
            last: at,
        };
        for subject in Subject::all_of(context) {
            let day = self.day(context.workspace_id, subject, used);
            if is_first_entry {
                day.summary.add_request(entry);
                add_address(subject, day, context);
            }
            if !entry.open {
                day.summary.add_bytes(entry);
            }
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
            self.add_to_meter(entry);
            self.ended.push(entry);
        }
    }

    fn add_to_meter(&mut self, entry: &'b UsageEntry) {
        let context = &entry.context;
        let Some((meter, metered)) = context.meter.as_ref().zip(entry.metered) else {
            return;
        };
        let quantity = metered.quantity.min(MAX_QUANTITY) as i64;
        let used = MeterUse {
            quantity,
            estimated: if metered.estimated { quantity } else { 0 },
            prepaid: if meter.prepaid { quantity } else { 0 },
        };
        for credential in [WHOLE_WORKSPACE, &context.credential] {
            let id = MeterDayId {
                workspace: WorkspaceId(context.workspace_id),
                credential,
                day: Timestamp(context.at).floor(DAY),
                meter: &meter.name,
            };
            self.meters.entry(id).or_default().add(used);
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

        if context.prepaid && delta.units != 0 {
            let id = MeterDayId {
                workspace: id.workspace,
                credential: WHOLE_WORKSPACE,
                day: at.floor(DAY),
                meter: REQUESTS,
            };
            self.meters.entry(id).or_default().add(MeterUse {
                prepaid: delta.units,
                ..MeterUse::default()
            });
        }
    }
}

/// What deferred counts add.
pub fn days_of_credentials(counts: &[RequestCount]) -> Vec<DayDelta> {
    let mut update = RollupUpdate::default();
    for count in counts {
        update.add_count(count, Subject::Credential(&count.credential));
    }
    update.take_days()
}

fn add_address(subject: Subject<'_>, day: &mut DayRow, context: &UsageContext) {
    if context.ip.is_empty() {
        return;
    }
    // A subscriber's addresses stay in its own keys' days, where erasure finds them.
    if !context.subscriber.is_empty() && !matches!(subject, Subject::Credential(_)) {
        return;
    }
    day.summary.add_address(&context.ip, context.at);
    day.subscriber.clone_from(&context.subscriber);
}

/// Adds a batch to empty rollups, and merges them.
#[cfg(any(test, feature = "fuzz"))]
pub fn roll_up_alone(batch: &UsageBatch) {
    let mut stored_ids = DedupSet::default();
    let mut update = RollupUpdate::default();
    update.add_counts(batch, &mut stored_ids);
    update.add_entries(&batch.entries, &mut stored_ids);
    let mut merged = DayRow::default();
    for day in update.take_days() {
        merged.merge(day.row);
    }
}
