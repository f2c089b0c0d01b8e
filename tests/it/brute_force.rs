//! The brute-force guard: slowing an address that tries many unknown keys, without hurting those
//! who share it.

use serde_json::json;

use crate::harness::{Response, Stack, wait_until};

const CONFIG: &str = "
auth:
  trusted_proxies: [127.0.0.1/32]
  guessing: {max_unknown_keys: 10, lookups_per_second: 1}
routes: [{path: /account, access: session}, {path: /x}]";

/// Tries new keys until one is throttled, and says how many were looked up before it.
fn guess_until_throttled(stack: &Stack, address: impl Fn(usize) -> String) -> (usize, Response) {
    for attempt in 0..200 {
        let address = address(attempt);
        let response = stack
            .get("/x")
            .key(format!("guess-{attempt}-{address}"))
            .forwarded_for(&address)
            .send();
        if response.status != 401 {
            response.assert_problem(429, "too_many_failures");
            return (attempt, response);
        }
        response.assert_problem(401, "key_invalid");
    }
    panic!("200 guesses were all looked up");
}

#[test]
fn a_guesser_is_slowed_and_its_neighbours_carry_on() {
    let stack = Stack::start(CONFIG);
    let [warm, cold, elsewhere] = [(); 3].map(|()| stack.key(json!({})));
    stack.get("/x").key(&warm).passes();

    let (looked_up, refusal) = guess_until_throttled(&stack, |_| "203.0.113.1".into());
    assert!(looked_up >= 10, "throttled after {looked_up}");
    assert!(refusal.number("retry-after") >= 1);
    for _ in 0..20 {
        stack
            .get("/x")
            .key(&warm)
            .forwarded_for("203.0.113.1")
            .passes();
    }
    stack
        .get("/x")
        .key(&elsewhere)
        .forwarded_for("203.0.113.2")
        .passes();
    stack
        .get("/x")
        .key("one-mistake")
        .forwarded_for("203.0.113.2")
        .refused(401, "key_invalid");
    wait_until("a look-up to be let through", || {
        let request = stack.get("/x").key(&cold).forwarded_for("203.0.113.1");
        request.send().status == 200
    });
}

#[test]
fn an_ipv6_guesser_is_slowed_across_its_64_bit_prefix_and_no_further() {
    let stack = Stack::start(CONFIG);
    guess_until_throttled(&stack, |attempt| format!("2001:db8:0:1::{attempt:x}"));
    stack
        .get("/x")
        .key("another-mistake")
        .forwarded_for("2001:db8:0:2::1")
        .refused(401, "key_invalid");
}

#[test]
fn one_stale_key_and_session_logins_are_not_guesses() {
    let stack = Stack::start(CONFIG);
    for attempt in 0..40 {
        stack
            .get("/x")
            .key("the-same-stale-key")
            .refused(401, "key_invalid");
        stack
            .get("/account")
            .bearer(format!("login-{attempt}"))
            .passes();
    }
    for _ in 0..5 {
        stack.get("/x").key(stack.key(json!({}))).passes();
    }
}
