//! The in-process counters, their journal, and descriptors.

mod script;

use proptest::prelude::*;

use super::charge::{Rule, Scope};
use super::journal::Journal;
use super::local::{LocalCounters, WindowsToSave};
use super::*;
use crate::model::limits::Window;
use crate::model::names::WorkspaceId;
use crate::model::problem::RequestId;
use crate::model::time::{DAY, HOUR, MINUTE, SECOND, Timestamp};
use crate::policy::seeded_proptest_config;
use crate::store::Store;

fn rule(owner: u128, window: Window, limit: u64, sliding: bool) -> Rule {
    Rule {
        scope: Scope::Key,
        owner: owner << 8,
        window,
        limit,
        enforced_limit: Some(limit),
        sliding,
    }
}

fn charge(cost: u64, rules: &[Rule]) -> Charge {
    Charge {
        workspace: WorkspaceId(1),
        cost,
        rules: rules.into(),
    }
}

fn at(time: &str) -> Timestamp {
    time.parse().unwrap()
}

fn admitted(counters: &LocalCounters, charge: &Charge, now: Timestamp, tries: usize) -> usize {
    let outcomes = (0..tries).map(|_| counters.spend(charge, now));
    outcomes.filter(|readings| readings.admitted).count()
}

fn header(result: &QuotaResult, name: &str) -> Option<i64> {
    result
        .headers()
        .find(|(found, _)| *found == name)
        .map(|(_, figure)| figure.parse().unwrap())
}

#[test]
fn a_burst_across_a_boundary_does_not_double_a_sliding_limit() {
    let counters = LocalCounters::default();
    let charge = charge(1, &[rule(1, Window::Minute, 100, true)]);
    assert_eq!(
        admitted(&counters, &charge, at("2027-01-01T10:00:59Z"), 100),
        100
    );
    assert_eq!(
        admitted(&counters, &charge, at("2027-01-01T10:01:01Z"), 100),
        1
    );
}

#[test]
fn a_month_spent_on_its_first_day_is_free_on_the_first_of_the_next() {
    let counters = LocalCounters::default();
    let charge = charge(1, &[rule(1, Window::Month, 3, false)]);
    assert_eq!(
        admitted(&counters, &charge, at("2027-01-01T00:00:00Z"), 5),
        3
    );
    counters.sweep(at("2027-01-31T23:59:59Z"));
    assert_eq!(
        admitted(&counters, &charge, at("2027-01-31T23:59:59Z"), 5),
        0
    );
    assert_eq!(
        admitted(&counters, &charge, at("2027-02-01T00:00:00Z"), 5),
        3
    );
}

#[test]
fn requests_that_race_at_a_boundary_free_nothing() {
    let counters = LocalCounters::default();
    let charge = charge(1, &[rule(1, Window::Minute, 2, false)]);
    assert_eq!(
        admitted(&counters, &charge, at("2027-01-01T10:01:00Z"), 5),
        2
    );
    assert_eq!(
        admitted(&counters, &charge, at("2027-01-01T10:00:59Z"), 5),
        0
    );
}

#[test]
fn a_clock_that_is_set_back_locks_nobody_out_of_a_short_window() {
    let rules = [
        rule(1, Window::Second, 3, true),
        rule(1, Window::Minute, 70, false),
    ];
    let counters = LocalCounters::default();
    let charge = charge(1, &rules);
    for start in [
        at("2027-01-01T10:00:00Z"),
        at("2027-01-01T09:50:00Z"),
        at("2026-01-01T00:00:00Z"),
    ] {
        assert!(
            (0..170).all(|second| counters
                .spend(&charge, start.plus(second * SECOND))
                .admitted),
            "from {start}"
        );
    }
}

