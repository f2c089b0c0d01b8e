//! Single cases, each on both kinds of counters.

use super::backends::{Counters, RedisServer, header};
use super::{at, bucket, charge, fixed, length, named, rule, window};
use crate::model::billing_day::BillingSchedule;
use crate::model::limits::{Scope, Window};
use crate::model::problem::Code;
use crate::model::time::{DAY, HOUR, MINUTE, SECOND};
use crate::quota::charge::{Action, Charge, LEASE};
use crate::quota::rule::{Measure, Period, Rule};

#[test]
fn a_burst_across_a_boundary_does_not_double_a_sliding_limit() {
    for mut counters in Counters::of_both_kinds() {
        let charge = charge(&[rule(1, window(Window::MINUTE, true), 100)]);
        assert_eq!(
            counters.admitted(&charge, at("2027-01-01T10:00:59Z"), 100),
            100
        );
        assert_eq!(
            counters.admitted(&charge, at("2027-01-01T10:01:01Z"), 100),
            1
        );
    }
}

#[test]
fn a_month_spent_on_its_first_day_is_free_on_the_first_of_the_next() {
    for mut counters in Counters::of_both_kinds() {
        let charge = charge(&[rule(1, fixed(Window::MONTH), 3)]);
        assert_eq!(counters.admitted(&charge, at("2027-01-01T00:00:00Z"), 5), 3);
        counters.sweep(at("2027-01-31T23:59:59Z"));
        assert_eq!(counters.admitted(&charge, at("2027-01-31T23:59:59Z"), 5), 0);
        assert_eq!(counters.admitted(&charge, at("2027-02-01T00:00:00Z"), 5), 3);
    }
}

#[test]
fn a_new_billing_day_frees_nothing_until_the_next_turn() {
    for mut counters in Counters::of_both_kinds() {
        let mut schedule = BillingSchedule::default();
        let mut admitted_on = |schedule: &BillingSchedule, date: &str| {
            let now = at(&format!("{date}T12:00:00Z"));
            let period = Period {
                window: Window::MONTH,
                turns: schedule.turns_around(now),
            };
            let measure = Measure::Window {
                period,
                sliding: false,
            };
            counters.sweep(now);
            counters.admitted(&charge(&[rule(1, measure, 3)]), now, 5)
        };
        assert_eq!(admitted_on(&schedule, "2027-01-10"), 3);
        schedule.set_day(15, at("2027-01-10T13:00:00Z"));
        let dates = [
            "2027-01-16",
            "2027-02-01",
            "2027-02-14",
            "2027-02-15",
            "2027-03-14",
            "2027-03-15",
        ];
        assert_eq!(
            dates.map(|date| admitted_on(&schedule, date)),
            [0, 3, 0, 3, 0, 3]
        );
    }
}

#[test]
fn requests_that_race_at_a_boundary_free_nothing() {
    for mut counters in Counters::of_both_kinds() {
        let charge = charge(&[rule(1, fixed(Window::MINUTE), 2)]);
        assert_eq!(counters.admitted(&charge, at("2027-01-01T10:01:00Z"), 5), 2);
        assert_eq!(counters.admitted(&charge, at("2027-01-01T10:00:59Z"), 5), 0);
    }
}

#[test]
fn a_clock_that_is_set_back_locks_nobody_out_of_a_short_window_or_a_bucket() {
    for mut counters in Counters::of_both_kinds() {
        let charge = charge(&[
            rule(1, window(Window::SECOND, true), 3),
            rule(1, fixed(Window::MINUTE), 70),
            rule(1, bucket(60, Window::MINUTE), 5),
        ]);
        for start in [
            "2027-01-01T10:00:00Z",
            "2027-01-01T09:50:00Z",
            "2026-01-01T00:00:00Z",
        ] {
            for second in 0..170 {
                let now = at(start).plus(second * SECOND);
                assert!(counters.spend(&charge, now).is_admitted(), "at {now}");
            }
        }
    }
}

