//! API keys, quotas and usage metering for anything behind Envoy or Istio.
//!
//! Keyward is used as a program. `docs/architecture.md` shows how these modules fit together.

#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod cache;
mod cli;
mod config;
mod console;
mod credits;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod gateway;
mod grpc;
mod jwt;
mod manage;
mod metering;
mod model;
#[cfg(not(fuzzing))]
#[doc(hidden)]
pub mod module;
mod oidc;
mod policy;
mod quota;
mod redis;
mod rest;
mod server;
mod shaping;
mod store;
mod telemetry;
mod usage;
mod webhooks;

// Without it, `scripts/fuzz` compiles and instruments only what its targets reach.
#[cfg(not(fuzzing))]
pub use cli::main;
