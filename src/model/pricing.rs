//! A plan's prices, and the statement that they make of a period's use. No amount is ever a float.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::form::{Int, form, text_type};
use super::meter::{MAX_QUANTITY, MeterName, MeterUse, REQUESTS};
use super::names::{Checked, PlanName, Slug};
use super::time::Timestamp;
use super::usage::{Period, Statement, StatementLine};

/// On each side of the point. A price times a quantity then fits 128 bits.
const MAX_DIGITS: usize = 9;

text_type! {
    /// An exact decimal, such as "0.50".
    Decimal, Some(r"^[0-9]{1,9}(\.[0-9]{1,9})?$"), |text| {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
        let is_digits = |part: &str| {
            (1..=MAX_DIGITS).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
        };
        if is_digits(whole) && is_digits(fraction) {
            return Ok(text);
        }
        Err(format!("Expected an amount such as 0.50, with up to {MAX_DIGITS} digits on each side of the point."))
    }
}

impl Decimal {
    fn billionths(&self) -> u128 {
        let (whole, fraction) = self.split_once('.').unwrap_or((self, ""));
        format!("{whole}{fraction:0<MAX_DIGITS$}")
            .parse()
            .unwrap_or(0)
    }
}

text_type! {
    /// An ISO 4217 code, such as USD.
    Currency, Some("^[A-Z]{3}$"), |text| {
        if text.len() == 3 && text.bytes().all(|byte| byte.is_ascii_uppercase()) {
            return Ok(text);
        }
        Err("Expected three capital letters, such as USD.".into())
    }
}

/// How many digits a currency has after the point, by ISO 4217.
#[derive(Clone, Copy)]
struct MinorUnit(u32);

impl MinorUnit {
    fn of(currency: Option<&str>) -> Self {
        Self(match currency.unwrap_or_default() {
            "BIF" | "CLP" | "DJF" | "GNF" | "ISK" | "JPY" | "KMF" | "KRW" | "PYG" | "RWF"
            | "UGX" | "UYI" | "VND" | "VUV" | "XAF" | "XOF" | "XPF" => 0,
            "BHD" | "IQD" | "JOD" | "KWD" | "LYD" | "OMR" | "TND" => 3,
            "CLF" | "UYW" => 4,
            _ => 2,
        })
    }

    /// What `quantity` costs at `price` for each `per`. A half is rounded up.
    fn cost(self, quantity: u64, price: &Decimal, per: u64) -> u128 {
        let exact = u128::from(quantity) * price.billionths();
        let divisor = u128::from(per.max(1)) * 10_u128.pow(MAX_DIGITS as u32 - self.0);
        (exact + divisor / 2) / divisor
    }

    fn format(self, minor_units: u128) -> String {
        let digits = self.0 as usize;
        if digits == 0 {
            return minor_units.to_string();
        }
        let one = 10_u128.pow(self.0);
        format!("{}.{:0digits$}", minor_units / one, minor_units % one)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Price {
    /// How much of each period's use is free.
    pub included: u64,
    pub per: u64,
    /// For `per` units, pro rata.
    pub price: Decimal,
}

pub type Prices = BTreeMap<MeterName, Price>;

form! {
    pub struct PriceForm {
        /// How much of each period's use is free. 0 unless given.
        included: Int<0, MAX_QUANTITY>,
        /// 1 unless given.
        per: Int<1, MAX_QUANTITY>,
        /// For `per` units, pro rata.
        price: Decimal [required],
    }
}

impl PriceForm {
    pub fn into_price(self) -> Option<Price> {
        Some(Price {
            included: self.included.map_or(0, |included| included.0),
            per: self.per.map_or(1, |per| per.0),
            price: self.price?,
        })
    }
}

/// The fields of a plan that a statement needs. It is stored as JSON.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Pricing {
    pub currency: Option<Currency>,
    pub base_price: Option<Decimal>,
    pub prices: Prices,
}

/// What a statement is made from.
pub struct PeriodUse {
    pub workspace: Slug,
    pub plan: PlanName,
    pub period: Period,
    pub created_at: Timestamp,
    pub deleted_at: Option<Timestamp>,
    pub meters: BTreeMap<MeterName, MeterUse>,
}

impl Pricing {
    pub fn statement(&self, used: PeriodUse) -> Statement {
        let unit = MinorUnit::of(self.currency.as_deref());
        let has_existed = used.created_at < used.period.end;
        let base_price = self.base_price.as_ref().filter(|_| has_existed);
        let base_cost = base_price.map_or(0, |price| unit.cost(1, price, 1));

        let named: BTreeSet<&str> = self
            .prices
            .keys()
            .chain(used.meters.keys())
            .map(|name| &**name)
            .collect();
        let meters =
            std::iter::once(REQUESTS).chain(named.into_iter().filter(|name| *name != REQUESTS));
        let mut total = base_cost;
        let mut lines = Vec::new();
        for meter in meters {
            let sums = used.meters.get(meter).copied().unwrap_or_default();
            let quantity = sums.quantity.max(0).unsigned_abs();
            let prepaid = sums.prepaid.max(0).unsigned_abs().min(quantity);
            let price = self.prices.get(meter);
            let included = price.map_or(0, |price| price.included);
            let charged = (quantity - prepaid).saturating_sub(included);
            let cost = price.map_or(0, |price| unit.cost(charged, &price.price, price.per));
            total += cost;
            lines.push(StatementLine {
                meter: MeterName::new_unchecked(meter),
                quantity,
                estimated: sums.estimated.max(0).unsigned_abs(),
                included,
                prepaid,
                per: price.map(|price| price.per),
                price: price.map(|price| price.price.clone()),
                amount: unit.format(cost),
            });
        }
        Statement {
            workspace: used.workspace,
            deleted_at: used.deleted_at,
            plan: used.plan,
            currency: self.currency.clone(),
            period: used.period,
            base_price: unit.format(base_cost),
            lines,
            total: unit.format(total),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Decimal, MinorUnit};

    #[test]
    fn an_amount_is_exact_and_rounded_once_to_its_currency() {
        let largest = "999999999.999999999";
        let cases = [
            ("USD", 1_234_567, "3.00", 1_000_000, "3.70"),
            ("USD", 1, "0.005", 1, "0.01"),
            ("USD", 1, "0.004999999", 1, "0.00"),
            ("USD", 1, "1.005", 1, "1.01"),
            ("USD", 2, "1", 3, "0.67"),
            ("JPY", 3, "0.5", 1, "2"),
            ("KWD", 1, "0.0125", 1, "0.013"),
            (
                "USD",
                9_000_000_000_000_000_000,
                largest,
                1,
                "8999999999999999991000000000.00",
            ),
        ];
        for (currency, quantity, price, per, expected) in cases {
            let unit = MinorUnit::of(Some(currency));
            let cost = unit.cost(quantity, &price.parse().unwrap(), per);
            assert_eq!(
                unit.format(cost),
                expected,
                "{quantity} at {price} per {per}"
            );
        }
    }

    #[test]
    fn a_price_is_digits_with_at_most_one_point() {
        for text in [
            "",
            ".5",
            "5.",
            "-1",
            "+1",
            "1e3",
            "1,5",
            "1.2.3",
            " 1",
            "0.0000000001",
            "1000000000",
            "٣",
        ] {
            assert!(text.parse::<Decimal>().is_err(), "{text}");
        }
    }
}
