//! Compares the script with the in-process counters where the model does not go: in batches, over
//! months, in shadow mode, and when the clock is set back.

use std::borrow::Cow;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::backends::RedisServer;
use super::{at, bucket, charge, fixed, length, named, rule, window};
use crate::model::billing_day::BillingSchedule;
use crate::model::limits::{Scope, Window};
use crate::model::time::{DAY, HOUR, MINUTE, SECOND, Timestamp};
use crate::quota::QuotaResult;
use crate::quota::charge::{Action, Charge};
use crate::quota::local::LocalCounters;
use crate::quota::rule::{Measure, Period};

#[test]
fn the_script_agrees_with_the_counters_in_process() {
    compare_script_and_counters(RedisServer::start(), 0.0);
}

#[test]
fn the_script_agrees_with_the_counters_in_process_when_the_clock_is_set_back() {
    compare_script_and_counters(RedisServer::that_expires_nothing(), 0.06);
}

fn random_charge(random: &mut StdRng, now: Timestamp) -> Charge {
    let key = random.random_range(1..3);
    let sliding = random.random_bool(0.5);
    let period = Period {
        window: Window::MONTH,
        turns: BillingSchedule::starting_on(30).turns_around(now),
    };
    let billing_month = Measure::Window {
        period,
        sliding: false,
    };
    let mut rules = vec![
        rule(key, window(Window::SECOND, sliding), 4),
        rule(key, window(Window::MINUTE, sliding), 12),
        rule(key, window(Window::HOUR, sliding), 25),
        rule(key, window(Window::DAY, sliding), 40),
        rule(key, fixed(Window::MONTH), 300),
        rule(key, window(length("15m"), sliding), 25),
        rule(key, bucket(30, Window::HOUR), 20),
        rule(8, billing_month, 700),
        named(Scope::Ip, rule(key, window(Window::WEEK, sliding), 150)),
        named(Scope::Org, rule(7, bucket(900, Window::MONTH), 80)),
        named(Scope::Global, rule(6, fixed(Window::MONTH), 700)),
        named(Scope::Ip, rule(key, Measure::Slots, 12)),
    ];
    rules.retain(|_| random.random_bool(0.7));
    rules.push(rule(9, window(Window::HOUR, sliding), 30));
    let cost = random.random_range(0..4);
    for rule in &mut rules {
        if rule.measure != Measure::Slots {
            rule.cost = cost;
        }
        if random.random_bool(0.1) {
            rule.enforced_limit = None;
        }
    }
    Charge {
        holder: random.random(),
        ..charge(&rules)
    }
}

fn compare_script_and_counters(mut redis: RedisServer, share_of_steps_back: f64) {
    let local = LocalCounters::default();
    let mut random = StdRng::seed_from_u64(7);
    let mut now = at("2027-12-31T23:58:00Z");
    // How many charges were refused, and how many admitted.
    let mut outcomes = [0, 0];
    for _ in 0..1_500 {
        let longest =
            [300, 300, 300, 300, 20 * SECOND, 900 * SECOND, 2 * DAY][random.random_range(0..7)];
        now = now.plus(random.random_range(0..longest));
        if random.random_bool(share_of_steps_back) {
            let furthest =
                [2 * SECOND, 10 * MINUTE, 3 * HOUR, 3 * DAY, 70 * DAY][random.random_range(0..5)];
            now = now.plus(-random.random_range(0..furthest));
        }
        let batch = [(); 3].map(|()| (Action::Spend, random_charge(&mut random, now)));
        for ((action, charge), remote) in batch.iter().zip(redis.apply_batch(&batch, now)) {
            let own = local.apply(*action, charge, now);
            outcomes[usize::from(own.admitted)] += 1;
            let [own, remote] = [own, remote].map(|readings| {
                let result = QuotaResult::of_spend(Cow::Borrowed(charge), readings);
                (result.problem(), result.windows())
            });
            assert_eq!(remote, own, "at {now}");
        }
    }
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}
