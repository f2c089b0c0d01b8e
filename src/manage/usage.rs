//! Usage reports, the request log, erasure of personal data, and the batches that could not be stored.

use std::collections::HashMap;

use serde_json::{Map, Value};

use super::scope::Area;
use super::transaction::{Mode, field_change};
use super::{Call, Result, or_no_such};
use crate::model::entry::{KEYS_AT_SITE, SITE_CREDENTIAL};
use crate::model::form::{Input, Issues};
use crate::model::key::{Key, KeyQuery, KeyStatus};
use crate::model::names::WorkspaceId;
use crate::model::page::{Page, PageQuery};
use crate::model::summary::Totals;
use crate::model::tenant::Workspace;
use crate::model::time::Timestamp;
use crate::model::usage::{
    BillingItem, BillingQuery, DailyItem, DailyQuery, Days, DeadLetter, Erased, Erasure, HourUsage,
    KeyTotals, MeterItem, Range, Retried, Table, Usage, WorkspaceUsage, WorkspaceUsageQuery,
};
use crate::store::{BillPeriods, Detail, ErasureTarget, Tx, WHOLE_WORKSPACE};
use crate::usage::reports;

/// How many days a report covers unless the query says.
const DEFAULT_REPORT_DAYS: i64 = 30;
const DEFAULT_DAILY_REPORT_DAYS: i64 = 90;

