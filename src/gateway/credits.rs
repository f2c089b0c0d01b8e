//! Finds the prepaid balances that cover a request, and their allowances.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::Gateway;
use super::caller::Caller;
use super::context::{Allowed, RequestContext};
use crate::cache::Unavailable;
use crate::model::credits::{Changes, Holder, HolderKinds};
use crate::model::explain::CreditState;
use crate::model::limits::Scope;
use crate::model::meter::REQUESTS;
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::policy::credits::{Allowance, CachedBalance, HolderBalances};
use crate::policy::route::Route;
use crate::quota::{BalanceRule, Charge, QuotaResult};

/// How long a request waits for an allowance that is out of date, before it makes do with it.
const REFRESH_PATIENCE: Duration = Duration::from_millis(250);
/// How long it waits for a counter that is missing. It is inside the two seconds that Envoy waits.
const SEED_PATIENCE: Duration = Duration::from_millis(1_200);

/// Which of a request's meters are paid for by credits that the admin token gave.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Prepaid {
    pub billable_units: bool,
    pub meter: bool,
}

struct Cover {
    holder: Holder,
    balance: Arc<CachedBalance>,
    allowance: Arc<Allowance>,
    cost: u64,
    /// Its expiry or refill has come, and the database has not said what that leaves. So the
    /// allowance is worked out from the use that was last recorded, and may be too low.
    is_provisional: bool,
}

/// The balances that a request must fit. For most there is none.
#[derive(Default)]
pub(super) struct Covers(SmallVec<[Cover; 2]>);

impl Covers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add_to(&self, charge: &mut Charge) {
        charge.set_balances(self.0.iter().map(|cover| BalanceRule {
            id: cover.balance.id,
            scope: match cover.holder {
                Holder::Workspace => Scope::Workspace,
                Holder::Subscriber(_) => Scope::Subscriber,
                Holder::Key(_) => Scope::Key,
            },
            meter: cover.balance.meter.clone(),
            allowance: cover.allowance.limit,
            cost: cover.cost,
        }));
    }

    /// Fails if the result is a refusal that may be wrong.
    pub fn check_certain(&self, result: &QuotaResult<'_>) -> Result<(), Problem> {
        let is_guess = self.0.iter().any(|cover| cover.is_provisional)
            && result
                .problem()
                .is_some_and(|problem| problem.code == Code::CreditsExhausted);
        if is_guess || result.has_unseeded_balance() {
            return Err(
                Code::Unavailable.because("The credits cannot be checked. Try again shortly.")
            );
        }
        Ok(())
    }

    pub fn prepaid(&self) -> Prepaid {
        let mut prepaid = Prepaid::default();
        for cover in &self.0 {
            let flag = match &*cover.balance.meter {
                REQUESTS => &mut prepaid.billable_units,
                _ => &mut prepaid.meter,
            };
            *flag |= cover.allowance.balance.is_locked;
        }
        prepaid
    }

    pub fn states(&self, result: &QuotaResult<'_>) -> Vec<CreditState> {
        let describe = |(cover, remaining): (&Cover, u64)| CreditState {
            holder: cover.holder.clone(),
            meter: cover.balance.meter.clone(),
            remaining,
        };
        self.0
            .iter()
            .zip(result.balances_remaining())
            .map(describe)
            .collect()
    }

    /// Takes each balance's latest allowance.
    fn update(&mut self, caller: &Caller, now: Timestamp) {
        for cover in &mut self.0 {
            cover.allowance = cover.balance.allowance.load_full();
            cover.is_provisional = cover.allowance.balance.is_due(now);
            if cover.is_provisional {
                let mut balance = cover.allowance.balance.clone();
                balance.catch_up(0, &caller.tenant.billing, now, &mut Changes::default());
                cover.allowance = Arc::new(Allowance::new(balance, None));
            }
        }
    }
}

/// Whether anybody in the caller's workspace is prepaid.
pub(super) fn may_be_covered(context: &RequestContext<'_>) -> bool {
    let holders = context
        .caller
        .as_ref()
        .map(|caller| caller.tenant.credit_holders);
    holders.is_some_and(|kinds| kinds != HolderKinds::default())
}

fn holders_of(caller: &Caller) -> impl Iterator<Item = Holder> {
    let kinds = caller.tenant.credit_holders;
    let mut holders: SmallVec<[Holder; 3]> = SmallVec::new();
    if kinds.keys
        && let Some(key) = caller.key()
    {
        holders.push(Holder::Key(key.counted_as().clone()));
    }
    if kinds.subscribers
        && let Some(subscriber) = &caller.subscriber
    {
        holders.push(Holder::Subscriber(subscriber.id.clone()));
    }
    if kinds.workspace {
        holders.push(Holder::Workspace);
    }
    holders.into_iter()
}

impl Gateway {
    pub(super) async fn find_covers(
        &self,
        context: &RequestContext<'_>,
        allowed: &Allowed,
    ) -> Result<Covers, Unavailable> {
        let mut covers = Covers::default();
        let (Allowed::Authorized(authorization), Some(caller)) = (allowed, &context.caller) else {
            return Ok(covers);
        };
        for holder in holders_of(caller) {
            let id = (caller.tenant.id, holder);
            let balances = self
                .cache
                .get::<HolderBalances>(&id)
                .await?
                .ok_or(Unavailable)?;
            for balance in &balances.0 {
                let cost = match &authorization.meter {
                    _ if &*balance.meter == REQUESTS => {
                        context.route.map_or(0, Route::billable_units)
                    }
                    Some(meter) if meter.name == balance.meter => meter.reserve,
                    _ => 0,
                };
                if cost > 0 {
                    covers.0.push(Cover {
                        holder: id.1.clone(),
                        balance: balance.clone(),
                        allowance: balance.allowance.load_full(),
                        cost,
                        is_provisional: false,
                    });
                }
            }
        }

        let is_up_to_date =
            |cover: &Cover| self.credits.is_up_to_date(&cover.allowance, context.now);
        if !covers.0.iter().all(is_up_to_date) && !self.limiter.is_redis_down() {
            let patience = if self.credits.is_failing() {
                Duration::ZERO
            } else {
                REFRESH_PATIENCE
            };
            Box::pin(self.refresh_covers(context, &mut covers, patience)).await;
        }
        Ok(covers)
    }

    /// For when a balance's counter has turned out to be missing.
    pub(super) async fn seed_covers(&self, context: &RequestContext<'_>, covers: &mut Covers) {
        self.refresh_covers(context, covers, SEED_PATIENCE).await;
    }

    async fn refresh_covers(
        &self,
        context: &RequestContext<'_>,
        covers: &mut Covers,
        patience: Duration,
    ) {
        let balances = covers.0.iter().map(|cover| &cover.balance);
        self.credits.refresh(balances, patience).await;
        if let Some(caller) = &context.caller {
            covers.update(caller, context.now);
        }
    }
}