#[test]
fn a_long_window_outlasts_a_step_back_and_says_truly_when_it_ends() {
    let spent_at = at("2027-01-01T10:05:00Z");
    for (step, wait) in [(10 * MINUTE, 65 * MINUTE), (400 * DAY, HOUR + SECOND)] {
        let counters = LocalCounters::default();
        let charge = charge(1, &[rule(1, Window::Hour, 2, false)]);
        assert_eq!(admitted(&counters, &charge, spent_at, 5), 2);
        let now = spent_at.plus(-step);
        let result = QuotaResult::new(&charge, &counters.spend(&charge, now));
        assert_eq!(
            [
                header(&result, "retry-after"),
                header(&result, "x-ratelimit-reset")
            ],
            [Some(wait / SECOND); 2]
        );
        assert_eq!(admitted(&counters, &charge, now.plus(wait - SECOND), 5), 0);
        assert_eq!(admitted(&counters, &charge, now.plus(wait), 5), 2);
    }
}

#[test]
fn a_clock_that_is_set_far_back_and_then_right_frees_no_month() {
    let counters = LocalCounters::default();
    let charge = charge(1, &[rule(1, Window::Month, 2, false)]);
    let times = [
        "2027-01-10T00:00:00Z",
        "2001-01-01T00:00:00Z",
        "2027-01-10T00:01:00Z",
        "2027-02-01T00:00:00Z",
    ];
    assert_eq!(
        times.map(|time| admitted(&counters, &charge, at(time), 5)),
        [2, 0, 0, 2]
    );
}

#[test]
fn a_cost_above_the_limit_is_not_told_to_try_again() {
    let charge = charge(5, &[rule(1, Window::Second, 3, false)]);
    let result = QuotaResult::new(
        &charge,
        &LocalCounters::default().spend(&charge, at("2027-01-01T10:00:00Z")),
    );
    assert!(
        result
            .problem()
            .unwrap()
            .reason
            .starts_with("This request costs 5, and this key's limit is 3 per second.")
    );
}

#[test]
fn every_counter_expires() {
    let rules: Vec<Rule> = Window::ALL
        .iter()
        .map(|window| rule(1, *window, 5, false))
        .collect();
    let counters = LocalCounters::default();
    let now = at("2027-01-01T10:00:00Z");
    counters.spend(&charge(1, &rules), now);
    counters.sweep(now.plus(32 * DAY));
    assert!(counters.take_changed(WindowsToSave::AllWindows).is_empty());
}

#[test]
fn racing_threads_get_exactly_the_shared_limit() {
    let counters = LocalCounters::default();
    let now = at("2027-01-01T10:00:00Z");
    let total: usize = std::thread::scope(|scope| {
        let spend = |key: u128| {
            admitted(
                &counters,
                &charge(
                    1,
                    &[
                        rule(key, Window::Day, 900, false),
                        rule(4, Window::Day, 3_000, false),
                    ],
                ),
                now,
                2_000,
            )
        };
        [1, 2, 3, 5, 6, 7]
            .map(|key| scope.spawn(move || spend(key)))
            .map(|thread| thread.join().unwrap())
            .iter()
            .sum()
    });
    assert_eq!(total, 3_000);
}

#[tokio::test]
async fn the_journal_stays_short_and_restores_every_counter() {
    let folder = tempfile::tempdir().unwrap();
    let now = at("2027-01-01T10:00:00Z");
    let store = Store::embedded(folder.path()).await.unwrap();
    store.migrate().await.unwrap();
    let counters = LocalCounters::default();
    let daily = |owner| charge(1, &[rule(owner, Window::Day, 99, false)]);
    let journal = Journal::restore(store.clone(), &counters, now)
        .await
        .unwrap();

    // Owner 0 is used once, so only compaction carries it on.
    for round in 0..20 {
        let first_owner = if round == 0 { 0 } else { 1 };
        for owner in first_owner..10_000 {
            counters.spend(&daily(owner), now);
        }
        journal
            .save(&counters, WindowsToSave::LongWindows)
            .await
            .unwrap();
    }
    let pages = store.read().await.unwrap().counter_pages(0).await.unwrap();
    assert!(pages.iter().map(|(_, page)| page.len()).sum::<usize>() <= 80_000);

    for (later, expected) in [(0, [1, 20]), (DAY, [0, 0])] {
        let restored = LocalCounters::default();
        Journal::restore(store.clone(), &restored, now.plus(later))
            .await
            .unwrap();
        assert_eq!(
            [0, 9_999].map(|owner| restored.spend(&daily(owner), now.plus(later)).counters[0].used),
            expected
        );
    }
}