#[test]
fn a_long_window_outlasts_a_step_back_and_says_truly_when_it_ends() {
    let spent_at = at("2027-01-01T10:05:00Z");
    for mut counters in Counters::of_both_kinds() {
        for (step, wait) in [(10 * MINUTE, 65 * MINUTE), (400 * DAY, HOUR + SECOND)] {
            counters.clear();
            let charge = charge(&[rule(1, fixed(Window::HOUR), 2)]);
            assert_eq!(counters.admitted(&charge, spent_at, 5), 2);
            let now = spent_at.plus(-step);
            let result = counters.spend(&charge, now);
            assert_eq!(header(&result, "retry-after"), Some(wait / SECOND));
            assert_eq!(header(&result, "x-ratelimit-reset"), Some(wait / SECOND));
            assert_eq!(counters.admitted(&charge, now.plus(wait - SECOND), 5), 0);
            assert_eq!(counters.admitted(&charge, now.plus(wait), 5), 2);
        }
    }
}

#[test]
fn a_clock_that_is_set_far_back_and_then_right_frees_no_month() {
    for mut counters in Counters::of_both_kinds() {
        let charge = charge(&[rule(1, fixed(Window::MONTH), 2)]);
        let times = [
            "2027-01-10T00:00:00Z",
            "2001-01-01T00:00:00Z",
            "2027-01-10T00:01:00Z",
            "2027-02-01T00:00:00Z",
        ];
        assert_eq!(
            times.map(|time| counters.admitted(&charge, at(time), 5)),
            [2, 0, 0, 2]
        );
    }
}

#[test]
fn a_cost_above_the_limit_is_not_told_to_try_again() {
    for mut counters in Counters::of_both_kinds() {
        let charge = charge(&[Rule {
            cost: 5,
            ..rule(1, fixed(Window::SECOND), 3)
        }]);
        let result = counters.spend(&charge, at("2027-01-01T10:00:00Z"));
        let problem = result.problem().unwrap();
        assert_eq!(problem.code, Code::CostExceedsLimit);
        assert!(
            problem
                .reason
                .starts_with("This request costs 5, and this key's limit is 3 per second.")
        );
        assert_eq!(header(&result, "retry-after"), None);
    }
}

#[test]
fn a_bucket_refills_evenly_and_holds_no_more_than_its_burst() {
    for mut counters in Counters::of_both_kinds() {
        let charge = charge(&[rule(1, bucket(10, Window::SECOND), 50)]);
        let start = at("2027-01-01T10:00:00Z");
        let admitted = [0, 99, 100, 350, 400, HOUR]
            .map(|later| counters.admitted(&charge, start.plus(later), 60));
        assert_eq!(admitted, [50, 0, 1, 2, 1, 50]);
    }
}

#[test]
fn a_larger_burst_frees_the_difference_at_once() {
    for mut counters in Counters::of_both_kinds() {
        let now = at("2027-01-01T10:00:00Z");
        let with_burst = |burst| charge(&[rule(1, bucket(1, Window::DAY), burst)]);
        assert_eq!(
            [3, 5].map(|burst| counters.admitted(&with_burst(burst), now, 9)),
            [3, 2]
        );
    }
}

#[test]
fn a_smaller_burst_leaves_the_bucket_empty_and_not_in_debt() {
    for mut counters in Counters::of_both_kinds() {
        let now = at("2027-01-01T10:00:00Z");
        let with_burst = |burst| charge(&[rule(1, bucket(1, Window::MINUTE), burst)]);
        assert_eq!(counters.admitted(&with_burst(200), now, 200), 200);
        let lowered = with_burst(2);
        assert_eq!(
            header(&counters.spend(&lowered, now), "retry-after"),
            Some(60)
        );
        assert_eq!(counters.admitted(&lowered, now.plus(MINUTE), 5), 1);
    }
}

#[test]
fn a_bucket_in_shadow_mode_runs_up_no_debt() {
    for mut counters in Counters::of_both_kinds() {
        let enforced = rule(1, bucket(1, Window::SECOND), 3);
        let shadow = Rule {
            enforced_limit: None,
            ..enforced.clone()
        };
        let now = at("2027-01-01T10:00:00Z");
        assert_eq!(counters.admitted(&charge(&[shadow]), now, 100), 100);
        assert_eq!(
            counters.admitted(&charge(&[enforced]), now.plus(2 * SECOND), 9),
            2
        );
    }
}

fn slot_for(holder: u64, limit: u64) -> Charge {
    Charge {
        holder,
        ..charge(&[rule(1, Measure::Slots, limit)])
    }
}

