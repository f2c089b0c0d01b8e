//! The tests of everything that is stored, once more. The harness gives tests in this module a PostgreSQL database.
#![allow(clippy::duplicate_mod)]

#[path = "access.rs"]
mod access;
#[path = "billing.rs"]
mod billing;
#[path = "console_forms.rs"]
mod console_forms;
#[path = "escalation.rs"]
mod escalation;
#[path = "import_files.rs"]
mod import_files;
#[path = "import_guards.rs"]
mod import_guards;
#[path = "lifecycle.rs"]
mod lifecycle;
#[path = "profile_leaks.rs"]
mod profile_leaks;
#[path = "profiles.rs"]
mod profiles;
#[path = "rest.rs"]
mod rest;
#[path = "rest_keys.rs"]
mod rest_keys;
#[path = "shaped_outcomes.rs"]
mod shaped_outcomes;
#[path = "subscribers.rs"]
mod subscribers;
#[path = "tenancy.rs"]
mod tenancy;
