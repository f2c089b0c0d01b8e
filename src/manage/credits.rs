//! Prepaid credits. The admin token sells them. A workspace's `admin` may ration its own keys and
//! subscribers with them, which pays for nothing.

use serde_json::{Value, json};

use super::authority::forbidden;
use super::key_checker::KeyChecker;
use super::scope::{Area, WorkspaceScope};
use super::transaction::{AdminTx, field_change};
use super::{Call, Result, or_not_found};
use crate::model::change::CacheTag;
use crate::model::credits::{
    Balance, BalanceId, BalanceName, BalanceRecord, Changes, CreditBalance, CreditGrant,
    CreditsQuery, GrantedCredits, Holder, LedgerEntry, LedgerEntryType, Movement, NewCredits,
};
use crate::model::form::{Input, Int, Issues, NonNull};
use crate::model::key::Key;
use crate::model::meter::MeterName;
use crate::model::names::{KeyId, SubscriberId};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;
use crate::model::tenant::Workspace;
use crate::store::{BalanceFilter, GrantKey, LockedBalance};

/// Those that are not yet spent, in one balance.
const MAX_GRANTS: usize = 1_000;
/// Keeps a counter exact in Redis, which has only doubles.
const MAX_ALLOWANCE: u64 = 1 << 51;

pub struct GrantOutcome {
    pub granted: GrantedCredits,
    /// False for a repeat.
    pub is_new: bool,
}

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

    /// Once this returns, every replica counts the grant. It is safe to repeat.
    pub async fn grant_credits(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<NewCredits>,
    ) -> Result<GrantOutcome> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let workspace = &scope.workspace;
        let request = describe_request(&form);
        let key = GrantKey {
            workspace: workspace.id,
            by_admin_token: self.actor.is_root(),
            idempotency_key: form.idempotency_key.as_deref().unwrap_or_default(),
        };
        // A repeat gets the first answer even if its key has gone or its expiry has passed.
        if issues.is_empty()
            && let Some((earlier, granted)) = tx.db.earlier_grant(key).await?
        {
            if earlier != request {
                return Err(Code::IdempotencyKeyReused
                    .because("A grant with other fields has had this `idempotency_key`."));
            }
            tx.invalidate([CacheTag::Credits(workspace.id, granted.holder.clone())]);
            tx.commit().await?;
            let is_new = false;
            return Ok(GrantOutcome { granted, is_new });
        }

        let BalanceName {
            meter,
            key_id,
            subscriber,
        } = &form.balance;
        let named = find_holder(
            &mut tx,
            workspace,
            key_id.clone(),
            subscriber.clone(),
            &mut issues,
        )
        .await?;
        self.check_grant(&mut tx, workspace, &form, &named, &mut issues)
            .await?;
        let amount = issues.finish_with(form.amount)?.0;
        let (filter, stored) = self
            .lock_to_change(&mut tx, &scope, named, meter.clone())
            .await?;
        let record = stored.unwrap_or_else(|| BalanceRecord {
            id: BalanceId::generate(),
            workspace_id: workspace.id,
            holder: filter.holder.unwrap_or(Holder::Workspace),
            meter: filter.meter.unwrap_or_else(MeterName::requests),
            balance: Balance::default(),
        });
        let mut locked = with_workspace(record, workspace);
        let mut changes = self.gateway().credits.catch_up(&mut locked, self.now).await;
        let before = locked.record.balance.amount();

        let granted = GrantedCredits {
            id: uuid::Uuid::now_v7().to_string(),
            holder: locked.record.holder.clone(),
            meter: locked.record.meter.clone(),
            amount,
            expires_at: form.expires_at.non_null(),
            refill: form.refill.non_null(),
            note: form.note.clone().non_null(),
            created_at: self.now,
            balance: before + amount,
        };
        self.apply_grant(&mut locked, &granted, &mut changes)?;
        tx.db.remember_grant(key, &request, &granted).await?;

        let mut audited = field_change("balance", before, granted.balance);
        for (field, value) in request
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_null())
        {
            audited.extend(field_change(field, Value::Null, value));
        }
        tx.audit_action("credits.granted", &granted.holder.to_string(), audited);
        self.save_and_commit(tx, locked, changes, Fate::Keep)
            .await?;
        let is_new = true;
        Ok(GrantOutcome { granted, is_new })
    }

    async fn check_grant(
        &self,
        tx: &mut AdminTx<'_>,
        workspace: &Workspace,
        form: &NewCredits,
        named: &NamedHolder,
        issues: &mut Issues,
    ) -> Result<()> {
        if let Some(meter) = &form.balance.meter
            && let Err(reason) = self.policy.meters.find(meter)
        {
            issues.invalid("meter", reason);
        }
        match &named.holder {
            Some(Holder::Key(id))
                if named.key.is_none() && self.static_key(workspace, id).is_none() =>
            {
                issues.invalid("key_id", "This workspace has no such key.");
            }
            Some(Holder::Subscriber(id)) if tx.db.subscriber(workspace.id, id).await?.is_none() => {
                issues.invalid("subscriber", "This workspace has no such subscriber.");
            }
            _ => {}
        }
        let expires_at = form.expires_at.non_null();
        if form.amount.is_some_and(|amount| amount.0 < 0) {
            for (field, is_given) in [
                ("expires_at", expires_at.is_some()),
                ("refill", form.refill.non_null().is_some()),
            ] {
                if is_given {
                    issues.invalid(field, "A negative amount is taken at once, and for good.");
                }
            }
        } else if expires_at.is_some_and(|time| time <= self.now) {
            issues.invalid("expires_at", "This time has passed.");
        }
        Ok(())
    }

    fn apply_grant(
        &self,
        locked: &mut LockedBalance,
        granted: &GrantedCredits,
        changes: &mut Changes,
    ) -> Result<()> {
        let balance = &mut locked.record.balance;
        balance.is_locked |= self.actor.is_root();
        match u64::try_from(granted.amount) {
            Ok(amount) => {
                let refills_at = granted
                    .refill
                    .map(|refill| refill.next_after(self.now, &locked.schedule));
                let grant = CreditGrant {
                    id: granted.id.clone(),
                    amount,
                    remaining: amount,
                    expires_at: granted.expires_at,
                    refill: granted.refill,
                    refills_at,
                    note: granted.note.clone(),
                    created_at: self.now,
                    prepaid: self.actor.is_root(),
                };
                balance.add(grant, changes);
            }
            Err(_) => {
                let movement = Movement {
                    r#type: LedgerEntryType::Correction,
                    amount: granted.amount,
                    at: self.now,
                    grant_id: Some(granted.id.clone()),
                    note: granted.note.clone(),
                };
                balance.correct(movement, changes);
            }
        }
        if balance.grants.len() > MAX_GRANTS {
            return Err(Code::GrantLimitReached.because(format!(
                "This balance has {MAX_GRANTS} grants that are not spent. Give fewer and larger ones."
            )));
        }
        if balance.allowance().max(balance.amount().unsigned_abs()) > MAX_ALLOWANCE {
            let reason = "This balance cannot count so high. Remove it, and start a new one.";
            return Err(Issues::single_field_problem("amount", reason));
        }
        Ok(())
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
        let (_, stored) = self
            .lock_to_change(&mut tx, &scope, named, form.meter)
            .await?;
        let mut locked = with_workspace(or_not_found(stored)?, workspace);
        let mut changes = self.gateway().credits.catch_up(&mut locked, self.now).await;

        let record = &locked.record;
        changes.movements.push(record.balance.removal(self.now));
        let mut audited = field_change("balance", record.balance.amount(), Value::Null);
        audited.extend(field_change("meter", &record.meter, Value::Null));
        tx.audit_action("credits.removed", &record.holder.to_string(), audited);
        self.save_and_commit(tx, locked, changes, Fate::Delete)
            .await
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

    async fn save_and_commit(
        &self,
        mut tx: AdminTx<'_>,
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
        tx.commit().await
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

/// What a repeat must have the same. It is stored, so its form must not change.
fn describe_request(form: &NewCredits) -> Value {
    json!({
        "amount": form.amount.map(|amount| amount.0),
        "meter": form.balance.meter.clone().unwrap_or_else(MeterName::requests),
        "key_id": form.balance.key_id,
        "subscriber": form.balance.subscriber,
        "expires_at": form.expires_at.non_null(),
        "refill": form.refill.non_null(),
        "note": form.note.as_non_null(),
    })
}
