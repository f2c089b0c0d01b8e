//! Quota windows against the real clock, and across restarts.

use std::thread::sleep;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::Offset;
use serde_json::json;

use super::SETUP;
use crate::harness::clock::{self, DAY, HOUR, MINUTE, SECOND};
use crate::harness::{Response, Stack, eventually};

const CONFIG: &str = "routes: [{path: /x}, {path: /all, cost: 100}]";

fn now() -> u64 {
    clock::since_epoch().as_secs()
}

fn end_of(window: Duration) -> u64 {
    (now() + 1).next_multiple_of(window.as_secs())
}

fn end_of_month() -> u64 {
    let today = Offset::UTC.to_datetime(Timestamp::now()).date();
    let next_month = today.last_of_month().tomorrow().unwrap();
    let midnight = Offset::UTC.to_timestamp(next_month.at(0, 0, 0, 0)).unwrap();
    midnight.as_second().try_into().unwrap()
}

/// Checks that a header counts the seconds until `end`, from some moment since `asked`.
#[track_caller]
fn assert_counts_down(response: &Response, header: &str, asked: u64, end: u64) {
    assert!(
        (end - now()..=end - asked).contains(&response.number(header)),
        "{header} until {end}: {response}"
    );
}

#[test]
fn the_default_plan_allows_60_requests_in_its_tightest_window() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack
        .admin()
        .post(
            "/v1/workspaces",
            json!({"slug": "newcomer", "name": "On the default plan"}),
        )
        .created();
    let key = stack.keyward.key_in("newcomer", json!({}));
    assert_eq!(stack.get("/x").key(key).answers(200).quota(), (60, 59));
}

#[test]
fn windows_end_on_utc_boundaries_and_the_tightest_is_reported() {
    let stack = Stack::start_on(SETUP, CONFIG);
    clock::wait_for_room_in_window(MINUTE, 10 * SECOND);
    let asked = now();
    for (window, end) in [
        ("minute", end_of(MINUTE)),
        ("hour", end_of(HOUR)),
        ("day", end_of(DAY)),
        ("month", end_of_month()),
    ] {
        let mut limits = json!({"minute": 50, "hour": 50, "day": 50, "month": 50});
        limits[window] = 1.into();
        let key = stack.key(json!({"limits": limits}));

        let admitted = stack.get("/x").key(&key).answers(200);
        assert_eq!(admitted.quota(), (1, 0));
        assert_counts_down(&admitted, "x-ratelimit-reset", asked, end);
        let refusal = stack.get("/x").key(&key).refused(429, "rate_limited");
        assert!(refusal.reason().contains(window), "{refusal}");
        assert_counts_down(&refusal, "retry-after", asked, end);
    }

    // With several windows spent, only the longest wait is any use.
    let key = stack.key(json!({"limits": {"minute": 1, "day": 1, "month": 2}}));
    stack.get("/x").key(&key).passes();
    let refusal = stack.get("/x").key(&key).refused(429, "rate_limited");
    assert_counts_down(&refusal, "retry-after", asked, end_of(DAY));
}

#[test]
fn a_burst_cannot_double_across_a_sliding_boundary_and_retry_after_is_true() {
    let stack = Stack::start_on(SETUP, CONFIG);
    for (algorithm, just_past_the_boundary) in [("fixed", 200), ("sliding", 429)] {
        stack.keyward.workspace(
            algorithm,
            json!({"limits": {"second": 100}, "algorithm": algorithm}),
        );

        // A busy machine may miss the seconds that this aims for, and then it starts over.
        let (key, second_burst) = eventually("two bursts in adjacent seconds", || {
            let key = stack.keyward.key_in(algorithm, json!({}));
            let start = now();
            stack.get("/all").key(&key).passes();
            let first_on_time = now() == start;
            sleep(clock::left_in(SECOND));
            let second_burst = stack.get("/all").key(&key).send();
            let second_on_time = clock::since_epoch() < Duration::from_secs(start + 1) + SECOND / 2;
            (first_on_time && second_on_time).then_some((key, second_burst))
        });
        assert_eq!(
            second_burst.status, just_past_the_boundary,
            "{algorithm}: {second_burst}"
        );

        let refusal = eventually("a refusal", || {
            let response = stack.get("/all").key(&key).send();
            (response.status != 200).then_some(response)
        });
        refusal.assert_problem(429, "rate_limited");
        assert!(refusal.reason().contains("second"), "{refusal}");
        sleep(Duration::from_secs(refusal.number("retry-after")));
        stack.get("/all").key(&key).passes();
    }
}

#[test]
fn long_windows_survive_a_clean_stop_and_a_crash() {
    let mut stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.workspace(
        "team",
        json!({"limits": {}, "shared_limits": {"month": 10}}),
    );
    let keys = [
        stack.key(json!({"limits": {"day": 10}})),
        stack.keyward.key_in("team", json!({})),
    ];
    let assert_next_leaves = |stack: &Stack, remaining| {
        for key in &keys {
            assert_eq!(
                stack.get("/x").key(key).answers(200).quota(),
                (10, remaining)
            );
        }
    };

    assert_next_leaves(&stack, 9);
    assert!(stack.keyward.stop("TERM").success());
    stack.start_keyward_again();
    assert_next_leaves(&stack, 8);

    // A crash may lose the last five seconds, and no more.
    sleep(5 * SECOND);
    stack.keyward.stop("KILL");
    stack.start_keyward_again();
    assert_next_leaves(&stack, 7);
}
