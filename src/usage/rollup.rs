//! Adds a batch to the rollups. It is pure: [`super::ingest`] reads what it needs and writes what it changed.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::dedup::DedupSet;
use crate::model::entry::{
    BillingOutcome, Bucket, DedupId, KEYS_AT_SITE, RequestCount, SITE_CREDENTIAL, UsageBatch,
    UsageContext, UsageEntry,
};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, MINUTE, Timestamp};
use crate::store::{BillId, DayId, DayRow, WHOLE_WORKSPACE};

#[derive(Default)]
pub struct RollupUpdate<'b> {
    /// A workspace that is not stored has none, and only its bill is kept.
    pub days: BTreeMap<DayId, DayRow>,
    /// The open streams, and the minutes that each has been billed.
    pub streams: BTreeMap<DedupId, u64>,
    pub bills: BTreeMap<BillId<'b>, (u64, i64)>,
    pub activity: BTreeMap<(WorkspaceId, Cow<'b, str>), [Timestamp; 2]>,
    /// The requests that have ended, for their raw rows.
    pub ended: Vec<&'b UsageEntry>,
}

fn day_id(workspace: i64, credential: &str, at: i64) -> DayId {
    DayId {
        day: Timestamp(at).floor(DAY),
        workspace: WorkspaceId(workspace),
        credential: credential.into(),
    }
}

/// The rollup of the site that a key's request was bound to. A site's own credential has one already.
fn site_rollup(context: &UsageContext) -> Option<String> {
    let is_keys = !context.site.is_empty() && !context.credential.starts_with(SITE_CREDENTIAL);
    is_keys.then(|| format!("{KEYS_AT_SITE}{}", context.site))
}

/// The rollups that a request adds to.
fn rollups(context: &UsageContext) -> impl Iterator<Item = DayId> {
    let day = |credential: &str| day_id(context.workspace_id, credential, context.at);
    [day(&context.credential), day(WHOLE_WORKSPACE)]
        .into_iter()
        .chain(site_rollup(context).as_deref().map(day))
}

/// The days that a batch adds to, some of them more than once.
pub fn days_of(batch: &UsageBatch) -> impl Iterator<Item = DayId> {
    let counts = batch.counts.iter().filter(|count| count.expected > 0);
    let counted = counts.flat_map(|count| {
        [&count.credential, WHOLE_WORKSPACE].map(|of| day_id(count.workspace_id, of, count.last_at))
    });
    batch
        .entries
        .iter()
        .flat_map(|entry| rollups(&entry.context))
        .chain(counted)
}

impl<'b> RollupUpdate<'b> {
    pub fn add(&mut self, batch: &'b UsageBatch, seen: &mut DedupSet) {
        if seen.insert(batch.dedup_id) {
            batch.counts.iter().for_each(|count| self.add_count(count));
        }
        for entry in &batch.entries {
            let billed = self.streams.remove(&entry.context.dedup_id);
            // What is neither new nor open has ended, and this is a copy or a latecomer.
            if seen.insert(entry.context.dedup_id) || billed.is_some() {
                self.add_entry(entry, billed);
            }
        }
    }

    fn add_count(&mut self, count: &'b RequestCount) {
        for credential in [&count.credential, WHOLE_WORKSPACE] {
            if let Some(day) =
                self.days
                    .get_mut(&day_id(count.workspace_id, credential, count.last_at))
            {
                day.summary.expected += count.expected;
            }
            self.add_activity(
                count.workspace_id,
                credential.into(),
                [count.first_at, count.last_at],
            );
        }
    }

    fn add_activity(&mut self, workspace: i64, credential: Cow<'b, str>, times: [i64; 2]) {
        let [first, last] = times.map(Timestamp);
        let known = self
            .activity
            .entry((WorkspaceId(workspace), credential))
            .or_insert([first, last]);
        *known = [first.min(known[0]), last.max(known[1])];
    }

    /// `billed` is set for a stream that an earlier entry has counted.
    fn add_entry(&mut self, entry: &'b UsageEntry, billed: Option<u64>) {
        let context = &entry.context;
        if let Some(site) = site_rollup(context) {
            self.add_activity(context.workspace_id, site.into(), [context.at; 2]);
        }
        for id in rollups(context) {
            let Some(DayRow {
                subscriber,
                summary,
            }) = self.days.get_mut(&id)
            else {
                continue;
            };
            if billed.is_none() {
                summary.add_request(entry);
                // A subscriber's addresses stay in its own keys' days, where erasure finds them.
                if !context.ip.is_empty()
                    && (id.credential == context.credential || context.subscriber.is_empty())
                {
                    summary.add_address(&context.ip, context.at);
                    subscriber.clone_from(&context.subscriber);
                }
            }
            if !entry.open {
                summary.add_bytes(entry);
            }
        }
        if billed.is_none() {
            self.bill(
                context,
                Timestamp(context.at),
                entry.bucket(),
                entry.outcome(),
                (1, entry.billable_units() as i64),
            );
        }
        // An open stream's length is read off a clock, and its last entry has the true one, which may be shorter.
        let billed = billed.unwrap_or(0);
        let minutes = if entry.open {
            entry.minutes().max(billed)
        } else {
            entry.minutes()
        };
        self.bill_minutes(
            context,
            billed.min(minutes)..billed.max(minutes),
            if minutes < billed { -1 } else { 1 },
        );
        if entry.open {
            self.streams.insert(context.dedup_id, minutes);
        } else {
            self.ended.push(entry);
        }
    }

    /// Each minute belongs to the month in which it starts.
    fn bill_minutes(
        &mut self,
        context: &'b UsageContext,
        mut minutes: std::ops::Range<u64>,
        sign: i64,
    ) {
        while !minutes.is_empty() {
            let start = Timestamp(context.at).plus(minutes.start as i64 * MINUTE);
            let in_month = ((start.month().1.0 - start.0).max(1) as u64)
                .div_ceil(MINUTE as u64)
                .min(minutes.end - minutes.start);
            self.bill(
                context,
                start,
                Bucket::LiveMinutes,
                BillingOutcome::Accepted,
                (0, sign * in_month as i64),
            );
            minutes.start += in_month;
        }
    }

    fn bill(
        &mut self,
        context: &'b UsageContext,
        at: Timestamp,
        bucket: Bucket,
        outcome: BillingOutcome,
        (requests, units): (u64, i64),
    ) {
        let workspace = (WorkspaceId(context.workspace_id), &*context.workspace);
        let bill = self
            .bills
            .entry(BillId {
                month: at.month().0,
                workspace,
                subscriber: &context.subscriber,
                bucket,
                outcome,
            })
            .or_default();
        *bill = (bill.0 + requests, bill.1.saturating_add(units));
    }
}

/// Folds a batch into empty rollups, and encodes them.
#[cfg(any(test, feature = "fuzz"))]
pub fn fold_alone(batch: &UsageBatch) {
    let mut fold = RollupUpdate {
        days: days_of(batch).map(|id| (id, DayRow::default())).collect(),
        ..RollupUpdate::default()
    };
    fold.add(batch, &mut DedupSet::default());
    fold.days
        .values()
        .for_each(|day| drop(prost::Message::encode_to_vec(&day.summary)));
}
