//! Runs the tests of decisions, limits, meters and usage once more, with Keyward in Envoy's process.
//!
//! Each file below is also a module of `main.rs`, as in `on_postgres`. Its tests that hold for the
//! gRPC wiring alone are in `over_grpc/`.
#![allow(clippy::duplicate_mod)]

#[path = "addresses.rs"]
mod addresses;
#[path = "billing.rs"]
mod billing;
#[path = "caching.rs"]
mod caching;
#[path = "concurrency.rs"]
mod concurrency;
#[path = "cookies.rs"]
mod cookies;
#[path = "cors.rs"]
mod cors;
#[path = "credentials.rs"]
mod credentials;
#[path = "credits.rs"]
mod credits;
#[path = "envoy.rs"]
mod envoy;
#[path = "identity.rs"]
mod identity;
#[path = "metered_streams.rs"]
mod metered_streams;
#[path = "meters.rs"]
mod meters;
#[path = "modes.rs"]
mod modes;
#[path = "ordinary_http.rs"]
mod ordinary_http;
#[path = "overrides.rs"]
mod overrides;
#[path = "permissions.rs"]
mod permissions;
#[path = "profile_leaks.rs"]
mod profile_leaks;
#[path = "routes.rs"]
mod routes;
#[path = "shaped_outcomes.rs"]
mod shaped_outcomes;
#[path = "streams.rs"]
mod streams;
#[path = "subscribers.rs"]
mod subscribers;
#[path = "usage.rs"]
mod usage;
#[path = "windows.rs"]
mod windows;

use crate::harness::{Keyward, Setup, Stack};
use crate::{quotas, route_limits};

const SETUP: Setup = Setup::Module;

#[test]
fn quotas_hold() {
    quotas::assert_quota_scenarios(&Stack::start_on(SETUP, quotas::CONFIG));
}

#[test]
fn the_limits_of_routes_hold() {
    route_limits::assert_scenarios(&Stack::start_on(SETUP, route_limits::CONFIG));
}

#[test]
#[should_panic(expected = "would run over gRPC")]
fn a_test_of_this_module_fails_if_it_starts_a_server_of_its_own() {
    Keyward::start("routes: []");
}
