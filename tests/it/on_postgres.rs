//! Runs the tests of everything that is stored once more, on PostgreSQL.
//!
//! Each file below is also a module of `main.rs`. It starts its servers on `super::SETUP`, which
//! is SQLite there and PostgreSQL here.
#![allow(clippy::duplicate_mod)]

#[path = "access.rs"]
mod access;
#[path = "billing.rs"]
mod billing;
#[path = "console_forms.rs"]
mod console_forms;
#[path = "credits.rs"]
mod credits;
#[path = "escalation.rs"]
mod escalation;
#[path = "figures.rs"]
mod figures;
#[path = "import_files.rs"]
mod import_files;
#[path = "import_guards.rs"]
mod import_guards;
#[path = "key_search.rs"]
mod key_search;
#[path = "lifecycle.rs"]
mod lifecycle;
#[path = "manifest.rs"]
mod manifest;
#[path = "meters.rs"]
mod meters;
#[path = "overview.rs"]
mod overview;
#[path = "profile_leaks.rs"]
mod profile_leaks;
#[path = "profiles.rs"]
mod profiles;
#[path = "request_log.rs"]
mod request_log;
#[path = "rest.rs"]
mod rest;
#[path = "rest_keys.rs"]
mod rest_keys;
#[path = "shaped_outcomes.rs"]
mod shaped_outcomes;
#[path = "statements.rs"]
mod statements;
#[path = "subscribers.rs"]
mod subscribers;
#[path = "suspension.rs"]
mod suspension;
#[path = "tenancy.rs"]
mod tenancy;
#[path = "webhooks.rs"]
mod webhooks;

use serde_json::json;

use crate::harness::{Keyward, Setup};

const SETUP: Setup = Setup::Postgres;

#[test]
fn a_server_of_this_module_stores_its_data_in_postgresql() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    keyward.workspace("acme", json!({}));

    assert!(keyward.query("SELECT version()")[0].starts_with("PostgreSQL"));
    assert_eq!(keyward.query("SELECT slug FROM workspaces"), ["acme"]);
    assert!(!keyward.folder.path("keyward-data/keyward.db").exists());
}

#[test]
#[should_panic(expected = "would run on SQLite")]
fn a_test_of_this_module_fails_if_it_starts_a_server_on_sqlite() {
    Keyward::start("routes: []");
}
