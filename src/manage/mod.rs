//! What admins do. Each operation is written once, as a method of [`Call`], for the REST API and
//! the console alike.
//!
//! # A write, from the route to the caches
//!
//! Revoking a key goes like this, and so does every other write:
//!
//! 1. `rest/routes/keys.rs` maps the route to [`Call::revoke_key`]. Before that runs,
//!    `rest/dispatch.rs` has [`Manager::authenticate`] turn the token into a [`Call`].
//! 2. The operation, in `keys/lifecycle.rs`, asks one of the `begin_*` methods of `call/access.rs`
//!    for an `AdminTx`. That checks the actor's permission. Before it changes, revokes or deletes a
//!    stored key, the operation also checks that the key is not stronger than the actor.
//! 3. It writes through `tx.db`, describes the change with `tx.audit*`, and names the cache entries
//!    that the change makes stale with `tx.invalidate*`.
//! 4. `AdminTx::commit`, in `transaction.rs`, checks that nobody gains power (the rule is in
//!    `key_checker/escalation.rs`), and commits the change together with its audit entries.
//! 5. It then calls `Cache::publish`, which evicts the named entries, or in a fleet waits until
//!    every replica has, or has lost its lease. Only then does the operation return.

mod actor;
mod audit;
mod authenticator;
mod authority;
mod call;
mod capabilities;
mod claim_mapping;
mod credits;
mod gateway_view;
mod import_throttle;
mod key_checker;
mod keys;
mod limit_overrides;
mod manifest;
mod me;
mod orgs;
mod overview;
mod plans;
mod profiles;
mod request_log;
mod roles;
mod scope;
mod sites;
mod statements;
mod subscribers;
mod transaction;
mod usage;
mod webhooks;
mod workspaces;

pub use self::call::{Call, Manager, SESSION_LIFETIME, SessionId};
pub use self::capabilities::{Capabilities, WorkspaceAccess};
pub use self::credits::GrantOutcome;
pub use self::gateway_view::{GatewayView, RouteView};
pub use self::keys::{CallableRoute, IssuedKey, KeyActions, KeyOptions, KeyRoutes, KeyView};
pub use self::me::Reachable;
use crate::model::problem::Problem;

pub type Result<T> = std::result::Result<T, Problem>;

fn or_no_such<T>(kind: &str, resource: Option<T>) -> Result<T> {
    resource.ok_or_else(|| Problem::no_such(kind))
}
