//! Prepaid credits in a fleet: under a crowd, and while Redis or PostgreSQL fails.

use serde_json::json;

use crate::credits::{CONFIG, CREDITS, grant, settled_balance};
use crate::harness::{
    Condition, Fleet, Folder, Key, Keyward, LONG_REDIS_TIMEOUT, Postgres, Redis, Request, Stack,
    wait_until,
};

fn start<const N: usize>(fields: serde_json::Value) -> (Fleet<N>, Key) {
    let fleet = Fleet::<N>::start(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let key = fleet.replicas[0].key(json!({}));
    grant(fleet.replicas[0].admin(), fields).created();
    (fleet, key)
}

fn count(statuses: &[u16], wanted: u16) -> usize {
    statuses.iter().filter(|status| **status == wanted).count()
}

#[track_caller]
fn wait_for_record(stack: &Stack, balance: &str) {
    wait_until("the database to have the use", || {
        stack
            .keyward
            .query("SELECT CAST(balance AS TEXT) FROM credit_balances")
            == [balance]
    });
}

fn rows(stack: &Stack, key: &Key, count: &str) -> Request {
    stack.get("/rows").key(key).upstream_sets("x-rows", count)
}

#[test]
fn two_hundred_requests_at_once_over_three_replicas_get_exactly_the_balance() {
    let (fleet, key) = start::<3>(json!({"amount": 57}));
    let stacks = fleet.replicas.iter().cycle().take(200);
    let statuses = Request::send_at_once(stacks.map(|stack| stack.get("/one").key(&key)));
    assert_eq!([count(&statuses, 200), count(&statuses, 402)], [57, 143]);
    assert_eq!(settled_balance(&fleet.replicas[1], ""), 0);
}

#[test]
fn a_crowd_overruns_a_meters_balance_by_no_more_than_it_uses_beyond_its_holds() {
    let (fleet, key) = start::<3>(json!({"amount": 500, "meter": "rows"}));
    let stacks = fleet.replicas.iter().cycle().take(200);
    let statuses = Request::send_at_once(stacks.map(|stack| rows(stack, &key, "60")));
    let admitted = count(&statuses, 200);
    assert!((9..=10).contains(&admitted), "{admitted}");
    assert_eq!(count(&statuses, 402), 200 - admitted);
    assert_eq!(
        settled_balance(&fleet.replicas[2], ""),
        500 - 60 * admitted as i64
    );
}

#[test]
fn without_redis_a_prepaid_request_gets_503_and_a_grant_is_kept() {
    let (mut fleet, key) = start::<1>(json!({"amount": 1_000, "meter": "rows"}));
    let [stack] = &fleet.replicas;
    rows(stack, &key, "300").passes();
    wait_for_record(stack, "700");

    fleet.redis.process.signal("KILL");
    stack.keyward.logged("Redis is out of reach");
    rows(stack, &key, "1").refused(503, "unavailable");
    stack.get("/one").key(&key).passes();
    grant(stack.admin(), json!({"amount": 100, "meter": "rows"})).created();
    let balance = &stack.admin().get(CREDITS).ok()["items"][0];
    assert_eq!(
        json!([balance["balance"], balance["held"]]),
        json!([800, null])
    );

    fleet.redis.start_again();
    stack.keyward.logged("Redis is back");
    assert_eq!(
        rows(stack, &key, "0")
            .answers(200)
            .number("x-credits-remaining"),
        750
    );
}

#[test]
fn a_redis_that_is_emptied_or_comes_back_with_old_data_gives_nothing_back() {
    let (mut fleet, key) = start::<1>(json!({"amount": 1_000, "meter": "rows"}));
    let [stack] = &fleet.replicas;
    let spend = || {
        rows(stack, &key, "200")
            .answers(200)
            .number("x-credits-remaining")
    };
    assert_eq!(spend(), 950);
    wait_for_record(stack, "800");
    fleet.redis.cli("FLUSHALL");
    assert_eq!(spend(), 750);

    fleet.redis.cli("SAVE");
    assert_eq!(spend(), 550);
    wait_for_record(stack, "400");
    fleet.redis.process.signal("KILL");
    stack.keyward.logged("Redis is out of reach");
    fleet.redis.start_again();
    stack.keyward.logged("Redis is back");
    assert_eq!(spend(), 350);
}

#[test]
fn a_warm_prepaid_request_needs_no_database_and_is_recorded_when_that_is_back() {
    let (fleet, key) = start::<1>(json!({"amount": 3}));
    let [stack] = &fleet.replicas;
    stack.get("/one").key(&key).passes();
    fleet.links[0].set(Condition::Cut);
    for _ in 0..2 {
        stack.get("/one").key(&key).passes();
    }
    stack
        .get("/one")
        .key(&key)
        .refused(402, "credits_exhausted");
    wait_until("a failure", || {
        stack.keyward.metric("keyward_credit_sync_failures_total") > 0.0
    });
    fleet.links[0].set(Condition::Healthy);
    wait_until("the database", || {
        stack.admin().get("/v1/plans").send().status == 200
    });
    wait_for_record(stack, "0");
}

#[test]
fn on_a_redis_cluster_a_refusal_by_a_global_limit_takes_no_credit() {
    let (_shards, url) = Redis::cluster();
    let config = format!(
        "{LONG_REDIS_TIMEOUT}limits: {{all: {{per: global, meter: rows, limits: {{day: 100}}}}}}{}",
        CONFIG.replace("meter: rows}", "meter: rows, limit: all}")
    );
    let folder = Folder::with_config(&config)
        .env("KEYWARD_REDIS_URL", url)
        .env("KEYWARD_DATABASE_URL", Postgres::new().url());
    let stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let key = stack.key(json!({}));
    grant(stack.admin(), json!({"amount": 1_000, "meter": "rows"})).created();
    rows(&stack, &key, "30").passes();
    rows(&stack, &key, "80").passes();
    rows(&stack, &key, "1").refused(429, "rate_limited");
    assert_eq!(settled_balance(&stack, ""), 890);
}
