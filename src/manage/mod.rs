//! What admins do: each operation once, for the REST API and the console alike.
//!
//! An operation is a method of [`Call`]. Its only way to the store is a session, and [`access`] opens one only for a
//! caller who may. A session writes its audit entries in the change's own transaction.

mod actor;
mod audit;
mod authority;
mod call;
mod capabilities;
mod import_throttle;
mod key_checker;
mod keys;
mod me;
mod orgs;
mod plans;
mod profiles;
mod roles;
mod scope;
mod sites;
mod subscribers;
mod transaction;
mod usage;
mod workspaces;

pub use self::call::{Call, Manager};
pub use self::capabilities::{Capabilities, WorkspaceAccess};
pub use self::keys::{IssuedKey, KeyActions, KeyOptions, KeyView};
pub use self::me::Reachable;
use crate::model::problem::Problem;

pub type Result<T> = std::result::Result<T, Problem>;

fn or_not_found<T>(resource: Option<T>) -> Result<T> {
    resource.ok_or_else(Problem::not_found)
}

/// Replaces a field if the request named it.
fn set_if_given<T>(field: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *field = value;
    }
}

/// The value of a form's nullable field, unless the request left it out or set it to `null`.
fn non_null<T>(field: &Option<Option<T>>) -> Option<&T> {
    field.as_ref()?.as_ref()
}
