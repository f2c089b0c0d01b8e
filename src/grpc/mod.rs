//! The gRPC services that Envoy calls. They convert between Envoy's messages and the gateway's
//! types, and decide nothing themselves.

mod access_log;
mod authz;
mod backlog;
mod check_response;
mod ext_proc;
pub mod metadata;
mod rate_limit;
mod router;
mod shedding;
mod slot_log;
mod views;

pub use self::access_log::access_log_service;
pub use self::authz::authz_service;
pub use self::ext_proc::ext_proc_service;
pub use self::rate_limit::rate_limit_service;
pub use self::router::Router;
