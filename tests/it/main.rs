//! Keyward as its users meet it: the real binary behind a real Envoy, on loopback.
//! Run with `scripts/test`.
#![allow(clippy::unwrap_used)]

mod harness;

mod access;
mod addresses;
mod billing;
mod browser;
mod brute_force;
mod caching;
mod cli;
mod cli_admin;
mod cli_import;
mod clock_steps;
mod compatibility;
mod concurrency;
mod console;
mod console_forms;
mod cookies;
mod cors;
mod credentials;
mod crowds;
mod docs;
mod durability;
mod envoy;
mod escalation;
mod examples;
mod explain;
mod failover;
mod faults;
mod figures;
mod fleet;
mod grpc;
mod history;
mod identity;
mod import_files;
mod import_guards;
mod lifecycle;
mod limit_input;
mod limits;
mod migrations;
mod modes;
mod new_keys;
mod observability;
mod on_postgres;
mod ordinary_http;
mod overload;
mod overrides;
mod people;
mod permissions;
mod postgres;
mod profile_leaks;
mod profiles;
mod quotas;
mod redis;
mod reload;
mod request_log;
mod rest;
mod rest_keys;
mod rollout;
mod route_limits;
mod routes;
mod schemes;
mod serve;
mod shaped_outcomes;
mod slow_readers;
mod streams;
mod subscribers;
mod tenancy;
mod tls;
mod usage;
mod warnings;
mod windows;

/// The database of the files that `on_postgres` includes as well. They name it `super::DATABASE`.
const DATABASE: harness::DatabaseKind = harness::DatabaseKind::Sqlite;
