//! `libkeyward_envoy.so`: Keyward inside Envoy's process. See `docs/module.md`.
//!
//! This crate only joins Envoy's C interface to [`keyward::module`], which has all the rules.

#[allow(unsafe_code)]
mod abi;

// Envoy's own allocator would count Keyward's cache towards its overload limits.
#[cfg(not(feature = "system-allocator"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