/// What a rule counts, worked out from a list of everything that was admitted, times the window's
/// length.
fn modelled(history: &[(u128, Timestamp, u64)], rule: &Rule, now: Timestamp) -> i64 {
    let (start, end) = rule.window.bounds_at(now);
    let length = end.0 - start.0;
    let weight = |at: Timestamp| match at {
        _ if at >= start => length,
        _ if rule.sliding && at >= start.plus(-length) => end.0 - now.0,
        _ => 0,
    };
    history
        .iter()
        .filter(|(owner, ..)| *owner == rule.owner)
        .map(|(_, at, cost)| weight(*at) * *cost as i64)
        .sum()
}

/// A key, a cost, and the milliseconds since the request before.
fn request() -> impl Strategy<Value = (u128, u64, i64)> {
    (1_u128..3, 0_u64..4, prop_oneof![0_i64..400, 0_i64..40_000])
}

proptest! {
    #![proptest_config(seeded_proptest_config(300))]

    #[test]
    fn the_limiter_agrees_with_a_list_of_all_requests(
        limits in (1_u64..6, 1_u64..20, 1_u64..30),
        sliding: bool,
        steps in prop::collection::vec(request(), 1..120),
    ) {
        let counters = LocalCounters::default();
        let mut history = Vec::new();
        let mut now = at("2027-01-31T23:58:30Z");
        for (key, cost, pause) in steps {
            now = now.plus(pause);
            counters.sweep(now);
            let rules = [
                rule(key, Window::Second, limits.0, sliding),
                rule(key, Window::Minute, limits.1, sliding),
                rule(9, Window::Minute, limits.2, sliding),
            ];
            let fits = |now: Timestamp| cost == 0 || rules.iter().all(|rule| {
                let (start, end) = rule.window.bounds_at(now);
                let room = rule.limit as i64 - cost as i64;
                modelled(&history, rule, now) <= room * (end.0 - start.0)
            });
            let charge = charge(cost, &rules);
            let result = QuotaResult::new(&charge, &counters.spend(&charge, now));
            prop_assert_eq!(result.admitted, fits(now));

            let can_ever_fit = rules.iter().all(|rule| cost <= rule.limit);
            if can_ever_fit && let Some(wait) = header(&result, "retry-after") {
                prop_assert!(fits(now.plus(wait * SECOND)));
                prop_assert!(!fits(now.plus((wait - 1) * SECOND)));
            }
            if result.admitted {
                history.extend([(key << 8, now, cost), (9 << 8, now, cost)]);
            }
        }
    }

    #[test]
    fn a_descriptor_reads_back_and_a_cut_one_does_not(
        cost in 0_u64..1_000,
        limit in 0_u64..1_000,
        fails_closed: bool,
        cut in 1_usize..30,
    ) {
        let rules = [
            rule(7, Window::Hour, limit, true),
            Rule { enforced_limit: None, ..rule(8, Window::Month, limit, false) },
        ];
        let request = RequestId(u128::MAX - 1);
        let descriptor = Descriptor { request, fails_closed, charge: charge(cost, &rules) };
        let text = descriptor.encode();
        prop_assert_eq!(Descriptor::decode(&text.as_bytes()[..text.len() - cut]), None);
        prop_assert_eq!(Descriptor::decode(text.as_bytes()), Some(descriptor));
    }
}
