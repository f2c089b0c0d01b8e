//! Plain types and their validation. Nothing here does I/O. Only `Timestamp::now` and the
//! `generate` functions read the clock or draw random numbers.

pub mod address;
pub mod audit;
pub mod billing_day;
pub mod change;
pub mod credits;
pub mod entry;
pub mod explain;
pub mod form;
pub mod grpc;
pub mod installation_key;
pub mod key;
pub mod key_format;
pub mod limits;
pub mod manifest;
pub mod meter;
pub mod names;
pub mod origin;
pub mod overview;
pub mod page;
pub mod permission;
pub mod placeholder;
pub mod plan;
pub mod plan_edit;
pub mod pricing;
pub mod problem;
pub mod profile;
pub mod proxy;
pub mod secret;
pub mod summary;
pub mod tenant;
pub mod time;
pub mod usage;
pub mod webhook;
