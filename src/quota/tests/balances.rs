//! The counters of prepaid balances, in this process and in Redis.

use super::at;
use super::backends::{Counters, RedisServer};
use crate::model::credits::BalanceId;
use crate::model::limits::Scope;
use crate::model::names::WorkspaceId;
use crate::model::time::{HOUR, Timestamp};
use crate::quota::charge::{Action, Charge};
use crate::quota::{BalanceCount, BalanceRule};

const ID: BalanceId = BalanceId(-7);

/// A request to a balance whose allowance is 100.
fn request(meter: &str, cost: u64) -> Charge {
    let mut charge = super::charge(&[]);
    charge.set_balances(std::iter::once(BalanceRule {
        id: ID,
        scope: Scope::Key,
        meter: meter.parse().unwrap(),
        allowance: 100,
        cost,
    }));
    charge
}

/// Returns what is used and what is held.
fn seed(counters: &mut Counters, recorded_use: u64, now: Timestamp) -> (u64, u64) {
    let charge = Charge::for_seeding(WorkspaceId(1), ID, recorded_use);
    let count = BalanceCount::new(counters.apply(Action::Seed, &charge, now).counters[0]);
    (count.used, count.held)
}

fn settle(counters: &mut Counters, hold: u64, quantity: u64, spent_at: Timestamp, now: Timestamp) {
    counters.apply(
        Action::Settle { spent_at, quantity },
        &request("tokens", hold),
        now,
    );
}

#[test]
fn a_balance_admits_nothing_until_it_is_seeded_and_then_what_is_left() {
    for mut counters in Counters::of_both_kinds() {
        let now = at("2027-01-01T10:00:00Z");
        assert!(
            counters
                .spend(&request("requests", 1), now)
                .has_unseeded_balance()
        );
        assert_eq!(seed(&mut counters, 75, now), (75, 0));
        assert_eq!(counters.admitted(&request("requests", 10), now, 9), 2);
        // A meter holds the 5 that are left.
        assert_eq!(counters.admitted(&request("tokens", 10), now, 9), 1);
        assert_eq!(seed(&mut counters, 0, now), (75, 25));
    }
}

#[test]
fn each_balance_in_a_batch_is_held_to_its_own_allowance() {
    let now = at("2027-01-01T10:00:00Z");
    let mut batch = Vec::new();
    for (id, allowance) in [(1, 9), (2, 10), (3, 0), (4, 1 << 50)] {
        let id = BalanceId(id);
        let mut charge = super::charge(&[]);
        charge.set_balances(std::iter::once(BalanceRule {
            id,
            scope: Scope::Key,
            meter: "requests".parse().unwrap(),
            allowance,
            cost: 10,
        }));
        batch.push((Action::Seed, Charge::for_seeding(WorkspaceId(1), id, 0)));
        batch.push((Action::Spend, charge));
    }
    let replies = RedisServer::start().apply_batch(&batch, now);
    let spends = replies.iter().skip(1).step_by(2);
    let admitted: Vec<bool> = spends.map(|reply| reply.admitted).collect();
    assert_eq!(admitted, [false, true, false, true]);
}

#[test]
fn what_is_settled_while_the_counter_is_lost_comes_on_top_of_the_record() {
    for mut counters in Counters::of_both_kinds() {
        let now = at("2027-01-01T10:00:00Z");
        settle(&mut counters, 10, 7, now, now);
        assert!(
            counters
                .spend(&request("tokens", 1), now)
                .has_unseeded_balance()
        );
        assert_eq!(seed(&mut counters, 50, now), (57, 0));
        assert_eq!(seed(&mut counters, 50, now), (57, 0));
        assert_eq!(seed(&mut counters, 60, now), (60, 0));
    }
}

#[test]
fn a_hold_that_is_never_settled_becomes_use_after_the_next_hour() {
    for mut counters in Counters::of_both_kinds() {
        let spent_at = at("2027-01-01T10:59:00Z");
        seed(&mut counters, 0, spent_at);
        assert_eq!(counters.admitted(&request("tokens", 10), spent_at, 3), 3);

        let next_hour = spent_at.plus(HOUR);
        settle(&mut counters, 10, 4, spent_at, next_hour);
        assert_eq!(seed(&mut counters, 0, next_hour), (4, 20));
        let too_late = next_hour.plus(HOUR);
        assert_eq!(seed(&mut counters, 0, too_late), (24, 0));
        settle(&mut counters, 10, 4, spent_at, too_late);
        settle(&mut counters, 10, 15, spent_at, too_late);
        assert_eq!(seed(&mut counters, 0, too_late), (29, 0));
    }
}
