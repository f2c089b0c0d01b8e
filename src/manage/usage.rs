//! Usage reports, erasure, and the batches that could not be stored.

use std::collections::HashMap;

use serde_json::json;

use super::scope::Area;
use super::transaction::Mode;
use super::{Call, Result, or_not_found};
use crate::model::entry::{KEYS_AT_SITE, SITE_CREDENTIAL};
use crate::model::form::{Input, Issues};
use crate::model::key::{KeyQuery, KeyStatus};
use crate::model::page::{Page, PageQuery};
use crate::model::summary::Totals;
use crate::model::usage::{
    BillingItem, BillingQuery, DailyItem, DailyQuery, DeadLetter, Erased, Erasure, KeyTotals,
    Range, Retried, Table, Usage, WorkspaceUsage, WorkspaceUsageQuery,
};
use crate::store::{Erasing, WHOLE_WORKSPACE};
use crate::usage::reports;

impl Call {
    pub async fn key_usage(
        &self,
        slug: &str,
        id: &str,
        Input { form, mut issues }: Input<Range>,
    ) -> Result<Usage> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        if self.static_key(&scope.workspace, id).is_none() {
            or_not_found(tx.db.key(scope.workspace.id, id).await?)?;
        }
        let days = form.days(30, self.now, &mut issues);
        issues.finish()?;
        Ok(reports::usage(&mut tx.db, scope.workspace.id, &[id], days, self.now).await?)
    }

    /// The requests that were bound to a site, whether they came with its id or with one of the workspace's keys.
    pub async fn site_usage(
        &self,
        slug: &str,
        id: &str,
        Input { form, mut issues }: Input<Range>,
    ) -> Result<Usage> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        or_not_found(tx.db.site(scope.workspace.id, id).await?)?;
        let days = form.days(30, self.now, &mut issues);
        issues.finish()?;
        let [by_id, by_key] = [SITE_CREDENTIAL, KEYS_AT_SITE].map(|prefix| format!("{prefix}{id}"));
        Ok(reports::usage(
            &mut tx.db,
            scope.workspace.id,
            &[&by_id, &by_key],
            days,
            self.now,
        )
        .await?)
    }

    pub async fn workspace_usage(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<WorkspaceUsageQuery>,
    ) -> Result<WorkspaceUsage> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let (workspace, days) = (scope.workspace, form.range.days(30, self.now, &mut issues));
        issues.finish()?;
        let page = tx
            .db
            .keys(
                workspace.id,
                &KeyQuery {
                    page: form.page(),
                    ..KeyQuery::default()
                },
                self.now,
            )
            .await?;
        let unused = |id, name: &str, prefix: &str, status, last_used_at| KeyTotals {
            id,
            name: name.into(),
            prefix: prefix.into(),
            status,
            total_requests: 0,
            last_24h: 0,
            traffic: Totals::default().into(),
            last_used_at,
        };
        let mut keys: Vec<_> = page
            .items
            .iter()
            .map(|key| {
                unused(
                    key.id.clone(),
                    &key.name,
                    &key.prefix,
                    key.status(self.now),
                    key.last_used_at,
                )
            })
            .collect();
        let mut fixed: Vec<_> = self
            .policy
            .static_keys
            .values()
            .filter(|key| page.next_cursor.is_none() && key.workspace == workspace.slug)
            .collect();
        fixed.sort_by_key(|key| &key.rules.id);
        for key in fixed {
            let status = if key.rules.check_active(self.now).is_ok() {
                KeyStatus::Active
            } else {
                KeyStatus::Expired
            };
            let last_used_at = tx
                .db
                .activity(workspace.id, &key.rules.id)
                .await?
                .map(|[_, last]| last);
            keys.push(unused(
                key.rules.id.clone(),
                &key.rules.id,
                "static",
                status,
                last_used_at,
            ));
        }

        let mut sums: HashMap<String, Totals> = HashMap::new();
        let ids: Vec<&str> = keys.iter().map(|key| &*key.id).collect();
        for (id, totals) in tx.db.day_totals(workspace.id, &ids, days).await? {
            *sums.entry(id).or_default() += totals;
        }
        let recent = reports::last_24h(&mut tx.db, workspace.id, &ids, self.now).await?;
        for key in &mut keys {
            key.last_24h = recent.get(&*key.id).copied().unwrap_or(0);
            key.traffic = sums.remove(&*key.id).unwrap_or_default().into();
            key.total_requests = key.traffic.requests;
        }
        let usage =
            reports::usage(&mut tx.db, workspace.id, &[WHOLE_WORKSPACE], days, self.now).await?;
        Ok(WorkspaceUsage {
            usage,
            keys,
            next_cursor: page.next_cursor,
        })
    }

    pub async fn daily_usage(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<DailyQuery>,
    ) -> Result<Table<DailyItem>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let days = form.range.days(90, self.now, &mut issues);
        issues.finish()?;
        let items = reports::daily(
            &mut tx.db,
            scope.workspace.id,
            form.key_id.as_deref().unwrap_or(WHOLE_WORKSPACE),
            days,
        )
        .await?;
        Ok(Table {
            items,
            format: form.format.unwrap_or_default(),
        })
    }

    /// For one workspace, or for all that there have been.
    pub async fn billing(
        &self,
        slug: Option<&str>,
        query: Input<BillingQuery>,
    ) -> Result<Table<BillingItem>> {
        let (mut tx, workspace) = match slug {
            Some(slug) => self
                .begin_read(slug, Area::Usage)
                .await
                .map(|(tx, scope)| (tx, Some(scope.workspace.id)))?,
            None => (self.begin_on_platform(Mode::Read).await?, None),
        };
        let query = query.valid()?;
        let items = tx
            .db
            .bills(
                query.month.map_or(self.now.month().0, |month| month.0),
                workspace,
            )
            .await?;
        Ok(Table {
            items,
            format: query.format.unwrap_or_default(),
        })
    }

    pub async fn erase_usage(&self, slug: &str, erasure: Input<Erasure>) -> Result<Erased> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let Erasure { ip, subscriber } = erasure.valid()?;
        let ip = ip.map(|ip| ip.to_string());
        let (whose, by, target) = match (&ip, &subscriber) {
            (Some(ip), None) => (Erasing::Address(ip), "ip", slug),
            (None, Some(id)) => (Erasing::Subscriber(id), "subscriber", &**id),
            _ => {
                return Err(Issues::only(
                    "ip",
                    "Give exactly one of `ip` and `subscriber`.",
                ));
            }
        };
        // Audited first, since the work takes many transactions. If it fails part-way, it can be asked for again.
        tx.audit_action(
            "usage.erased",
            target,
            [("by".into(), json!({"from": null, "to": by}))]
                .into_iter()
                .collect(),
        );
        tx.commit().await?;
        Ok(Erased {
            requests: self
                .gateway()
                .recorder
                .ingest
                .erase(scope.workspace.id, whose)
                .await?,
        })
    }

    pub async fn dead_letters(&self, page: Input<PageQuery>) -> Result<Page<DeadLetter>> {
        Ok(self
            .begin_on_platform(Mode::Read)
            .await?
            .db
            .dead_letters(&page.valid()?)
            .await?)
    }

    pub async fn retry_dead_letters(&self) -> Result<Retried> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        tx.audit_action("usage.retried", "dead-letters", serde_json::Map::new());
        tx.commit().await?;
        Ok(self
            .gateway()
            .recorder
            .ingest
            .retry_dead_letters(self.now)
            .await?)
    }
}
