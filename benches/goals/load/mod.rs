//! Load. Requests are encoded ahead of time, and every answer is checked, so a fast refusal is
//! never a success.

pub mod calls;
mod grpc;
pub mod http;
pub mod logs;
mod template;
pub mod traffic;
