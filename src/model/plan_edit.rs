//! A change to part of a plan.

use std::collections::BTreeMap;

use super::form::{Capped, Int, Issues, Nullable, form, set_if_given, set_or_clear};
use super::limits::{LimitName, Limits, LimitsEdit, NamedLimits};
use super::meter::{MAX_QUANTITY, MeterName};
use super::names::PlanName;
use super::plan::{Algorithm, Cap, PlanMode, Refund, Terms};
use super::pricing::{Currency, Decimal, Price, Prices};

type NamedLimitsEdit = Capped<BTreeMap<LimitName, Nullable<LimitsEdit>>, 256>;
type PricesEdit = Capped<BTreeMap<MeterName, Nullable<PriceEdit>>, 256>;

form! {
    /// What is left out stays as it is, down to a single window or one term of a price. Null removes
    /// a field or an entry.
    pub struct PlanEdit {
        limits: Nullable<LimitsEdit>,
        shared_limits: Nullable<LimitsEdit>,
        /// By the name of a limit in the config. Null gives one the config's figures again, and an
        /// empty object makes it unlimited.
        named_limits: Nullable<NamedLimitsEdit>,
        max_keys: Nullable<Cap>,
        max_subscribers: Nullable<Cap>,
        max_sites: Nullable<Cap>,
        /// Replaces the whole list.
        subscriber_plans: Nullable<Capped<Vec<PlanName>, 256>>,
        algorithm: Nullable<Algorithm>,
        mode: Nullable<PlanMode>,
        refund: Nullable<Capped<Vec<Refund>, 1>>,
        currency: Nullable<Currency>,
        base_price: Nullable<Decimal>,
        /// By meter.
        prices: Nullable<PricesEdit>,
    }
    immutable ["name", "warnings"]
}

form! {
    pub struct PriceEdit {
        /// How much of each period's use is free.
        included: Int<0, MAX_QUANTITY>,
        per: Int<1, MAX_QUANTITY>,
        /// For `per` units, pro rata. Needed if the meter has no price yet.
        price: Decimal,
    }
}

impl PlanEdit {
    /// The result must still be checked as a whole plan.
    pub fn apply(self, terms: &mut Terms, issues: &mut Issues) {
        let edit_limits = |limits: &mut Limits, edit: LimitsEdit| *limits = edit.applied_to(limits);
        edit_or_reset(&mut terms.limits, self.limits, edit_limits);
        edit_or_reset(&mut terms.shared_limits, self.shared_limits, edit_limits);
        edit_or_reset(
            &mut terms.named_limits,
            self.named_limits,
            edit_named_limits,
        );

        let set_cap = |cap: &mut Option<u64>, given: Cap| *cap = Some(given.0);
        edit_or_reset(&mut terms.max_keys, self.max_keys, set_cap);
        edit_or_reset(&mut terms.max_subscribers, self.max_subscribers, set_cap);
        edit_or_reset(&mut terms.max_sites, self.max_sites, set_cap);
        edit_or_reset(
            &mut terms.subscriber_plans,
            self.subscriber_plans,
            |plans, given| {
                *plans = Some(given.0);
            },
        );

        edit_or_reset(&mut terms.algorithm, self.algorithm, |old, new| *old = new);
        edit_or_reset(&mut terms.mode, self.mode, |old, new| *old = new);
        edit_or_reset(&mut terms.refund, self.refund, |old, new| *old = new.0);

        set_or_clear(&mut terms.currency, self.currency);
        set_or_clear(&mut terms.base_price, self.base_price);
        edit_or_reset(&mut terms.prices, self.prices, |prices, edits| {
            edit_prices(prices, edits, issues);
        });
    }
}

/// Null puts the field back to its default.
fn edit_or_reset<T: Default, E>(
    field: &mut T,
    given: Option<Nullable<E>>,
    edit: impl FnOnce(&mut T, E),
) {
    match given.map(Nullable::into_option) {
        Some(Some(given)) => edit(field, given),
        Some(None) => *field = T::default(),
        None => {}
    }
}

fn edit_named_limits(named: &mut NamedLimits, edits: NamedLimitsEdit) {
    for (name, edit) in edits.0 {
        let before = named.remove(&name);
        let Some(edit) = edit.into_option() else {
            continue;
        };
        if edit.is_empty() {
            named.insert(name, Limits::default());
            continue;
        }
        let had_figures = before.is_some();
        let after = edit.applied_to(&before.unwrap_or_default());
        // Removing a window that the plan never set must not lift the config's limit.
        if had_figures || !after.is_empty() {
            named.insert(name, after);
        }
    }
}

fn edit_prices(prices: &mut Prices, edits: PricesEdit, issues: &mut Issues) {
    for (meter, edit) in edits.0 {
        let before = prices.remove(&meter);
        let Some(edit) = edit.into_option() else {
            continue;
        };
        let mut price = match (before, &edit.price) {
            (Some(before), _) => before,
            (None, Some(amount)) => Price {
                included: 0,
                per: 1,
                price: amount.clone(),
            },
            (None, None) => {
                let reason = "This meter has no price yet, so give one.";
                issues.invalid(&format!("prices.{meter}.price"), reason);
                continue;
            }
        };
        set_if_given(&mut price.included, edit.included.map(|count| count.0));
        set_if_given(&mut price.per, edit.per.map(|count| count.0));
        set_if_given(&mut price.price, edit.price);
        prices.insert(meter, price);
    }
}