/// BerriAI/litellm#28160
#[test]
fn a_leaked_slot_expires_under_steady_traffic() {
    for mut counters in Counters::of_both_kinds() {
        let start = at("2027-01-01T10:00:00Z");
        assert!(counters.spend(&slot_for(0, 2), start).is_admitted());
        for second in 1..40 {
            let now = start.plus(second * SECOND);
            let request = slot_for(second as u64, 2);
            let result = counters.spend(&request, now);
            let is_still_leaked = second * SECOND < LEASE;
            assert_eq!(result.windows()[0].used, 1 + u64::from(is_still_leaked));
            counters.apply(Action::GiveBack { spent_at: now }, &request, now);
        }
    }
}

#[test]
fn a_clock_that_is_set_back_prolongs_no_lease() {
    for mut counters in Counters::of_both_kinds() {
        let taken_at = at("2027-01-01T10:00:00Z");
        assert!(counters.spend(&slot_for(1, 1), taken_at).is_admitted());
        let now = taken_at.plus(-DAY);
        assert!(!counters.spend(&slot_for(2, 1), now).is_admitted());
        assert!(
            counters
                .spend(&slot_for(3, 1), now.plus(LEASE))
                .is_admitted()
        );
    }
}

#[test]
fn a_hold_is_settled_in_the_window_that_held_it() {
    for mut counters in Counters::of_both_kinds() {
        let tokens = |cost, is_hold| {
            charge(&[Rule {
                cost,
                is_hold,
                ..rule(1, fixed(length("10m")), 100)
            }])
        };
        let spent_at = at("2027-01-01T10:09:00Z");
        // The second takes the 40 that are left.
        assert_eq!(counters.admitted(&tokens(60, true), spent_at, 5), 2);
        counters.apply(Action::GiveBack { spent_at }, &tokens(25, false), spent_at);
        assert_eq!(counters.admitted(&tokens(5, false), spent_at, 9), 5);

        let next_window = spent_at.plus(2 * MINUTE);
        let quantity = 500;
        counters.apply(
            Action::Settle { spent_at, quantity },
            &tokens(60, true),
            next_window,
        );
        assert_eq!(counters.admitted(&tokens(50, false), next_window, 9), 2);
    }
}

#[test]
fn counters_that_the_first_release_wrote_to_redis_are_read() {
    let mut redis = RedisServer::start();
    let now = at("2027-01-20T10:00:00Z");
    let month = rule(1, fixed(Window::MONTH), 10);
    let mut doubles = [0.0; 16];
    // The test's own expiry comes first.
    doubles[0] = now.plus(DAY).0 as f64;
    doubles[13] = at("2027-01-01T00:00:00Z").0 as f64;
    doubles[14] = 7.0;
    let key = format!("keyward:q:{{1}}:{:x}", month.owner >> 8);
    let value = doubles.map(f64::to_le_bytes).concat();
    redis.query::<()>(redis::cmd("SET").arg(key).arg(value));

    let mut counters = Counters::InRedis(redis.into());
    assert_eq!(counters.admitted(&charge(&[month]), now, 9), 3);
}

#[test]
fn a_page_in_redis_stays_its_size_and_keeps_the_busiest_address() {
    let mut counters = Counters::InRedis(RedisServer::start().into());
    let now = at("2027-01-01T10:00:00Z");
    // These differ only in bits that do not choose the page.
    let from_address = |number: u128| {
        let limit = named(Scope::Ip, rule(0, fixed(Window::HOUR), 5));
        charge(&[Rule {
            owner: number << 32,
            ..limit
        }])
    };
    assert_eq!(counters.admitted(&from_address(1), now, 9), 5);
    for number in 2..200 {
        assert!(counters.spend(&from_address(number), now).is_admitted());
    }
    assert_eq!(counters.admitted(&from_address(1), now, 9), 0);

    let Counters::InRedis(redis) = &mut counters else {
        unreachable!()
    };
    assert_eq!(redis.query::<u64>(&mut redis::cmd("DBSIZE")), 1);
    let size: u64 = redis.query(redis::cmd("STRLEN").arg("keyward:a:{0}:0"));
    assert_eq!(size, 8 + 8 + 32 * 56);
}
