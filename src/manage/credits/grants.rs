//! Adds a grant to a balance, or ends one.

use serde_json::{Value, json};

use super::{Fate, NamedHolder, find_holder, with_workspace};
use crate::manage::scope::Area;
use crate::manage::transaction::{AdminTx, field_change};
use crate::manage::{Call, Result, or_no_such};
use crate::model::change::CacheTag;
use crate::model::credits::{
    Balance, BalanceId, BalanceName, BalanceRecord, Changes, CreditGrant, GrantedCredits, Holder,
    LedgerEntryType, Movement, NewCredits,
};
use crate::model::form::{Input, Issues, NonNull};
use crate::model::meter::MeterName;
use crate::model::problem::Code;
use crate::model::tenant::Workspace;
use crate::store::{GrantKey, LockedBalance};

/// Those that are not yet spent, in one balance.
const MAX_GRANTS: usize = 1_000;
/// Keeps a counter exact in Redis, which has only doubles.
const MAX_ALLOWANCE: u64 = 1 << 51;

pub struct GrantOutcome {
    pub granted: GrantedCredits,
    /// False for a repeat.
    pub is_new: bool,
}

impl Call {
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
        let (filter, mut stored) = self
            .lock_to_change(&mut tx, &scope, named, meter.clone())
            .await?;
        let replaces_a_ration = |record: &mut BalanceRecord| {
            self.actor.is_root() && amount >= 0 && !record.balance.is_locked
        };
        if let Some(ration) = stored.take_if(replaces_a_ration) {
            self.remove_balance(&mut tx, with_workspace(ration, workspace))
                .await?;
        }
        let record = stored.unwrap_or_else(|| BalanceRecord {
            id: BalanceId::generate(),
            workspace_id: workspace.id,
            holder: filter.holder.unwrap_or(Holder::Workspace),
            meter: filter.meter.unwrap_or_else(MeterName::requests),
            balance: Balance::new(self.actor.is_root()),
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
        audited.extend(field_change("grant_id", Value::Null, &granted.id));
        audited.extend(field_change(
            "idempotency_key",
            Value::Null,
            key.idempotency_key,
        ));
        for (field, value) in request
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_null())
        {
            audited.extend(field_change(field, Value::Null, value));
        }
        tx.audit_action("credits.granted", &granted.holder.to_string(), audited);
        self.save_balance(&mut tx, locked, changes, Fate::Keep)
            .await?;
        tx.commit().await?;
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
        let has_balance = match &named.holder {
            Some(holder) => !tx.db.balances_of(workspace.id, holder).await?.is_empty(),
            None => false,
        };
        match &named.holder {
            // One that outlives its holder can still be corrected.
            _ if has_balance && form.amount.is_some_and(|amount| amount.0 < 0) => {}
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
                    issues.invalid(field, "A negative amount is taken once, and at once. To stop a refill, end its grant.");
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

    /// The grant expires now, and is not refilled again. The rest of its balance stays.
    pub async fn end_grant(&self, slug: &str, id: &str) -> Result<()> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let workspace = &scope.workspace;
        let (holder, meter) = or_no_such("grant", tx.db.balance_of_grant(workspace.id, id).await?)?;
        let key = match &holder {
            Holder::Key(id) => tx.db.key(workspace.id, id).await?,
            Holder::Workspace | Holder::Subscriber(_) => None,
        };
        let holder = Some(holder).filter(|holder| *holder != Holder::Workspace);
        let (_, stored) = self
            .lock_to_change(&mut tx, &scope, NamedHolder { holder, key }, Some(meter))
            .await?;
        let mut locked = with_workspace(or_no_such("grant", stored)?, workspace);
        let mut changes = self.gateway().credits.catch_up(&mut locked, self.now).await;

        let record = &mut locked.record;
        let before = record.balance.amount();
        if !record.balance.end_grant(id, self.now, &mut changes) {
            return Err(Code::NotFound.because("This grant is spent, or has ended already."));
        }
        let mut audited = field_change("balance", before, record.balance.amount());
        audited.extend(field_change("grant_id", id, Value::Null));
        audited.extend(field_change("meter", &record.meter, Value::Null));
        tx.audit_action("credits.ended", &record.holder.to_string(), audited);
        self.save_balance(&mut tx, locked, changes, Fate::Keep)
            .await?;
        tx.commit().await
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
