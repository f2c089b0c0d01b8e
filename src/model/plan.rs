//! Plans: the quotas and caps that a workspace or a subscriber is sold.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::form::{Capped, Int, NonNull, Nullable, choice, form};
use super::limits::{Limits, NamedLimits, NamedLimitsField};
use super::meter::MeterName;
use super::names::PlanName;
use super::pricing::{Currency, Decimal, Price, PriceForm, Prices, Pricing};

pub type Cap = Int<0, 1_000_000_000>;

choice! {
    /// `sliding` weighs in the previous window, so a burst across a boundary cannot double the
    /// limit.
    Algorithm { Fixed = "fixed", Sliding = "sliding", }
}
choice! {
    /// `shadow` counts and reports what it would refuse, and refuses nothing.
    PlanMode { Enforce = "enforce", Shadow = "shadow", }
}

choice! {
    /// Responses that give a request's cost back to the plan's limits.
    Refund { ServerError = "5xx", }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Terms {
    /// For each key.
    pub limits: Limits,
    /// For all of a workspace's keys together.
    pub shared_limits: Limits,
    /// Each replaces the figures of the config's limit of that name.
    #[schema(value_type = BTreeMap<String, Limits>)]
    pub named_limits: NamedLimits,
    pub max_keys: Option<u64>,
    pub max_subscribers: Option<u64>,
    pub max_sites: Option<u64>,
    /// The plans that a tenant may give its subscribers. With `null` it may give any.
    pub subscriber_plans: Option<Vec<PlanName>>,
    pub algorithm: Algorithm,
    pub mode: PlanMode,
    /// Left out if it is empty.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub refund: Vec<Refund>,
    /// Left out if the plan has none, as are the next two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub currency: Option<Currency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_price: Option<Decimal>,
    /// By meter.
    #[serde(skip_serializing_if = "Prices::is_empty")]
    #[schema(value_type = BTreeMap<String, Price>)]
    pub prices: Prices,
}

impl Terms {
    pub fn pricing(&self) -> Pricing {
        Pricing {
            currency: self.currency.clone(),
            base_price: self.base_price.clone(),
            prices: self.prices.clone(),
        }
    }

    /// Whether a subscriber's plan of this name takes this plan's place. Any other can only lower.
    pub fn lists_subscriber_plan(&self, name: &PlanName) -> bool {
        self.subscriber_plans
            .as_ref()
            .is_some_and(|names| names.contains(name))
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Plan {
    pub name: PlanName,
    #[serde(flatten)]
    pub terms: Terms,
    /// What it sets to no effect, because the config has changed. Left out if there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<String>,
}

impl Plan {
    pub fn new(name: PlanName, terms: Terms) -> Self {
        Self {
            name,
            terms,
            warnings: Vec::new(),
        }
    }
}

form! {
    /// A whole plan. An absent window or cap is unlimited.
    pub struct PlanForm {
        /// If given, the same as in the path.
        name: PlanName,
        /// For each key.
        limits: Limits,
        /// For all of a workspace's keys together.
        shared_limits: Limits,
        /// Each replaces the figures of the config's limit of that name. An empty one is unlimited.
        named_limits: Nullable<NamedLimitsField>,
        max_keys: Nullable<Cap>,
        max_subscribers: Nullable<Cap>,
        max_sites: Nullable<Cap>,
        /// The plans that a tenant may give its subscribers. These apply even where they are above
        /// `limits` and `max_keys`. Without the list it may give any, and that can only lower.
        subscriber_plans: Nullable<Capped<Vec<PlanName>, 256>>,
        algorithm: Algorithm,
        mode: PlanMode,
        /// With `5xx`, a request that the upstream fails does not count in the limits above.
        refund: Capped<Vec<Refund>, 1>,
        /// Needed with `base_price` or `prices`.
        currency: Nullable<Currency>,
        /// Charged for each period, whatever is used.
        base_price: Nullable<Decimal>,
        /// By meter. `requests` is the billable units.
        prices: Nullable<Capped<BTreeMap<MeterName, PriceForm>, 256>>,
        /// Ignored, so that a plan can be sent back as it was read.
        warnings: Vec<String>,
    }
}

impl From<PlanForm> for Terms {
    fn from(form: PlanForm) -> Self {
        // They follow from the config, and are not stored.
        drop(form.warnings);
        let prices = form
            .prices
            .non_null()
            .into_iter()
            .flat_map(|prices| prices.0);
        Self {
            limits: form.limits.unwrap_or_default(),
            shared_limits: form.shared_limits.unwrap_or_default(),
            named_limits: form
                .named_limits
                .non_null()
                .map(|named| named.0)
                .unwrap_or_default(),
            max_keys: form.max_keys.non_null().map(|cap| cap.0),
            max_subscribers: form.max_subscribers.non_null().map(|cap| cap.0),
            max_sites: form.max_sites.non_null().map(|cap| cap.0),
            subscriber_plans: form.subscriber_plans.non_null().map(|names| names.0),
            algorithm: form.algorithm.unwrap_or_default(),
            mode: form.mode.unwrap_or_default(),
            refund: form.refund.map_or_else(Vec::new, |list| list.0),
            currency: form.currency.non_null(),
            base_price: form.base_price.non_null(),
            prices: prices
                .filter_map(|(meter, price)| Some((meter, price.into_price()?)))
                .collect(),
        }
    }
}
