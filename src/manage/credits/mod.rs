//! Prepaid credits. The admin token sells them. A workspace's `admin` may ration its own keys and
//! subscribers with them, which pays for nothing.

mod grants;

use serde_json::Value;

pub use self::grants::GrantOutcome;
use super::authority::forbidden;
use super::key_checker::KeyChecker;
use super::scope::{Area, WorkspaceScope};
use super::transaction::{AdminTx, field_change};
use super::{Call, Result};
use crate::model::change::CacheTag;
use crate::model::credits::{
    BalanceId, BalanceName, BalanceRecord, Changes, CreditBalance, CreditsQuery, Holder,
    LedgerEntry,
};
use crate::model::form::{Input, Int, Issues};
use crate::model::key::Key;
use crate::model::meter::{MeterName, REQUESTS};
use crate::model::names::{KeyId, SubscriberId};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;
use crate::model::tenant::Workspace;
use crate::store::{BalanceFilter, LockedBalance};

/// A holder, and the stored key if it is one.
struct NamedHolder {
    holder: Option<Holder>,
    key: Option<Key>,
}

impl Call {
    /// The meters that the config has, with `requests` first.
    pub fn meter_names(&self) -> Vec<&str> {
        self.policy.meters.names().collect()
    }

    pub async fn credits(
        &self,
        slug: &str,
        query: Input<CreditsQuery>,
    ) -> Result<Page<CreditBalance>> {
        let (mut tx, filter, page) = self.begin_credits_read(slug, query).await?;
        let stored = tx.db.balances(&filter, &page).await?;
        drop(tx);
        let ids: Vec<BalanceId> = stored.items.iter().map(|record| record.id).collect();
        let synced = self.gateway().credits.sync(&ids).await?;
        Ok(stored.map(|stored| {
            let synced = synced.iter().find(|one| one.record.id == stored.id);
            let record = synced.map_or(stored, |one| one.record.clone());
            CreditBalance {
                holder: record.holder,
                meter: record.meter,
                balance: record.balance.amount(),
                held: synced.and_then(|one| one.count).map(|count| count.held),
                locked: record.balance.is_locked,
                grants: record.balance.grants,
            }
        }))
    }

    pub async fn credit_ledger(
        &self,
        slug: &str,
        query: Input<CreditsQuery>,
    ) -> Result<Page<LedgerEntry>> {
        let (mut tx, filter, page) = self.begin_credits_read(slug, query).await?;
        let first_balances = PageQuery {
            limit: Some(Int(100)),
            cursor: None,
        };
        let balances = tx.db.balances(&filter, &first_balances).await?.items;
        drop(tx);
        // Any others trail by a second or so.
        let ids: Vec<BalanceId> = balances.iter().map(|record| record.id).collect();
        self.gateway().credits.sync(&ids).await?;
        let (mut tx, _) = self.begin_read(slug, Area::Usage).await?;
        Ok(tx.db.ledger(&filter, &page).await?)
    }