impl Call {
    pub async fn key_usage(
        &self,
        slug: &str,
        id: &str,
        Input { form, mut issues }: Input<Range>,
    ) -> Result<Usage> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let workspace = &scope.workspace;
        if self.static_key(workspace, id).is_none() {
            or_no_such("key", tx.db.key(workspace.id, id).await?)?;
        }
        let days = form.days(DEFAULT_REPORT_DAYS, self.now, &mut issues);
        issues.finish()?;
        Ok(reports::usage(&mut tx.db, workspace.id, &[id], days, self.now).await?)
    }

    /// The requests that were bound to a site, whether they came with its id or with one of the
    /// workspace's keys.
    pub async fn site_usage(
        &self,
        slug: &str,
        id: &str,
        Input { form, mut issues }: Input<Range>,
    ) -> Result<Usage> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let workspace = &scope.workspace;
        or_no_such("site", tx.db.site(workspace.id, id).await?)?;
        let days = form.days(DEFAULT_REPORT_DAYS, self.now, &mut issues);
        issues.finish()?;
        let by_id = format!("{SITE_CREDENTIAL}{id}");
        let by_key = format!("{KEYS_AT_SITE}{id}");
        Ok(reports::usage(&mut tx.db, workspace.id, &[&by_id, &by_key], days, self.now).await?)
    }

    /// The workspace's usage, and the totals of one page of its keys.
    pub async fn workspace_usage(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<WorkspaceUsageQuery>,
    ) -> Result<WorkspaceUsage> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let workspace = &scope.workspace;
        let days = form.range.days(DEFAULT_REPORT_DAYS, self.now, &mut issues);
        issues.finish()?;

        let db = &mut tx.db;
        let query = KeyQuery {
            page: form.page(),
            ..KeyQuery::default()
        };
        let page = db.keys(workspace.id, &query, self.now).await?;
        let mut keys: Vec<_> = page
            .items
            .iter()
            .map(|key| self.empty_totals(key))
            .collect();
        // Static keys come at the end of the last page.
        if page.next_cursor.is_none() {
            keys.extend(self.empty_static_totals(db, workspace).await?);
        }
        self.fill_totals(db, workspace.id, days, &mut keys).await?;
        Ok(WorkspaceUsage {
            usage: reports::usage(db, workspace.id, &[WHOLE_WORKSPACE], days, self.now).await?,
            keys,
            next_cursor: page.next_cursor,
        })
    }

    fn empty_totals(&self, key: &Key) -> KeyTotals {
        KeyTotals {
            id: key.id.clone(),
            name: key.name.to_string(),
            prefix: key.prefix.clone(),
            status: key.status(self.now),
            total_requests: 0,
            last_24h: 0,
            traffic: Totals::default().into(),
            last_used_at: key.last_used_at,
        }
    }

    /// A row for each of the workspace's static keys, in the order of their ids.
    async fn empty_static_totals(
        &self,
        db: &mut Tx,
        workspace: &Workspace,
    ) -> Result<Vec<KeyTotals>> {
        let mut keys: Vec<_> = self.static_keys(workspace).map(|key| &key.rules).collect();
        keys.sort_by_key(|key| &key.id);
        let mut rows = Vec::new();
        for key in keys {
            let status = match key.check_not_revoked_or_expired(self.now) {
                Ok(()) => KeyStatus::Active,
                Err(_) => KeyStatus::Expired,
            };
            let activity = db.activity(workspace.id, &[&key.id]).await?;
            rows.push(KeyTotals {
                id: key.id.clone(),
                name: key.id.to_string(),
                prefix: "static".into(),
                status,
                total_requests: 0,
                last_24h: 0,
                traffic: Totals::default().into(),
                last_used_at: activity.map(|span| span.last),
            });
        }
        Ok(rows)
    }

    async fn fill_totals(
        &self,
        db: &mut Tx,
        workspace: WorkspaceId,
        days: Days,
        keys: &mut [KeyTotals],
    ) -> Result<()> {
        let ids: Vec<&str> = keys.iter().map(|key| &*key.id).collect();
        let mut sums: HashMap<String, Totals> = HashMap::new();
        for (id, day) in db.days_of(workspace, &ids, days, Detail::Sums).await? {
            *sums.entry(id.credential).or_default() += day.summary.totals;
        }
        let last_24h = reports::last_24h(db, workspace, &ids, self.now).await?;
        for key in keys {
            key.last_24h = last_24h.get(&*key.id).copied().unwrap_or(0);
            key.traffic = sums.remove(&*key.id).unwrap_or_default().into();
            key.total_requests = key.traffic.requests;
        }
        Ok(())
    }

    pub async fn daily_usage(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<DailyQuery>,
    ) -> Result<Table<DailyItem>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let range = &form.range;
        let days = range.days(DEFAULT_DAILY_REPORT_DAYS, self.now, &mut issues);
        issues.finish()?;
        let credential = form.key_id.as_deref().unwrap_or(WHOLE_WORKSPACE);
        Ok(Table {
            items: reports::daily(&mut tx.db, scope.workspace.id, credential, days).await?,
            format: form.format.unwrap_or_default(),
        })
    }

    /// Each hour of one day, for a key or else the workspace.
    pub async fn hourly_usage(
        &self,
        slug: &str,
        key_id: Option<&str>,
        day: Timestamp,
    ) -> Result<Vec<HourUsage>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let credential = key_id.unwrap_or(WHOLE_WORKSPACE);
        Ok(reports::hourly(&mut tx.db, scope.workspace.id, credential, day).await?)
    }

    pub async fn meter_usage(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<DailyQuery>,
    ) -> Result<Table<MeterItem>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let days = form.range.days(DEFAULT_REPORT_DAYS, self.now, &mut issues);
        issues.finish()?;
        let credential = form.key_id.as_deref().unwrap_or(WHOLE_WORKSPACE);
        Ok(Table {
            items: tx
                .db
                .meter_days(scope.workspace.id, credential, days)
                .await?,
            format: form.format.unwrap_or_default(),
        })
    }

    /// A month's bills: of one workspace, or without a slug of all, deleted ones included.
    pub async fn billing(
        &self,
        slug: Option<&str>,
        query: Input<BillingQuery>,
    ) -> Result<Table<BillingItem>> {
        let (mut tx, workspace) = match slug {
            Some(slug) => {
                let (tx, scope) = self.begin_read(slug, Area::Usage).await?;
                (tx, Some(scope.workspace.id))
            }
            None => (self.begin_on_platform(Mode::Read).await?, None),
        };
        let query = query.into_result()?;
        let periods = match query.month {
            Some(month) => BillPeriods::BeginningIn(month.0),
            None => BillPeriods::Around(self.now),
        };
        Ok(Table {
            items: tx.db.bills(periods, workspace).await?,
            format: query.format.unwrap_or_default(),
        })
    }

    pub async fn billing_period_start(&self, slug: &str) -> Result<Timestamp> {
        let (_, scope) = self.begin_read(slug, Area::Usage).await?;
        let (start, _) = scope.workspace.billing.period_at(self.now);
        Ok(start)
    }

    pub async fn erase_usage(&self, slug: &str, erasure: Input<Erasure>) -> Result<Erased> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let Erasure { ip, subscriber } = erasure.into_result()?;
        let ip = ip.map(|ip| ip.to_string());
        let erasing = match (&ip, &subscriber) {
            (Some(ip), None) => {
                // The address is what must be forgotten, so the entry does not name it.
                tx.audit_action("usage.erased", slug, field_change("by", Value::Null, "ip"));
                ErasureTarget::Address(ip)
            }
            (None, Some(id)) => {
                let changes = field_change("by", Value::Null, "subscriber");
                tx.audit_action("usage.erased", id, changes);
                ErasureTarget::Subscriber(id)
            }
            _ => {
                let reason = "Give exactly one of `ip` and `subscriber`.";
                return Err(Issues::single_field_problem("ip", reason));
            }
        };
        // The audit entry is committed first, since the erasure takes many transactions. If it
        // fails part-way, it can be asked for again.
        tx.commit().await?;
        let usage_store = &self.gateway().recorder.usage_store;
        let requests = usage_store
            .erase(scope.workspace.id, erasing, self.now)
            .await?;
        Ok(Erased { requests })
    }

    pub async fn dead_letters(&self, page: Input<PageQuery>) -> Result<Page<DeadLetter>> {
        let mut tx = self.begin_on_platform(Mode::Read).await?;
        Ok(tx.db.dead_letters(&page.into_result()?).await?)
    }

    pub async fn retry_dead_letters(&self) -> Result<Retried> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        tx.audit_action("usage.retried", "dead-letters", Map::new());
        tx.commit().await?;
        let usage_store = &self.gateway().recorder.usage_store;
        Ok(usage_store.retry_dead_letters(self.now).await?)
    }
}
