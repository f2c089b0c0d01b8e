//! The processes that a benchmark starts. Each listens on loopback only, and stops when it is
//! dropped.

pub mod envoy;
pub mod gateway;
pub mod keyward;
pub mod limitador;
pub mod noop;
mod peers;
mod port;
pub mod process;
pub mod rest;
pub mod stores;
mod upstream;