    async fn begin_credits_read(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<CreditsQuery>,
    ) -> Result<(AdminTx<'_>, BalanceFilter, PageQuery)> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let named = find_holder(
            &mut tx,
            &scope.workspace,
            form.key_id,
            form.subscriber,
            &mut issues,
        )
        .await?;
        issues.finish()?;
        let filter = BalanceFilter {
            workspace: scope.workspace.id,
            holder: named.holder,
            meter: form.meter,
        };
        Ok((tx, filter, form.page))
    }

    /// The holder is no longer prepaid for the meter. Its ledger stays.
    pub async fn remove_credits(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<BalanceName>,
    ) -> Result<()> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let workspace = &scope.workspace;
        let named = find_holder(
            &mut tx,
            workspace,
            form.key_id,
            form.subscriber,
            &mut issues,
        )
        .await?;
        issues.finish()?;
        let (filter, stored) = self
            .lock_to_change(&mut tx, &scope, named, form.meter)
            .await?;
        let Some(record) = stored else {
            let meter = filter.meter.as_deref().unwrap_or(REQUESTS);
            return Err(Code::NotFound.because(format!(
                "This holder has no balance for the meter `{meter}`."
            )));
        };
        self.remove_balance(&mut tx, with_workspace(record, workspace))
            .await?;
        tx.commit().await
    }

    async fn remove_balance(&self, tx: &mut AdminTx<'_>, mut locked: LockedBalance) -> Result<()> {
        let mut changes = self.gateway().credits.catch_up(&mut locked, self.now).await;
        let record = &locked.record;
        changes.movements.push(record.balance.removal(self.now));
        let mut audited = field_change("balance", record.balance.amount(), Value::Null);
        audited.extend(field_change("meter", &record.meter, Value::Null));
        tx.audit_action("credits.removed", &record.holder.to_string(), audited);
        self.save_balance(tx, locked, changes, Fate::Delete).await
    }

    /// Locks a balance, if there is one, unless the actor may not change it.
    async fn lock_to_change(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        named: NamedHolder,
        meter: Option<MeterName>,
    ) -> Result<(BalanceFilter, Option<BalanceRecord>)> {
        let is_workspaces_own = named.holder.is_none();
        let filter = BalanceFilter {
            workspace: scope.workspace.id,
            holder: Some(named.holder.unwrap_or(Holder::Workspace)),
            meter: Some(meter.unwrap_or_else(MeterName::requests)),
        };
        let stored = tx.db.lock_balance(&filter).await?;
        let is_locked = stored
            .as_ref()
            .is_some_and(|record| record.balance.is_locked);
        if (is_workspaces_own || is_locked) && !self.actor.is_root() {
            return Err(forbidden(
                "Only the admin token changes a workspace's own balance, or one that it has given.",
            ));
        }
        if let Some(key) = &named.key {
            KeyChecker::load(self, &mut tx.db, scope)
                .await?
                .check_not_stronger(key)?;
        }
        Ok((filter, stored))
    }

    async fn save_balance(
        &self,
        tx: &mut AdminTx<'_>,
        locked: LockedBalance,
        changes: Changes,
        fate: Fate,
    ) -> Result<()> {
        let BalanceRecord {
            id, workspace_id, ..
        } = locked.record;
        tx.invalidate([CacheTag::Credits(
            workspace_id,
            locked.record.holder.clone(),
        )]);
        let kinds_before = tx.db.holder_kinds(workspace_id).await?;
        self.gateway()
            .credits
            .save(&mut tx.db, &[(locked, changes)], self.now)
            .await?;
        if fate == Fate::Delete {
            tx.db.delete_balance(id).await?;
        }
        if tx.db.holder_kinds(workspace_id).await? != kinds_before {
            tx.invalidate([CacheTag::Workspace(workspace_id)]);
        }
        Ok(())
    }
}

#[derive(PartialEq)]
enum Fate {
    Keep,
    Delete,
}

/// A key that is not stored is taken by its id, since a balance outlives its key.
async fn find_holder(
    tx: &mut AdminTx<'_>,
    workspace: &Workspace,
    key_id: Option<KeyId>,
    subscriber: Option<SubscriberId>,
    issues: &mut Issues,
) -> Result<NamedHolder> {
    if key_id.is_some() && subscriber.is_some() {
        issues.invalid("subscriber", "Give `key_id` or `subscriber`, and not both.");
    }
    let Some(id) = key_id else {
        return Ok(NamedHolder {
            holder: subscriber.map(Holder::Subscriber),
            key: None,
        });
    };
    let key = tx.db.key(workspace.id, &id).await?;
    let counted_as = key.as_ref().map_or(id, |key| key.counted_as.clone());
    Ok(NamedHolder {
        holder: Some(Holder::Key(counted_as)),
        key,
    })
}

fn with_workspace(record: BalanceRecord, workspace: &Workspace) -> LockedBalance {
    LockedBalance {
        record,
        workspace: workspace.slug.clone(),
        schedule: workspace.billing.clone(),
    }
}
