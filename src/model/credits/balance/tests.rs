use proptest::prelude::*;

use super::{Balance, Changes, CreditGrant, Level, Movement};
use crate::model::billing_day::BillingSchedule;
use crate::model::credits::{LedgerEntryType, Refill};
use crate::model::time::{DAY, HOUR, Timestamp};
use crate::policy::seeded_proptest_config;

struct Account {
    balance: Balance,
    ledger: Changes,
    schedule: BillingSchedule,
    now: Timestamp,
}

impl Account {
    fn new() -> Self {
        Self {
            balance: Balance::default(),
            ledger: Changes::default(),
            schedule: BillingSchedule::starting_on(15),
            now: "2027-01-01T12:00:00Z".parse().unwrap(),
        }
    }

    fn grant(&mut self, amount: u64, lifetime: Option<i64>, refill: Option<Refill>) {
        let grant = CreditGrant {
            id: String::new(),
            amount,
            remaining: amount,
            expires_at: lifetime.map(|lifetime| self.now.plus(lifetime)),
            refill,
            refills_at: refill.map(|refill| refill.next_after(self.now, &self.schedule)),
            note: None,
            created_at: self.now,
        };
        self.balance.add(grant, &mut self.ledger);
    }

    fn correct(&mut self, amount: i64) {
        let movement = Movement {
            r#type: LedgerEntryType::Correction,
            amount,
            ..self.balance.removal(self.now)
        };
        self.balance.correct(movement, &mut self.ledger);
    }

    fn spend(&mut self, quantity: u64) {
        let used = self.balance.used + quantity;
        self.balance
            .catch_up(used, &self.schedule, self.now, &mut self.ledger);
    }

    fn wait(&mut self, millis: i64) {
        self.now = self.now.plus(millis);
        self.spend(0);
    }

    fn remaining(&self) -> Vec<u64> {
        self.balance
            .grants
            .iter()
            .map(|grant| grant.remaining)
            .collect()
    }
}

#[test]
fn the_grant_that_ends_soonest_is_spent_first() {
    let mut account = Account::new();
    account.grant(100, None, None);
    account.grant(20, Some(9 * DAY), None);
    account.grant(10, Some(DAY), None);
    account.spend(15);
    assert_eq!(account.remaining(), [15, 100]);
    account.wait(9 * DAY);
    assert_eq!(account.remaining(), [100]);
}

#[test]
fn a_refill_returns_to_its_amount_and_leaves_what_was_bought() {
    let mut account = Account::new();
    account.grant(100, None, None);
    account.grant(10, None, Some(Refill::Day));
    account.spend(14);
    assert_eq!(account.remaining(), [0, 96]);
    account.wait(30 * DAY);
    assert_eq!(account.remaining(), [10, 96]);
}

#[test]
fn a_monthly_refill_comes_on_the_billing_day_until_the_grant_expires() {
    let mut account = Account::new();
    account.grant(10, Some(40 * DAY), Some(Refill::Month));
    account.spend(10);
    account.wait(13 * DAY);
    assert_eq!(account.balance.amount(), 0);
    account.wait(12 * HOUR);
    assert_eq!(account.balance.amount(), 10);
    account.wait(60 * DAY);
    assert_eq!(account.remaining(), [0_u64; 0]);
}

#[test]
fn an_overrun_is_paid_by_the_next_refills_and_grants() {
    let mut account = Account::new();
    account.grant(10, None, Some(Refill::Day));
    account.spend(45);
    assert_eq!(account.balance.amount(), -35);
    account.wait(2 * DAY);
    assert_eq!(account.balance.amount(), -15);
    account.grant(100, None, None);
    assert_eq!(account.remaining(), [0, 85]);
}

#[test]
fn a_correction_takes_what_was_bought_before_what_is_refilled() {
    let mut account = Account::new();
    account.grant(10, None, Some(Refill::Month));
    account.grant(100, Some(DAY), None);
    account.correct(-60);
    assert_eq!(account.remaining(), [40, 10]);
}

#[test]
fn each_fall_to_a_level_is_one_alert() {
    let mut account = Account::new();
    account.grant(100, None, None);
    for quantity in [89, 1, 5, 5, 3] {
        account.spend(quantity);
    }
    account.grant(50, None, None);
    account.spend(47);
    assert_eq!(
        account.ledger.alerts,
        [
            (Level::Low, 10),
            (Level::Exhausted, 0),
            (Level::Low, 0),
            (Level::Exhausted, 0)
        ]
    );
}

proptest! {
    #![proptest_config(seeded_proptest_config(200))]

    #[test]
    fn the_ledger_sums_to_the_balance_and_use_leaves_the_allowance_alone(
        steps in prop::collection::vec((0..7_u8, 0..100_u64), 1..40)
    ) {
        let mut account = Account::new();
        for (step, number) in steps {
            let allowance = account.balance.allowance();
            match step {
                0 => account.grant(number, None, None),
                1 => account.grant(number, Some((number as i64 + 1) * HOUR), None),
                2 => account.grant(number, Some(50 * HOUR), Some(Refill::Day)),
                3 => account.grant(number, None, Some(Refill::Month)),
                4 => account.correct(-(number as i64)),
                5 => account.wait(number as i64 * 3 * HOUR),
                _ => {
                    account.spend(number);
                    prop_assert_eq!(account.balance.allowance(), allowance);
                }
            }
            let sum: i64 = account.ledger.movements.iter().map(|entry| entry.amount).sum();
            prop_assert_eq!(sum, account.balance.amount());
            prop_assert!(!account.balance.is_due(account.now));
            prop_assert!(account.balance.debt == 0 || account.remaining().iter().all(|left| *left == 0));
        }
    }
}
